// SPDX-License-Identifier: MPL-2.0

//! Tests of `v3cmux`, and of the RTP stream that carries V3C parameter sets.

use rtppro_test_support::session::{groups, looped};
use rtppro_test_support::*;

fn demuxer(name: &str) -> String {
    format!(
        "filesrc location={} ! v3cdemux framerate=25/1 name=d",
        path_of(name)
    )
}

/// Demuxes the sample `name` and muxes it again. `branches` describes the links from the pads of
/// the demuxer `d` to the muxer `m`.
fn mux(name: &str, settings: &str, branches: &str) -> TestPipeline {
    TestPipeline::start(&format!(
        "{} v3cmux name=m {settings} ! fakesink name=out {branches}",
        demuxer(name)
    ))
    .finish()
}

const VIDEO: &str = "d.video_0 ! queue ! m. d.video_1 ! queue ! m. d.video_2 ! queue ! m.";

#[test]
fn demuxing_and_muxing_keeps_every_group() {
    for vps in ["d.vps ! queue ! m.", ""] {
        for name in ["growing-atlas.v3c", "point-cloud.v3c"] {
            let out = joined(
                &mux(name, "", &format!("{vps} d.atlas_0 ! queue ! m. {VIDEO}"))
                    .succeed()
                    .out(),
            );
            assert!(groups(&out) == groups(&sample(name)), "{name} {vps}");
            assert_eq!(
                nal::sample_stream(&out)
                    .iter()
                    .map(nal::V3cUnit::kind)
                    .collect::<Vec<_>>()[..6],
                [0, 1, 2, 3, 4, 0]
            );
        }
    }
}

/// Downstream of `rtspsrc`, each stream has its own jitter buffer and therefore its own timestamp
/// error.
#[test]
fn a_skew_of_ten_milliseconds_on_any_input_changes_nothing() {
    let scratch = data::Scratch::new();
    let file = looped("four-objects.v3c", 3);
    let location = scratch.write("in.v3c", &file);
    let inputs = ["vps", "atlas_0", "video_0", "video_1", "video_2"];
    let branches = inputs.map(|input| format!("d.{input} ! queue name={input} ! m."));
    for skewed in inputs {
        for skew in [-10, 10] {
            let running = TestPipeline::new(&format!(
                "filesrc location={location} ! v3cdemux framerate=30/1 name=d \
                 v3cmux name=m ! fakesink name=out {}",
                branches.join(" ")
            ));
            for input in inputs {
                let milliseconds = if input == skewed { 1000 + skew } else { 1000 };
                running.element(input).src_pads()[0].set_offset(milliseconds * 1_000_000);
            }
            let done = running.play().succeed();
            assert!(
                groups(&joined(&done.out())) == groups(&file),
                "{skewed} {skew:+} ms"
            );
            assert_eq!(done.messages.warnings, [""; 0]);
            assert_eq!(session::stat(&done.element("m"), "frames-out"), 24);
        }
    }
}

#[test]
fn pad_properties_replace_missing_caps_fields_after_a_stock_depayloader() {
    let sent = groups(&sample("four-tiles.v3c"));
    let branch = "d.video_1 ! queue ! rtph265pay ! rtph265depay ! m.sink_0";
    let settings = format!(
        "sink_0::unit-header=GAAAAA== sink_0::parameter-set={}",
        data_encoding::HEXUPPER.encode(&sent[0][&0][0])
    );
    let received = groups(&joined(
        &mux("four-tiles.v3c", &settings, branch).succeed().out(),
    ));
    let heads = |units: &[Vec<u8>]| {
        units
            .iter()
            .map(|unit| (nal::kind(unit), unit.len()))
            .collect::<Vec<_>>()
    };
    assert_eq!(received.len(), 2);
    for (group, header) in [(0, 0x1800_0000), (1, 0x1880_0000)] {
        assert_eq!(
            (&received[group][&0], heads(&received[group][&0x1800_0000])),
            (&sent[0][&0], heads(&sent[group][&header]))
        );
    }

    assert_message_contains(
        &mux("four-tiles.v3c", "", branch).messages.errors,
        &["sink_0", "unit-header"],
    );
    assert_message_contains(
        &mux("four-tiles.v3c", "sink_0::unit-header=08000000", branch)
            .messages
            .errors,
        &["type 1 cannot hold"],
    );
    assert_message_contains(
        &mux("four-tiles.v3c", "sink_0::unit-header=18000000", branch)
            .messages
            .errors,
        &["Nothing could be written", "parameter set"],
    );
}

#[test]
fn several_streams_of_one_component_are_merged() {
    let sent = groups(&sample("four-tiles.v3c"));
    for (settings, first, second) in [
        ("max-don-diff=4", "3,0", "1,2"),
        ("spec=draft-00 tx-mode=mrmt", "1,3", "0,2"),
        ("", "0,1", "2,3"),
    ] {
        let branches = [first, second]
            .map(|ids| format!("t. ! queue ! rtpv3cpay ids={ids} {settings} ! rtpv3cdepay ! m."))
            .join(" ");
        let received = groups(&joined(
            &mux(
                "four-tiles.v3c",
                "",
                &format!("d.vps ! queue ! m. d.atlas_0 ! tee name=t {branches}"),
            )
            .succeed()
            .out(),
        ));
        assert_eq!(received.len(), 2);
        for (received, sent) in received.iter().zip(&sent) {
            assert!(received.iter().eq(sent.iter().take(2)), "{settings}");
        }
    }
}

#[test]
fn a_dead_stream_does_not_stall_a_live_pipeline() {
    let scratch = data::Scratch::new();
    let source = format!(
        "filesrc location={} ! v3cdemux framerate=100/1 name=d",
        scratch.write("in.v3c", looped("four-tiles.v3c", 30))
    );
    let dead = "appsrc is-live=true format=time caps=application/x-vdmc-basemesh ! m.";
    let mut running = TestPipeline::start(&format!(
        "{source} v3cmux name=m ! fakesink name=out d.vps ! queue ! m. d.atlas_0 ! queue ! m. {dead}"
    ));
    running.wait_until(|running| running.out().len() >= 40);
    assert!(
        groups(&joined(&running.out()[..40]))[19]
            .iter()
            .eq(groups(&sample("four-tiles.v3c"))[1].iter().take(2))
    );
}

#[test]
fn a_long_group_is_written_in_pieces() {
    init();
    let mut rig = ElementHarness::with_pads(
        "v3cmux",
        "sink_%u",
        format!(
            "application/x-v3c-atlas, v3c-parameter-set=(buffer){}",
            "00".repeat(20)
        )
        .parse()
        .unwrap(),
    );
    let mut input = vec![nal::of_hex(&["0201 00"]); 1000];
    input[0] = nal::of_hex(&["4801 00", "2E01 00"]);
    let mut out = rig.push(frames(&input));
    rig.harness.push_event(gst::event::Eos::new());
    out.extend(std::iter::from_fn(|| rig.harness.pull_until_eos().unwrap()));
    let units = nal::sample_stream(&joined(&out));
    assert!(units.len() > 4 && units.iter().all(|unit| unit.nals.len() < 300));
    assert_eq!(
        nal::access_unit(&groups(&joined(&out))[0][&0x0800_0000]),
        input.concat()
    );
}

#[test]
fn each_parameter_set_is_sent_repeatedly_without_a_header_and_output_once() {
    let sets: Vec<_> = groups(&sample("growing-atlas.v3c"))
        .iter()
        .map(|group| group[&0][0].clone())
        .collect();
    let done = run(&format!(
        "{} d.vps ! rtpv3cvpspay timestamp-offset=0",
        demuxer("growing-atlas.v3c").replace("25/1", "5/1")
    ))
    .succeed();
    let packets: Vec<_> = done.out().iter().map(Packet::of).collect();
    for (index, set) in (0..).zip(&sets) {
        let copies: Vec<_> = packets
            .iter()
            .filter(|packet| packet.payload == *set)
            .collect();
        assert!(
            copies.len() >= 3
                && copies
                    .iter()
                    .all(|packet| packet.timestamp == 36_000 * index)
        );
    }
    // Drop every copy of the second parameter set except the last.
    let last_copy = packets
        .iter()
        .rposition(|packet| packet.payload == sets[1])
        .unwrap();
    let arrived: Vec<_> = packets
        .iter()
        .filter(|packet| {
            packet.payload != sets[1]
                || usize::from(packet.seq.wrapping_sub(packets[0].seq)) == last_copy
        })
        .cloned()
        .collect();
    let out = depay("rtpv3cvpsdepay", &arrived);
    assert_eq!(
        (each_bytes(&out), milliseconds(&out)),
        (sets, vec![0, 400, 800])
    );
}

/// No VVC encoder is available to the tests, so each NAL unit is only a header, with a type from
/// table 5 of H.266, and two dummy bytes.
#[test]
fn vvc_pictures_and_random_access_points_are_found_whatever_the_markers() {
    let sps = 15;
    let pps = 16;
    let picture_header = 19;
    let idr = 7;
    let radl = 2;
    let trail = 0;
    let pictures = [
        (1, vec![sps, pps, picture_header, idr, idr]),
        (0, vec![picture_header, radl, radl]),
        (2, vec![picture_header, trail, trail]),
    ];
    let unit = |kind: u8, place: usize| vec![0, kind << 3 | 1, 0x11, place as u8 + 1];
    let vps = data_encoding::HEXUPPER.encode(&groups(&sample("four-tiles.v3c"))[0][&0][0]);
    for flags in [BufferFlags::empty(), BufferFlags::MARKER] {
        let running = TestPipeline::start(&format!(
            "appsrc name=in format=time caps=video/x-h266,stream-format=byte-stream,alignment=nal ! m.sink_0 \
             v3cmux name=m sink_0::unit-header=28000000 sink_0::parameter-set={vps} ! fakesink name=out"
        ));
        let source = running.element("in").downcast::<gst_app::AppSrc>().unwrap();
        let mut sent = vec![Vec::new(); 3];
        for (group, (frame, kinds)) in
            (0..3).flat_map(|group| pictures.iter().map(move |picture| (group, picture)))
        {
            for (place, &kind) in kinds.iter().enumerate() {
                let mut buffer = timed(
                    nal::byte_stream(&[unit(kind, place)]),
                    FRAME * (3 * group + frame),
                );
                buffer.make_mut().set_flags(flags);
                source.push_buffer(buffer).unwrap();
                sent[group as usize].push(unit(kind, place));
            }
        }
        source.end_of_stream().unwrap();
        let done = running.succeed();
        assert_eq!(
            Vec::from_iter(
                groups(&joined(&done.out()))
                    .iter()
                    .map(|group| group[&0x2800_0000].clone())
            ),
            sent
        );
        assert_eq!(session::stat(&done.element("m"), "frames-out"), 9);
    }
}

/// The first release of `rtpv3csink` sends displacement units in this order, with each submesh in
/// its own access unit.
#[test]
fn displacements_sent_one_submesh_at_a_time_are_not_treated_as_loss() {
    let sent = groups(&sample("mesh.v3c"));
    let running = TestPipeline::start(&format!(
        "{} v3cmux name=m ! fakesink name=out d.vps ! queue ! m. d.atlas_0 ! queue ! m. d.basemesh_0 ! queue ! m. \
         d.video_0 ! queue ! m. appsrc name=in format=time caps=application/x-vdmc-displacement ! m.",
        demuxer("mesh.v3c")
    ));
    let source = running.element("in").downcast::<gst_app::AppSrc>().unwrap();
    for (index, group) in sent.iter().enumerate() {
        let (_, units) = group.iter().find(|(header, _)| *header >> 27 == 8).unwrap();
        // Each group has two parameter sets, followed by four frames of three submeshes.
        for (place, units) in std::iter::once(&units[..3])
            .chain(units[3..].chunks(1))
            .enumerate()
        {
            let time = FRAME * (12 * index + place) as u64 / 3;
            source
                .push_buffer(timed(nal::access_unit(units), time))
                .unwrap();
        }
    }
    source.end_of_stream().unwrap();
    let done = running.succeed();
    assert_eq!(done.messages.warnings, [""; 0]);
    assert!(groups(&joined(&done.out())) == sent);
}
