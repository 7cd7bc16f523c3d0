// SPDX-License-Identifier: MPL-2.0

//! Tests of flushing, seeking, restarting and unusual buffers, for every element.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::common::payloaders::all_formats;
use rtppro_test_support::data::Scratch;
use rtppro_test_support::packet::payloads;
use rtppro_test_support::*;

fn pairs() -> Vec<(&'static str, String, Vec<Vec<u8>>)> {
    let sets = session::groups(&sample("growing-atlas.v3c"))
        .iter()
        .map(|group| group[&0][0].clone())
        .collect();
    all_formats()
        .into_iter()
        .chain([("rtpv3cvpspay", sets)])
        .map(|(name, data)| (name, name.replace("pay", "depay"), data))
        .collect()
}

fn split_into_memories(buffer: &gst::Buffer) -> gst::Buffer {
    let mut pieces = buffer.copy();
    pieces.make_mut().remove_all_memory();
    let data = bytes_of(buffer);
    for part in [&data[..12.min(data.len())], &data[12.min(data.len())..]]
        .iter()
        .flat_map(|part| part.chunks(700))
    {
        pieces
            .make_mut()
            .append_memory(gst::Memory::from_slice(part.to_vec()));
    }
    pieces
}

#[test]
fn empty_and_multi_memory_buffers_and_gaps_change_nothing() {
    for (name, depayloader, data) in pairs() {
        let plain = pay(name, &frames(&data));
        let mut rig = ElementHarness::new(name, "");
        assert!(
            rig.harness
                .push_event(gst::event::Gap::new(ClockTime::ZERO, ClockTime::ZERO))
        );
        let odd: Vec<_> = frames(&data)
            .iter()
            .flat_map(|frame| [gst::Buffer::new(), split_into_memories(frame)])
            .collect();
        assert_eq!(payloads(&rig.pay(&odd)), payloads(&plain), "{name}");

        let mut rig = ElementHarness::new(&depayloader, "");
        let mut out = Vec::new();
        for packet in &plain {
            assert!(
                rig.harness
                    .push_event(gst::event::Gap::new(ClockTime::ZERO, FRAME))
            );
            let lost = gst::Structure::builder("GstRTPPacketLost")
                .field("timestamp", 0u64)
                .field("duration", 0u64)
                .build();
            assert!(
                rig.harness
                    .push_event(gst::event::CustomDownstream::new(lost))
            );
            out.extend(rig.push([split_into_memories(&packet.buffer())]));
        }
        out.extend(rig.finish([gst::Buffer::new()]));
        assert_eq!(
            (joined(&out), rig.messages().errors.len()),
            (joined(&depay(&depayloader, &plain)), 0),
            "{name}"
        );
    }
}

#[test]
fn a_flush_or_eos_in_mid_frame_never_outputs_a_partial_frame_as_intact() {
    for (name, depayloader, data) in all_formats()
        .into_iter()
        .map(|(name, data)| (name, name.replace("pay", "depay"), data))
    {
        let packets = pay(&format!("{name} mtu=300"), &frames(&data));
        let second = packets
            .iter()
            .position(|packet| packet.timestamp > 0)
            .unwrap();
        let mut rig = ElementHarness::new(&depayloader, "");
        assert_eq!(rig.feed(&packets[..4]).len(), 0);
        rig.flush();
        let out = rig.depay(&packets[second..]);
        assert_eq!(
            (joined(&out), out[0].flags().contains(BufferFlags::DISCONT)),
            (joined(&depay(&depayloader, &packets[second..])), true),
            "{name}"
        );
        assert!(
            !flagged(&depay(&depayloader, &packets[..4]), BufferFlags::CORRUPTED).contains(&false),
            "{name}"
        );
    }
}

#[test]
fn a_flush_drops_the_data_that_a_payloader_has_buffered() {
    let mut rig = ElementHarness::new("rtpv3cpay spec=draft-00 aggregate-mode=max", "");
    assert_eq!(rig.push(frames(&[nal::of_hex(&["4801 AA"])])).len(), 0);
    rig.flush();
    assert_eq!(
        payloads(&rig.pay(&frames(&[nal::of_hex(&["4801 BB"])]))),
        [hex("4801 BB")]
    );
}

#[test]
fn a_caps_change_does_not_change_how_packets_are_read() {
    let mut rig = ElementHarness::new("rtpv3cpay spec=draft-00", "");
    let input = frames(&vec![nal::of_hex(&["4801 AA"]); 3]);
    let mut packets = rig.push([input[0].clone()]);
    rig.element.set_property("ids", "1");
    packets.extend(rig.push([input[1].clone()]));
    rig.harness
        .set_src_caps_str("application/x-v3c-atlas,reordered=true");
    packets.extend(rig.push([input[2].clone()]));
    assert!(
        packets
            .iter()
            .all(|packet| Packet::of(packet).payload == hex("4801 AA"))
    );
    assert_eq!(
        ["tx-mode", "v3c-tile-id"].map(|name| rig.field(name).unwrap()),
        ["SRST", "1"]
    );
}

fn chains() -> Vec<String> {
    let atlas = format!(
        "filesrc location={} ! v3cdemux framerate=25/1 name=d d",
        path_of("mesh.v3c")
    );
    vec![
        format!(
            "filesrc location={} ! apvparse framerate=25/1 ! rtpapvpay ! rtpapvdepay",
            path_of("hdr.apv")
        ),
        format!(
            "filesrc location={} ! vc2parse ! rtpvc2hqpay ! rtpvc2hqdepay ! {}",
            path_of("progressive.vc2"),
            "vc2dec"
        ),
        format!("{atlas}.atlas_0 ! rtpv3cpay ! rtpv3cdepay ! v3cmux"),
        format!("{atlas}.basemesh_0 ! rtpbmeshpay ! rtpbmeshdepay"),
        format!("{atlas}.displacement_0 ! rtpvdmcdpay ! rtpvdmcddepay"),
        format!("{atlas}.vps ! rtpv3cvpspay ! rtpv3cvpsdepay"),
    ]
}

#[test]
fn elements_can_be_used_again_after_null() {
    for chain in chains() {
        let mut running = TestPipeline::new(&format!("{chain} ! fakesink name=out"));
        // `gst_parse_launch` links a sometimes pad only once, so the second run needs this handler
        // to link the demuxer again.
        if let Some(demuxer) = running.pipeline.by_name("d") {
            let unlinked = running
                .pipeline
                .find_unlinked_pad(gst::PadDirection::Sink)
                .unwrap();
            let name = chain
                .split(" d.")
                .nth(1)
                .unwrap()
                .split(' ')
                .next()
                .unwrap()
                .to_owned();
            demuxer.connect_pad_added(move |_, pad| {
                if pad.name() == name {
                    pad.link(&unlinked).ok();
                }
            });
        }
        let mut runs = Vec::new();
        for _ in 0..2 {
            running = running.play().succeed();
            runs.push((each_bytes(&running.out()), milliseconds(&running.out())));
            running.pipeline.set_state(gst::State::Null).unwrap();
            running.forget();
        }
        assert!(!runs[0].0.is_empty() && runs[0] == runs[1], "{chain}");
    }
}

#[test]
fn properties_can_be_set_from_another_thread() {
    for (name, depayloader, data) in all_formats()
        .into_iter()
        .map(|(name, data)| (name, name.replace("pay", "depay"), data))
    {
        let mut payloader = ElementHarness::new(name, "");
        let mut receiver = ElementHarness::new(&depayloader, "");
        let stop = AtomicBool::new(false);
        let elements = [payloader.element.clone(), receiver.element.clone()];
        let changes = [
            ("mtu", ["300", "1400"]),
            ("mode", ["low-delay", "simple"]),
            ("header-interval", ["1", "0"]),
            ("pacing", ["0.5", "0"]),
            ("aggregate-mode", ["zero-latency", "none"]),
            ("config-interval", ["-1", "0"]),
            ("on-loss", ["conceal", "drop"]),
            ("output", ["fragments", "auto"]),
            ("max-unit-size", ["100000", "200000"]),
            ("roi", ["all", "regions=1"]),
        ];
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in (0..2).cycle().take_while(|_| !stop.load(Ordering::Relaxed)) {
                    for element in &elements {
                        for (name, values) in changes
                            .iter()
                            .filter(|(name, _)| element.has_property(name))
                        {
                            element.set_property_from_str(name, values[turn]);
                        }
                        element.property::<gst::Structure>("stats");
                    }
                }
            });
            let packets = payloader.finish(frames(
                &data.iter().cycle().take(300).cloned().collect::<Vec<_>>(),
            ));
            receiver.finish(packets);
            stop.store(true, Ordering::Relaxed);
        });
        assert_eq!(
            ["frames-out", "frames-dropped", "packets-malformed"].map(|name| receiver.stat(name)),
            [300, 0, 0],
            "{name}"
        );
    }
}

#[test]
fn the_parsers_and_the_demuxer_seek() {
    let scratch = Scratch::new();
    let apv = scratch.write("in.apv", apv::stream(100, &[3000]).concat());
    let vc2 = scratch.write("in.vc2", vc2::stream(vc2::HEADER_2, 100, 200).concat());
    let v3c = scratch.write("in.v3c", session::looped("four-tiles.v3c", 17));
    for (chain, flags, first) in [
        (
            format!("{apv} ! apvparse framerate=25/1"),
            gst::SeekFlags::ACCURATE,
            50,
        ),
        (format!("{vc2} ! vc2parse"), gst::SeekFlags::ACCURATE, 50),
        (
            format!("{v3c} ! v3cdemux framerate=25/1 name=d d.atlas_0"),
            gst::SeekFlags::KEY_UNIT,
            48,
        ),
        (
            format!("{v3c} ! v3cdemux framerate=25/1 name=d d.video_1"),
            gst::SeekFlags::ACCURATE,
            48,
        ),
    ] {
        let mut running = run(&format!("filesrc location={chain}")).succeed();
        let all = running.out();
        for target in [50, 0, 50] {
            running
                .pipeline
                .seek_simple(gst::SeekFlags::FLUSH | flags, FRAME * target)
                .unwrap();
            running.messages.eos = false;
            running = running.succeed();
            let out = running.out();
            let expected = &all[first.min(target as usize)..];
            assert!(
                out.len() >= expected.len() && out.len() <= expected.len() + 1,
                "{chain}: {} frames",
                out.len()
            );
            let out = &out[out.len() - expected.len()..];
            assert!(
                milliseconds(out) == milliseconds(expected)
                    && each_bytes(out) == each_bytes(expected),
                "{chain}"
            );
        }
    }
}

#[test]
fn a_flushing_seek_passes_through_the_decoder_the_muxer_and_the_rtcp_elements() {
    let watched = chains()[0].replace(
        "! rtpapvdepay",
        "! rtproifeedback ! rtpcircuitbreaker ! s.send_rtp_sink rtpsession name=s s.send_rtp_src ! rtpapvdepay",
    );
    for chain in [&watched, &chains()[1], &chains()[2]] {
        let mut running = run(chain).succeed();
        let all = joined(&running.out());
        running
            .pipeline
            .seek_simple(gst::SeekFlags::FLUSH, ClockTime::ZERO)
            .unwrap();
        running.messages.eos = false;
        assert!(
            !all.is_empty() && joined(&running.succeed().out()) == all,
            "{chain}"
        );
    }
}

#[test]
fn the_properties_of_a_running_session_can_be_set_from_another_thread() {
    let file = session::looped("four-tiles.v3c", 10);
    let mut link = session::Link::new(
        &file,
        &format!("regions=\"{}\"", crate::roi::wire::four_regions()),
    );
    let mut receiver = session::listening(link.receiver(""));
    let bins = [link.sender.element("sink"), receiver.element("src")];
    let inner = bins.iter().flat_map(|bin| {
        ["rtproifeedback", "rtpcircuitbreaker", "v3cdemux"].map(|name| session::children(bin, name))
    });
    let elements: Vec<_> = inner.flatten().chain(bins.clone()).collect();
    link.play();
    receiver.wait_until(|receiver| {
        for element in &elements {
            for spec in element
                .list_properties()
                .iter()
                .filter(|spec| spec.owner_type() == element.type_())
            {
                let value = element.property_value(spec.name());
                if spec.flags().contains(glib::ParamFlags::WRITABLE) {
                    element.set_property_from_value(spec.name(), &value);
                }
            }
        }
        receiver.messages.eos
    });
    assert!(session::groups(&joined(&receiver.out())) == session::groups(&file));
}

/// Runs the parser, payloader and session pipelines to completion, as the workload of the leak
/// test.
pub fn run_every_element() {
    for chain in chains() {
        run(&chain).succeed();
    }
    for settings in ["", "bundle=true"] {
        let regions = crate::roi::wire::four_regions();
        let mut link = session::Link::new(
            &session::looped("four-tiles.v3c", 5),
            &format!("regions=\"{regions}\" {settings}"),
        );
        let receiver = link.receiver("roi=\"box=0,0,0,9,9,9\"");
        link.run(receiver);
    }
}
