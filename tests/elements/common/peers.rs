// SPDX-License-Identifier: MPL-2.0

//! Tests with behaviour of third-party senders, receivers and networks that this plugin's own
//! elements never produce.

use rtppro_test_support::data::{Scratch, case};
use rtppro_test_support::*;

/// Returns the name prefix of each payloader and depayloader pair, with input frames from a sample
/// file.
fn streams() -> Vec<(&'static str, Vec<gst::Buffer>)> {
    let vc2 = run(&format!(
        "filesrc location={} ! vc2parse",
        path_of("progressive.vc2")
    ));
    vec![
        ("rtpapv", frames(&apv::access_units(&sample("hdr.apv")))),
        ("rtpvc2hq", vc2.succeed().out()),
        ("rtpv3c", nal::component("four-tiles.v3c", "atlas_0")),
        ("rtpbmesh", nal::component("mesh.v3c", "basemesh_0")),
        ("rtpvdmcd", nal::component("mesh.v3c", "displacement_0")),
        ("rtpv3cvps", nal::component("four-tiles.v3c", "vps")),
    ]
}

#[test]
fn padding_only_packets_do_not_affect_the_output() {
    for (name, input) in streams() {
        let packets = pay(&format!("{name}pay mtu=200"), &input);
        let padding = |index: usize| Packet {
            dressed: true,
            ssrc: packets[0].ssrc,
            ..Packet::new(index as u32 * 7777, index.is_multiple_of(2), "")
        };
        let padded = numbered(
            packets
                .iter()
                .enumerate()
                .flat_map(|(index, packet)| [packet.clone(), padding(index)]),
        );
        let mut rig = ElementHarness::new(&format!("{name}depay"), "");
        let out = rig.depay(&padded);
        let expected = depay(&format!("{name}depay"), &packets);
        assert!(
            each_bytes(&out) == each_bytes(&expected) && out.len() == input.len(),
            "{name}"
        );
        assert_eq!(milliseconds(&out), milliseconds(&input), "{name}");
        assert_eq!(rig.messages().warnings, [""; 0], "{name}");
    }
}

#[test]
fn a_warning_is_posted_when_packets_arrive_but_no_frame_is_output() {
    for (name, input) in streams().into_iter().take(5) {
        let packets = pay(&format!("{name}pay mtu=60"), &input[1..2]);
        let mut rig = ElementHarness::new(
            &format!(
                "{name}depay {}",
                if name.ends_with(['v', 'q']) {
                    ""
                } else {
                    "wait-for-keyframe=true"
                }
            ),
            "",
        );
        assert!(rig.depay(&packets[2..]).is_empty(), "{name}");
        assert_message_contains(&rig.messages().warnings, &["no frame has come out"]);
    }
    // A live stream has no EOS, so the warning must also be posted while the stream is running.
    let mut rig = ElementHarness::new("rtpv3cdepay spec=rfc10034", "");
    rig.feed(&numbered((0..150).map(|frame| {
        Packet::new(frame * 3600, true, "7201 0000 0003 4801A0")
    })));
    assert_message_contains(&rig.messages().warnings, &["no frame has come out"]);

    let sdp = "c=IN IP4 127.0.0.1\nm=video PORT RTP/AVP 96\na=rtpmap:96 H265/90000\na=v3cfmtp:sprop-v3c-unit-type=2";
    let receiver = replay::Capture::new(sdp, &[Packet::new(0, true, "FFFF")]).replay("");
    assert_message_contains(&receiver.messages.warnings, &["no frame has come out"]);
}

#[test]
fn apv_access_units_that_lack_their_leading_fields_are_repaired() {
    let units = apv::stream(3, &[120, 150, 150]);
    type Strip = fn(&[u8]) -> Vec<u8>;
    let forms: [(Strip, &str); 4] = [
        (|unit| unit[4..].to_vec(), "lack au_size."),
        (|unit| apv::sized(&unit[8..]), "lack the signature"),
        (|unit| unit[8..].to_vec(), "lack au_size and the signature"),
        (|unit| unit[16..].to_vec(), "and a PBU header"),
    ];
    for (strip, words) in forms {
        let packets = (0..).zip(&units).flat_map(|(frame, unit)| {
            let data = strip(unit);
            let (first, last) = data.split_at(300);
            [("180001", first), ("140000", last)].map(|(header, data)| Packet {
                payload: [&hex(header), data].concat(),
                ..Packet::new(frame * 3600, header == "140000", "")
            })
        });
        let mut packets = numbered(packets);
        let mut rig = ElementHarness::new("rtpapvdepay", "");
        assert!(each_bytes(&rig.depay(&packets)) == units, "{words}");
        assert_eq!(rig.messages().warnings.len(), 1);
        assert_message_contains(&rig.messages().warnings, &[words]);

        packets[3].payload.truncate(40);
        assert!(
            each_bytes(&depay("rtpapvdepay on-loss=conceal", &packets))
                == [&units[0][..], &units[2]],
            "{words}"
        );
    }
}

#[test]
fn an_apv_receiver_may_ask_for_a_higher_profile() {
    let input = frames(&apv::stream(1, &[120]));
    let mut rig =
        ElementHarness::new("rtpapvpay", "").with_downstream_caps("profile-id=(string)99");
    assert!(!rig.pay(&input).is_empty() && rig.field("profile-id").unwrap() == "99");
    let mut rig =
        ElementHarness::new("rtpapvpay", "").with_downstream_caps("profile-id=(string)32");
    assert!(rig.pay(&input).is_empty());
    assert_message_contains(&rig.messages().errors, &["profile-id"]);
}

#[test]
fn vc2_parameters_may_repeat_the_picture_number_and_must_be_in_range() {
    let packets = pay("rtpvc2hqpay", &streams()[1].1);
    let changed = |start: fn(&[u8]) -> Vec<u8>| {
        let mut packets = packets.clone();
        for Packet { payload, .. } in packets
            .iter_mut()
            .filter(|packet| packet.payload[3] == 0xec && packet.payload[14..16] == [0, 0])
        {
            let start = start(payload);
            payload.splice(16..16, start);
            payload[13] += 4;
        }
        packets
    };
    assert!(
        joined(&depay(
            "rtpvc2hqdepay",
            &changed(|payload| payload[4..8].to_vec())
        )) == joined(&depay("rtpvc2hqdepay", &packets))
    );
    let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
    assert!(rig.depay(&changed(|_| hex("00FFFFFF"))).is_empty());
    assert_message_contains(&rig.messages().warnings, &["wavelet index"]);
}

#[test]
fn ffmpegs_vc2_pictures_are_timed_by_arrival_again_after_a_stall() {
    let packets = packet::capture(&case("ffmpeg-30-pictures.rtp"));
    // After the stall, the sender either continues at its frame rate or sends a burst to catch up
    // with its schedule.
    let late: [fn(u64) -> u64; 2] = [
        |picture| 40 * picture + if picture < 5 { 0 } else { 1500 },
        |picture| {
            if picture < 5 {
                40 * picture
            } else {
                (40 * picture).max(400)
            }
        },
    ];
    for arrival in late {
        let mut picture = 0;
        let buffers = packets.iter().map(|packet| {
            let buffer = timed(packet.bytes(), ClockTime::from_mseconds(arrival(picture)));
            picture += u64::from(packet.marker);
            buffer
        });
        let times = milliseconds(&ElementHarness::new("rtpvc2hqdepay", "").finish(buffers));
        assert!(
            times.len() == 30 && times.is_sorted_by(|a, b| a < b),
            "{times:?}"
        );
        assert!(
            (0..)
                .zip(&times)
                .all(|(picture, &time)| time >= arrival(picture))
                && times[29] <= arrival(29) + 20,
            "{times:?}"
        );
    }
}

#[test]
fn a_seek_in_a_raw_file_finds_its_frame_whatever_the_bit_rate() {
    let mut random = Random(1);
    let scratch = Scratch::new();
    let units: Vec<_> = (0..2000)
        .map(|index| {
            apv::access_unit(&[apv::frame(
                1,
                &[if index < 500 { 9000 } else { 300 }],
                &mut random,
            )])
        })
        .collect();
    let file = scratch.write("in.apv", units.concat());
    // These are the seek flags that an RTSP server uses.
    for flags in [
        gst::SeekFlags::FLUSH,
        gst::SeekFlags::FLUSH | gst::SeekFlags::KEY_UNIT,
    ] {
        let running = TestPipeline::new(&format!(
            "filesrc location={file} ! apvparse framerate=25/1 ! fakesink name=out"
        ));
        running.pipeline.set_state(gst::State::Paused).unwrap();
        running
            .pipeline
            .state(ClockTime::from_seconds(60))
            .0
            .unwrap();
        running.pipeline.seek_simple(flags, FRAME * 1500).unwrap();
        let out = running.play().succeed().out();
        assert_eq!(out.len(), 500);
        assert!(
            out.iter()
                .all(|buffer| bytes_of(buffer) == units[(buffer.pts().unwrap() / FRAME) as usize])
        );
    }
}

#[test]
fn a_seek_in_a_raw_vc2_file_begins_at_its_picture_with_a_sequence_header() {
    let scratch = Scratch::new();
    let file = scratch.write("in.vc2", vc2::stream(vc2::HEADER_2, 1000, 200).concat());
    let running = TestPipeline::new(&format!(
        "filesrc location={file} ! vc2parse ! fakesink name=out"
    ));
    running.pipeline.set_state(gst::State::Paused).unwrap();
    running
        .pipeline
        .state(ClockTime::from_seconds(60))
        .0
        .unwrap();
    running
        .pipeline
        .seek_simple(gst::SeekFlags::FLUSH, FRAME * 900)
        .unwrap();
    let out = running.play().succeed().out();
    let first = bytes_of(&out[0]);
    let picture = first
        .windows(5)
        .position(|start| start == b"BBCD\xe8")
        .unwrap();
    assert_eq!(
        (out.len(), &first[..5], be(&first[picture + 13..][..4])),
        (100, &b"BBCD\0"[..], 900)
    );
}
