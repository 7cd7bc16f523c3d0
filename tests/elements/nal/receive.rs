// SPDX-License-Identifier: MPL-2.0

//! Tests of the NAL depayloaders with packets that this plugin's payloaders never produce.

use rtppro_test_support::nal::{self, of_hex};
use rtppro_test_support::packet::{capture, split};
use rtppro_test_support::*;

fn packets(list: &[(u32, bool, &str)]) -> Vec<Packet> {
    numbered(
        list.iter()
            .map(|&(timestamp, marker, payload)| Packet::new(timestamp, marker, payload)),
    )
}

fn receive(fields: &str, list: &[(u32, bool, &str)]) -> Vec<gst::Buffer> {
    ElementHarness::new("rtpv3cdepay", fields).depay(&packets(list))
}

#[test]
fn interleaved_units_return_to_decoding_order_across_the_wrap() {
    let out = receive(
        "sprop-max-don-diff=(string)3",
        &[
            (3600, false, "7401 82 0001 D0"),
            (3600, false, "7401 42 D1"),
            (0, false, "7001 FFFE 0003 4801A0 00 0003 0401B0"),
            (3600, true, "0401 0000 C0"),
            (7200, true, "0401 0002 E0"),
        ],
    );
    assert_eq!(
        each_bytes(&out),
        [
            of_hex(&["4801A0", "0401B0"]),
            of_hex(&["0401C0", "0401D0D1"]),
            of_hex(&["0401E0"])
        ]
    );
    assert_eq!(
        out.iter()
            .map(|frame| nal::labels(frame, "dons"))
            .collect::<Vec<_>>(),
        [vec![65534, 65535], vec![0, 1], vec![2]]
    );
}

#[test]
fn units_out_of_order_in_a_multi_time_packet_are_sorted() {
    let out = receive(
        "tx-mode=SRST, sprop-max-don-diff=(string)2, v3c-tile-id-pres=(string)2",
        &[(
            9000,
            true,
            "7201 FFFF  0E10 02 0009 0003 0401C0  0000 00 0003 4801A0  0000 01 0008 0003 0401B0",
        )],
    );
    assert_eq!(
        each_bytes(&out),
        [of_hex(&["4801A0", "0401B0"]), of_hex(&["0401C0"])]
    );
    assert_eq!(milliseconds(&out), [0, 40]);
    assert_eq!(
        (nal::labels(&out[0], "ids"), nal::labels(&out[1], "ids")),
        (vec![-1, 8], vec![9])
    );
}

#[test]
fn a_loss_among_interleaved_units_is_flagged() {
    let list = packets(&[
        (0, true, "4801 0000 00"),
        (1, false, "0401 0001 01"),
        (2, false, "0401 0003 03"),
        (1, true, "0401 0002 02"),
        (2, true, "0401 0004 04"),
        (3, true, "0401 0005 05"),
    ]);
    let out = ElementHarness::new("rtpv3cdepay", "sprop-max-don-diff=(string)1")
        .depay(&[&list[..2], &list[3..]].concat());
    assert_eq!(
        flagged(&out, BufferFlags::CORRUPTED),
        [false, false, true, false]
    );
}

#[test]
fn a_first_frame_that_lacks_tiles_is_flagged() {
    let list = pay(
        "rtpv3cpay",
        &nal::component("four-tiles.v3c", "atlas_0")[..2],
    );
    let first_tile = list
        .iter()
        .position(|packet| nal::kind(&packet.payload) < 36)
        .unwrap();
    let sets: Vec<_> = list[..2]
        .iter()
        .map(|packet| data_encoding::BASE64.encode(&packet.payload))
        .collect();
    let out = ElementHarness::new(
        "rtpv3cdepay",
        &format!("sprop-v3c-atlas-data=\"{}\"", sets.join(",")),
    )
    .depay(&list[first_tile + 2..]);
    assert_eq!(flagged(&out, BufferFlags::CORRUPTED), [true, false]);
    assert_eq!(
        flagged(
            &depay("rtpv3cdepay", &list[..first_tile + 2]),
            BufferFlags::CORRUPTED
        ),
        [true]
    );
}

#[test]
fn the_mesh_depayloaders_reorder_and_validate_like_the_atlas_depayloader() {
    for (name, aggregation) in [("rtpbmeshdepay", "5A"), ("rtpvdmcddepay", "5E")] {
        let unit = |text: &str| (0, false, text.to_owned());
        let list = [
            unit("2801 0001 BB"),
            unit(&format!("{aggregation}01 0000 0003 3C01AA")),
            unit("A801 0002 00"),
            unit("2800 0003 00"),
            unit("6401 0004 00"),
            (0, true, "2801 0002 CC".into()),
        ];
        let mut rig = ElementHarness::new(name, "sprop-max-don-diff=(string)2, unknown=1");
        let out = rig.depay(&numbered(list.map(|(timestamp, marker, payload)| {
            Packet::new(timestamp, marker, &payload)
        })));
        assert_eq!(
            (nal::all_units(&out), rig.stat("packets-malformed")),
            (["3C01AA", "2801BB", "2801CC"].map(hex).into(), 3)
        );
    }
}

#[test]
fn type_57_is_a_multi_time_packet_only_for_draft_00() {
    let list = packets(&[(0, true, "7201 0000 0003 4801A0 0E10 0003 4801B0")]);
    for (settings, fields, count) in [
        ("", "", 2),
        ("", "v3c-atlas-id=0", 2),
        ("", "sprop-v3c-atlas-id=0", 0),
        ("spec=rfc10034", "", 0),
        ("", "tx-mode=SRST", 2),
        ("spec=draft-00", "", 2),
        ("spec=draft-16", "tx-mode=SRST", 0),
    ] {
        assert_eq!(
            ElementHarness::new(&format!("rtpv3cdepay {settings}"), fields)
                .depay(&list)
                .len(),
            count,
            "{settings} {fields}"
        );
    }
}

#[test]
fn the_wait_for_a_missing_don_is_bounded_and_reported_as_latency() {
    let mut rig = ElementHarness::new("rtpv3cdepay", "sprop-max-don-diff=(string)5");
    assert_eq!(rig.latency(), ClockTime::from_mseconds(400));
    let list = packets(&[
        (0, true, "4801 0000 A0"),
        (1, true, "4801 0002 A2"),
        (2, true, "4801 0005 A5"),
    ]);
    assert_eq!(each_bytes(&rig.feed(&list)), [of_hex(&["4801A0"])]);
    assert_eq!(
        [(); 2].map(|()| bytes_of(&rig.wait())),
        [of_hex(&["4801A2"]), of_hex(&["4801A5"])]
    );
    assert_eq!(
        ElementHarness::new("rtpv3cdepay", "sprop-max-don-diff=(string)32767").latency(),
        ClockTime::SECOND
    );
}

#[test]
fn the_reorder_buffer_is_bounded_by_max_unit_size() {
    let body = "00".repeat(98);
    let list = numbered(
        (0..30).map(|index| Packet::new(index, true, &format!("4801 {:04X} {body}", 2 * index))),
    );
    assert_eq!(
        ElementHarness::new(
            "rtpv3cdepay max-unit-size=1000",
            "sprop-max-don-diff=(string)32767"
        )
        .feed(&list)
        .len(),
        20
    );
}

#[test]
fn padding_csrcs_and_header_extensions_are_skipped() {
    let mut list = packets(&[
        (0, false, "7001 0003 4801AA 0002 4A01"),
        (0, false, "7201 97 BB"),
        (0, false, "7201 57 CC"),
        (0, true, "5201"),
    ]);
    for packet in &mut list {
        packet.dressed = true;
    }
    assert_eq!(
        each_bytes(&depay("rtpv3cdepay", &list)),
        [of_hex(&["4801AA", "4A01", "2E01BBCC", "5201"])]
    );
}

#[test]
fn reserved_types_and_damaged_units_are_never_output() {
    for bad in [
        "7601 00",
        "7E01 00",
        "C801 00",
        "4800 00",
        "7001 0003 7001AA",
        "7001 0003 C801AA",
        "7001 0009 4801",
        "7001 0001 48",
        "7201 E4 00",
        "7201 A4",
        "48",
        "",
    ] {
        let mut rig = ElementHarness::new("rtpv3cdepay", "");
        let out = rig.depay(&packets(&[
            (0, false, "4801 AA"),
            (0, false, bad),
            (0, true, "4A01 BB"),
            (1, true, "4801 CC"),
        ]));
        assert_eq!(
            each_bytes(&out),
            [of_hex(&["4801AA", "4A01BB"]), of_hex(&["4801CC"])],
            "{bad}"
        );
        assert_eq!(
            (
                flagged(&out, BufferFlags::CORRUPTED),
                rig.stat("packets-malformed")
            ),
            (vec![true, false], 1),
            "{bad}"
        );
    }
    assert_eq!(
        receive("", &[(0, false, "7201 B8 00"), (0, true, "7201 78 00")]).len(),
        0
    );
    // NAL unit types 45 to 47 are ordinary units in an atlas stream, but not in a basemesh stream.
    let list = packets(&[(0, true, "5E01 00")]);
    assert_eq!(
        (
            depay("rtpv3cdepay", &list).len(),
            depay("rtpbmeshdepay", &list).len()
        ),
        (1, 0)
    );
}

#[test]
fn a_unit_with_a_lost_fragment_is_dropped_whole() {
    let list = packets(&[
        (0, false, "4801 AA"),
        (0, false, "7201 82 01"),
        (0, false, "7201 02 02"),
        (0, false, "7201 42 03"),
        (0, true, "0401 BB"),
    ]);
    for lost in 1..4 {
        let out = depay("rtpv3cdepay", &[&list[..lost], &list[lost + 1..]].concat());
        assert_eq!(
            (each_bytes(&out), flagged(&out, BufferFlags::CORRUPTED)),
            (vec![of_hex(&["4801AA", "0401BB"])], vec![true])
        );
    }
    // A fragment with a different NAL unit type or RTP timestamp does not continue the fragmented
    // unit.
    assert_eq!(
        receive("", &[(0, false, "7201 82 01"), (0, true, "7201 43 02")]).len(),
        0
    );
    assert_eq!(
        receive("", &[(0, false, "7201 82 01"), (1, true, "7201 42 02")]).len(),
        0
    );
}

#[test]
fn a_lost_marker_does_not_join_two_frames() {
    let list = packets(&[
        (0, true, "4801 AA"),
        (1, false, "0401 B0"),
        (1, true, "0401 B1"),
        (2, true, "0401 CC"),
    ]);
    let out = depay("rtpv3cdepay", &[&list[..2], &list[3..]].concat());
    assert_eq!(
        each_bytes(&out),
        [
            of_hex(&["4801AA"]),
            of_hex(&["0401B0"]),
            of_hex(&["0401CC"])
        ]
    );
    assert_eq!(flagged(&out, BufferFlags::CORRUPTED), [false, true, false]);
    assert!(out[2].flags().contains(BufferFlags::DISCONT));
}

#[test]
fn frames_are_found_under_uvgrtps_markers_and_timestamps() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    for mtu in [28, 60, 1400] {
        let mut list = pay(&format!("rtpv3cpay mtu={mtu}"), &input);
        for packet in &mut list {
            packet.marker = nal::kind(&packet.payload) == 57 && packet.payload[2] & 0x40 != 0;
            packet.timestamp = packet.timestamp / 10_800 * 3600;
        }
        let out = depay("rtpv3cdepay", &list);
        assert_eq!(
            out.iter().map(nal::kinds).collect::<Vec<_>>(),
            input.iter().map(nal::kinds).collect::<Vec<_>>(),
            "{mtu}"
        );
        assert_eq!(each_bytes(&out), each_bytes(&input));

        let mut live = ElementHarness::new("rtpv3cdepay", "");
        assert_eq!(live.feed(&list).len(), 5);
        assert_eq!(bytes_of(&live.wait()), bytes_of(&input[5]));
    }
}

#[test]
fn the_uvgrtp_captures_give_their_units() {
    for file in corpus_files("v3c/uvgrtp", "rtp", 3) {
        let mut list = capture(&std::fs::read(&file).unwrap());
        list.retain(|packet| packet.payload_type == 109);
        let out = depay("rtpv3cdepay", &list);
        assert_eq!(
            nal::all_units(&out),
            split(
                &std::fs::read(file.replace(".rtp", ".expected-nals")).unwrap(),
                2
            ),
            "{file}"
        );
        let tiles: Vec<_> = out
            .iter()
            .map(|frame| {
                nal::kinds(frame)
                    .into_iter()
                    .filter(|&kind| kind < 36)
                    .count()
            })
            .collect();
        assert_eq!(
            tiles,
            vec![1; if file.contains("uvgenc") { 11 } else { 8 }],
            "{file}"
        );
        assert!(!flagged(&out, BufferFlags::CORRUPTED).contains(&true));
    }
}

#[test]
fn out_of_band_units_come_before_the_first_frame() {
    let list = [
        (0, false, "4C01 00"),
        (0, true, "2E01 BBCC"),
        (1, true, "2E01 BBCC"),
    ];
    for fields in [
        r#"sprop-v3c-sei="WgEB", sprop-v3c-atlas-data="SAGq,SgG7", sprop-v3c-common-atlas-data="YAHM""#,
        r#"v3c-sei="5A0101", v3c-atlas-data="4801AA,4a01bb", v3c-common-atlas-data="6001CC""#,
        r#"a-v3cfmtp="sprop-v3c-sei=WgEB; v3c-atlas-data=SAGq,SgG7; sprop-v3c-common-atlas-data=YAHM;""#,
    ] {
        let out = receive(fields, &list);
        assert_eq!(
            each_bytes(&out),
            [
                of_hex(&["4C0100", "6001CC", "4801AA", "4A01BB", "5A0101", "2E01BBCC"]),
                of_hex(&["2E01BBCC"])
            ]
        );
    }
    let out = receive(r#"sprop-v3c-atlas-data="SAGq,LgEA""#, &list[2..]);
    assert_eq!(
        each_bytes(&out),
        [of_hex(&["4801AA", "2E0100"]), of_hex(&["2E01BBCC"])]
    );
    let out = ElementHarness::new("rtpbmeshdepay", r#"sprop-bmesh-sei="SAEB""#)
        .depay(&packets(&[(0, true, "2801 00")]));
    assert_eq!(each_bytes(&out), [of_hex(&["480101", "280100"])]);
}

#[test]
fn a_receiver_can_wait_for_and_ask_for_a_key_frame() {
    let list = packets(&[
        (0, false, "4801 80"),
        (0, true, "0201 00"),
        (1, true, "2E01 01"),
        (2, true, "0201 02"),
        (3, true, "0201 03"),
        (4, true, "0201 04"),
        (5, true, "0201 05"),
        (6, true, "2E01 06"),
    ]);
    let arrived = [&list[..4], &list[5..]].concat();
    let requests = |rig: &mut ElementHarness| {
        std::iter::from_fn(|| rig.harness.try_pull_upstream_event())
            .filter(|event| gst_video::ForceKeyUnitEvent::is(event))
            .count()
    };

    let mut rig = ElementHarness::new(
        "rtpv3cdepay wait-for-keyframe=true request-keyframe=true",
        "",
    );
    let out = rig.depay(&arrived);
    assert_eq!(
        each_bytes(&out),
        [
            of_hex(&["480180", "2E0101"]),
            of_hex(&["020102"]),
            of_hex(&["2E0106"])
        ]
    );
    assert_eq!(flagged(&out, BufferFlags::DELTA_UNIT), [false, true, false]);
    assert_eq!(flagged(&out, BufferFlags::DISCONT), [true, false, true]);
    assert_eq!((requests(&mut rig), rig.stat("frames-dropped")), (2, 3));

    let mut rig = ElementHarness::new("rtpv3cdepay", "");
    assert_eq!((rig.depay(&arrived).len(), requests(&mut rig)), (6, 0));
}

#[test]
fn alternative_media_and_encoding_names_are_accepted() {
    for name in ["VDMCD", "VMDCD", "DISP"] {
        init();
        let caps = format!("application/x-rtp,media=video,clock-rate=90000,encoding-name={name}");
        assert_eq!(
            ElementHarness::with_caps("rtpvdmcddepay", caps.parse().unwrap())
                .depay(&packets(&[(0, true, "2801 00")]))
                .len(),
            1
        );
    }
}
