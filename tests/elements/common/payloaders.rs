// SPDX-License-Identifier: MPL-2.0

//! Tests of the behaviour that the shared payloader code provides for every format.

use gst_rtp::prelude::*;

use rtppro_test_support::*;

/// Returns the name of each payloader, with three input frames of about 2,000 bytes.
pub fn all_formats() -> Vec<(&'static str, Vec<Vec<u8>>)> {
    let random = &mut Random(7);
    let mut units = |kind| {
        (0..3)
            .map(|_| nal::access_unit(&[nal::unit(kind, 10, random), nal::unit(20, 2000, random)]))
            .collect()
    };
    vec![
        ("rtpapvpay", apv::stream(3, &[2000])),
        ("rtpvc2hqpay", vc2::stream(vc2::HEADER_2, 3, 120)),
        ("rtpv3cpay", units(36)),
        ("rtpbmeshpay", units(30)),
        ("rtpvdmcdpay", units(30)),
    ]
}

fn largest(packets: &[gst::Buffer]) -> usize {
    packets.iter().map(|packet| packet.size()).max().unwrap()
}

#[test]
fn csrcs_and_header_extensions_count_towards_the_mtu() {
    for (name, data) in all_formats() {
        let mut rig = ElementHarness::new(&format!("{name} mtu=500 source-info=true"), "");
        let mid = gst::ElementFactory::make("rtphdrextmid")
            .property("mid", "aLongMediaIdent")
            .build()
            .unwrap();
        mid.downcast_ref::<gst_rtp::RTPHeaderExtension>()
            .unwrap()
            .set_id(3);
        rig.element.emit_by_name::<()>("add-extension", &[&mid]);
        let mut input = frames(&data);
        for buffer in &mut input {
            let _meta = gst_rtp::RTPSourceMeta::add(buffer.make_mut(), Some(9), &[7, 8]);
        }

        let packets = rig.finish(input);
        assert!((380..=500).contains(&largest(&packets)), "{name}");
        for packet in each_bytes(&packets) {
            assert_eq!(
                (packet[0], &packet[24..26], &packet[29..44]),
                (0x93, &[0xbe, 0xde][..], &b"aLongMediaIdent"[..])
            );
        }
        let plain = pay(name, &frames(&data));
        let depayloader = name.replace("pay", "depay");
        assert_eq!(
            joined(&ElementHarness::new(&depayloader, "").finish(packets)),
            joined(&depay(&depayloader, &plain))
        );
    }
}

#[test]
fn an_extension_that_downstream_asks_for_fits_too() {
    for (name, data) in all_formats() {
        let mut rig = ElementHarness::new(&format!("{name} mtu=500"), "").with_downstream_caps(r#"extmap-1="http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01""#);
        let packets = rig.finish(frames(&data));
        assert!(
            largest(&packets) <= 500 && packets.iter().all(|packet| Packet::of(packet).dressed),
            "{name}"
        );
    }
}

#[test]
fn the_mtu_can_change_while_playing() {
    for (name, data) in all_formats() {
        let mut rig = ElementHarness::new(name, "");
        for (frame, mtu) in frames(&data).into_iter().zip([300usize, 1000, 200]) {
            rig.element.set_property("mtu", mtu as u32);
            assert!(
                (mtu - 120..=mtu).contains(&largest(&rig.push([frame]))),
                "{name}"
            );
        }
    }
}

#[test]
fn an_mtu_too_small_for_the_headers_is_an_error() {
    for (name, data) in all_formats() {
        let mut rig = ElementHarness::new(&format!("{name} mtu=28 source-info=true"), "");
        let mut input = frames(&data);
        gst_rtp::RTPSourceMeta::add(input[0].make_mut(), Some(9), &[6, 7, 8]);
        assert_eq!(
            (rig.finish(input).len(), rig.flow),
            (0, Err(gst::FlowError::Error))
        );
        assert_message_contains(
            &rig.messages().errors,
            &["MTU is too small", "mtu must be at least"],
        );
    }
}

#[test]
fn timestamps_follow_the_pts_and_never_the_offset() {
    for (name, data) in all_formats() {
        let mut input = frames(&data);
        for (buffer, offset) in input.iter_mut().zip([5, 999_999, 7]) {
            buffer.make_mut().set_offset(offset);
        }
        // A frame without a PTS is timestamped one frame duration after the previous frame.
        input[2].make_mut().set_pts(None);
        let mut timestamps: Vec<_> = pay(name, &input)
            .iter()
            .map(|packet| packet.timestamp)
            .collect();
        timestamps.dedup();
        assert_eq!(timestamps, [0, 3600, 7200], "{name}");
    }
}

#[test]
fn the_stats_property_keeps_the_base_class_fields() {
    for (name, data) in all_formats() {
        let mut rig = ElementHarness::new(name, "");
        let packets = rig.pay(&frames(&data));
        assert_eq!(
            (rig.stat("frames-sent"), rig.stat("packets-sent")),
            (3, packets.len() as u64)
        );
        assert_eq!(
            rig.element
                .property::<gst::Structure>("stats")
                .get("seqnum"),
            Ok(packets.len() as u32 - 1)
        );

        let mut rig = ElementHarness::new(&name.replace("pay", "depay"), "");
        rig.feed(&packets);
        assert_eq!(
            rig.element
                .property::<gst::Structure>("stats")
                .get("seqnum"),
            Ok(packets.len() as u32 - 1)
        );
        assert_eq!(rig.stat("frames-out"), 3);
    }
}

/// Payloads `frame` and returns the buffer lists that the payloader pushes.
fn lists(description: &str, frame: Vec<u8>) -> Vec<gst::BufferList> {
    let mut rig = ElementHarness::new(description, "framerate=25/1");
    let (sender, receiver) = std::sync::mpsc::channel();
    rig.element.static_pad("src").unwrap().add_probe(
        gst::PadProbeType::BUFFER_LIST,
        move |_, info| {
            sender.send(info.buffer_list().unwrap().clone()).unwrap();
            gst::PadProbeReturn::Ok
        },
    );
    rig.push([timed(frame, ClockTime::SECOND)]);
    receiver.try_iter().collect()
}

#[test]
fn a_large_frame_is_pushed_in_buffer_lists_of_bounded_length() {
    let lists = lists(
        "rtpapvpay mtu=115",
        apv::stream(1, &[20_000 - 36]).remove(0),
    );
    assert_eq!(
        lists.iter().map(|list| list.len()).collect::<Vec<_>>(),
        [64, 64, 64, 8]
    );
}

#[test]
fn pacing_spreads_send_times_without_changing_rtp_timestamps() {
    let vc2 = [
        vc2::stream(vc2::HEADER_2, 1, 4).remove(0),
        vc2::unit(0x20, &[0; 19_000]),
    ]
    .concat();
    for (name, frame) in [
        ("rtpapvpay", apv::stream(1, &[20_000]).remove(0)),
        ("rtpvc2hqpay", vc2),
    ] {
        let lists = lists(&format!("{name} mtu=115 pacing=0.5"), frame);
        let times: Vec<_> = lists
            .iter()
            .map(|list| (list.get(0).unwrap().dts().unwrap() - ClockTime::SECOND).useconds())
            .collect();
        assert!(lists.iter().all(|list| list.len() <= 16) && times.is_sorted());
        assert!(
            times[0] == 0 && (18_000..=20_000).contains(times.last().unwrap()),
            "{times:?}"
        );
        assert!(
            times.windows(2).all(|pair| pair[1] - pair[0] < 2000),
            "{times:?}"
        );
        assert_eq!(
            Packet::of(&lists[0].get_owned(2).unwrap()).timestamp,
            90_000
        );
    }
}
