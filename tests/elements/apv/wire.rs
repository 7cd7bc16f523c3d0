// SPDX-License-Identifier: MPL-2.0

//! Compares APV packets with expected bytes derived from draft-lim-rtp-apv-00.

use rtppro_test_support::apv::{self, access_unit, frame};
use rtppro_test_support::packet::{markers, payloads};
use rtppro_test_support::*;

fn headers(packets: &[Packet]) -> Vec<Vec<u8>> {
    packets
        .iter()
        .map(|packet| packet.payload[..3].to_vec())
        .collect()
}

fn data(packets: &[Packet]) -> Vec<u8> {
    packets
        .iter()
        .flat_map(|packet| packet.payload[3..].to_vec())
        .collect()
}

#[test]
fn simple_mode_counts_fragments_down_over_the_access_unit() {
    // The access unit has 8 + 8 + 20 + 214 = 250 bytes, and each packet carries up to 100 of them.
    let units = apv::stream(2, &[214]);
    let packets = pay("rtpapvpay mtu=115", &frames(&units));
    let expected = ["180002", "100001", "140000", "190002", "110001", "150000"];
    assert_eq!(headers(&packets), expected.map(hex));
    assert_eq!(
        packets[0].payload[3..19],
        hex("000000F6 61507631 000000EE 01000100")
    );
    assert_eq!(
        packets
            .iter()
            .map(|packet| packet.payload.len())
            .collect::<Vec<_>>()[..3],
        [103, 103, 53]
    );
    assert_eq!(data(&packets), units.concat());
    assert_eq!(markers(&packets), [false, false, true, false, false, true]);
    assert_eq!(
        packets
            .iter()
            .map(|packet| packet.timestamp)
            .collect::<Vec<_>>(),
        [0, 0, 0, 3600, 3600, 3600]
    );
}

#[test]
fn a_small_access_unit_is_one_packet() {
    let packets = pay(
        "rtpapvpay",
        &frames(&apv::access_units(&sample("tiny.apv"))),
    );
    assert_eq!(
        packets[0].payload[..19],
        hex("140000 0000023A 61507631 00000232 01000100")
    );
    assert_eq!(markers(&packets), [true; 5]);
}

#[test]
fn the_s_bit_ignores_only_the_capture_time() {
    let mut units = apv::stream(4, &[50]);
    units[1][16 + 10] = 40;
    units[2][16 + 1] = 33;
    units[3][16 + 1] = 33;
    assert_eq!(
        headers(&pay("rtpapvpay", &frames(&units))),
        ["140000", "150000", "140000", "150000"].map(hex)
    );
}

#[test]
fn low_delay_mode_counts_fragments_down_over_each_tile() {
    let units = apv::stream(2, &[214, 60, 150]);
    let packets = pay("rtpapvpay mtu=115 mode=low-delay", &frames(&units));
    let first = ["280002", "200001", "240000", "240000", "280001", "240000"];
    let second = ["290002", "210001", "250000", "250000", "290001", "250000"];
    assert_eq!(
        headers(&packets),
        [first, second]
            .concat()
            .into_iter()
            .map(hex)
            .collect::<Vec<_>>()
    );
    let tiles = apv::tiles(&units[0]);
    assert_eq!(data(&packets[3..4]), tiles[1]);
    assert_eq!(data(&packets[4..6]), tiles[2]);
    assert_eq!(
        markers(&packets[..6]),
        [false, false, false, false, false, true]
    );
}

#[test]
fn the_header_is_repeated_after_every_nth_tile() {
    let units = apv::stream(1, &[30, 60, 30, 190, 30, 90]);
    let packets = pay(
        "rtpapvpay mtu=115 mode=low-delay header-interval=2",
        &frames(&units),
    );
    // The repeated frame header spans two packets after tile 3, and is kept out of the first packet
    // of tile 5.
    let expected = [
        "240000", "260000", "240000", "280002", "220001", "260000", "240000", "280001", "260000",
    ];
    assert_eq!(headers(&packets), expected.map(hex));
    let tiles = apv::tiles(&units[0]);
    let header = apv::header(6);
    assert_eq!(data(&packets[1..2]), [&tiles[1][..], &header].concat());
    assert_eq!(data(&packets[3..6]), [&tiles[3][..], &header].concat());
    assert_eq!(data(&packets[8..]), header);
    assert_eq!(each_bytes(&depay("rtpapvdepay", &packets)), units);
}

#[test]
fn a_repeated_frame_header_never_shares_a_packet_with_the_original() {
    let packets = pay(
        "rtpapvpay mode=low-delay header-interval=1",
        &frames(&apv::stream(1, &[30])),
    );
    assert_eq!(headers(&packets), ["280001", "260000"].map(hex));
    assert_eq!(data(&packets[1..]), apv::header(1));
}

/// Returns an access unit with these PBUs: access unit information, a primary frame with filler
/// data, metadata, a preview frame and a filler PBU.
fn access_unit_with_mixed_pbus() -> Vec<u8> {
    let random = &mut Random(3);
    let info = [hex("41000000 0002"), vec![0; 33]].concat();
    let primary = [frame(1, &[40, 50], random), vec![0xff; 5]].concat();
    access_unit(&[
        info,
        primary,
        hex("42000100 00000003 0A01FF"),
        frame(25, &[30], random),
        hex("43000000 FFFF"),
    ])
}

#[test]
fn non_frame_pbus_share_a_packet_with_the_neighbouring_tile() {
    let unit = access_unit_with_mixed_pbus();
    let packets = pay(
        "rtpapvpay mode=low-delay",
        &frames(std::slice::from_ref(&unit)),
    );
    let lens: Vec<_> = packets
        .iter()
        .map(|packet| packet.payload.len() - 3)
        .collect();
    assert_eq!(lens, [8 + 43 + 28 + 40, 50 + 5 + 15, 28 + 30 + 10]);
    assert_eq!(data(&packets), unit);
}

#[test]
fn a_repeated_frame_header_follows_the_filler_and_unknown_parameters_are_ignored() {
    let unit = access_unit_with_mixed_pbus();
    let packets = pay(
        "rtpapvpay mode=low-delay header-interval=2",
        &frames(std::slice::from_ref(&unit)),
    );
    assert!(
        packets[1].payload.ends_with(
            &[
                hex("FFFFFFFFFF 0000000B 42000100 00000003 0A01FF"),
                apv::header(2)
            ]
            .concat()
        )
    );
    assert_eq!(
        each_bytes(&ElementHarness::new("rtpapvdepay", "level_id=30, future=1").depay(&packets)),
        [unit]
    );
}

#[test]
fn access_units_round_trip_at_every_mtu() {
    let units = [access_unit_with_mixed_pbus(), access_unit_with_mixed_pbus()];
    for mtu in 28..150 {
        for settings in [
            "mode=simple",
            "mode=low-delay header-interval=1 marker=first",
        ] {
            let packets = pay(&format!("rtpapvpay mtu={mtu} {settings}"), &frames(&units));
            assert!(packets.iter().all(|packet| packet.bytes().len() <= mtu));
            assert_eq!(
                each_bytes(&depay("rtpapvdepay", &packets)),
                units,
                "{mtu} {settings}"
            );
        }
    }
}

#[test]
fn either_marker_rule_is_received_without_delay() {
    let units = apv::stream(2, &[214]);
    let first = pay("rtpapvpay mtu=115 marker=first", &frames(&units));
    assert_eq!(markers(&first), [true, false, false, true, false, false]);
    let last = pay("rtpapvpay mtu=115", &frames(&units));
    assert_eq!(payloads(&first), payloads(&last));
    for packets in [first, last] {
        let out = ElementHarness::new("rtpapvdepay", "").feed(&packets);
        assert_eq!(each_bytes(&out), units);
        assert_eq!(milliseconds(&out), [0, 40]);
        assert_eq!(flagged(&out, BufferFlags::DELTA_UNIT), [false; 2]);
    }
}

#[test]
fn the_caps_have_the_largest_profile_level_and_band() {
    let random = &mut Random(4);
    let mut primary = frame(1, &[30], random);
    let mut preview = frame(25, &[30], random);
    primary[4..7].copy_from_slice(&[33, 123, 1 << 5]);
    preview[4..7].copy_from_slice(&[44, 30, 3 << 5]);
    let mut rig = ElementHarness::new("rtpapvpay", "");
    rig.pay(&frames(&[
        access_unit(&[primary, preview]),
        apv::stream(1, &[30]).remove(0),
    ]));
    let fields = rig.caps().structure(0).unwrap().to_owned();
    let values = [
        "media",
        "encoding-name",
        "profile-id",
        "level-id",
        "band-id",
    ]
    .map(|name| fields.get::<String>(name).unwrap());
    assert_eq!(values, ["video", "APV", "44", "123", "3"]);
}

#[test]
fn downstream_may_ask_for_a_higher_level_but_not_a_lower_one() {
    let units = frames(&apv::stream(1, &[30]));
    let mut rig = ElementHarness::new("rtpapvpay", "").with_downstream_caps("level-id=(string)153");
    assert_eq!(rig.pay(&units).len(), 1);
    let mut rig = ElementHarness::new("rtpapvpay", "").with_downstream_caps("level-id=(string)20");
    assert_eq!(
        (rig.pay(&units).len(), rig.flow),
        (0, Err(gst::FlowError::NotNegotiated))
    );
    assert_message_contains(&rig.messages().errors, &["level-id", "20", "30"]);
}

#[test]
fn fragment_counter_overflow_is_an_error_that_suggests_remedies() {
    // With an MTU of 28, each packet carries 13 bytes of the access unit.
    let fitting = frames(&apv::stream(1, &[13 * 32768, 13 * 32768 - 36]));
    assert_eq!(
        pay("rtpapvpay mtu=28", &fitting)[0].payload[..3],
        hex("18FFFF")
    );
    let large = frames(&apv::stream(1, &[13 * 32768, 13 * 32768 - 35]));
    let mut rig = ElementHarness::new("rtpapvpay mtu=28", "");
    assert_eq!(rig.pay(&large), []);
    assert_message_contains(
        &rig.messages().errors,
        &["65537", "mode=low-delay", "larger mtu"],
    );
    assert_eq!(pay("rtpapvpay mtu=28 mode=low-delay", &large).len(), 65537);
}

#[test]
fn reserved_header_values_are_dropped_and_counted() {
    let unit = apv::stream(1, &[30]).remove(0);
    let packet = |first: u8| Packet {
        payload: [&[first, 0, 0], &unit[..]].concat(),
        ..Packet::new(first.into(), true, "")
    };
    let mut rig = ElementHarness::new("rtpapvdepay", "");
    // The first four payload headers are invalid: version 1, operation modes 00 and 11, and payload
    // type (PT) 11. The fifth is accepted although it sets the H bit, which simple mode does not
    // use.
    let out = rig.depay(&numbered([0x54, 0x04, 0x34, 0x1c, 0x16].map(packet)));
    assert_eq!(each_bytes(&out), [unit]);
    assert_eq!(rig.stat("packets-malformed"), 4);
    assert_message_contains(&rig.messages().warnings, &["operation mode"]);
}

fn assert_round_trips(file: &str) {
    let original = std::fs::read(file).unwrap();
    for mtu in [200, 1400, 8972] {
        for mode in ["simple", "low-delay", "low-delay header-interval=1"] {
            let done = run(&format!("filesrc location={file} ! apvparse framerate=30/1 ! rtpapvpay mtu={mtu} mode={mode} ! rtpapvdepay")).succeed();
            assert!(
                each_bytes(&done.out()) == apv::access_units(&original),
                "{file} {mtu} {mode}"
            );
            assert_eq!(done.messages.warnings, [""; 0]);
        }
    }
}

#[test]
fn the_samples_round_trip_byte_for_byte() {
    for file in &["hdr.apv", "720p.apv", "tiny.apv"].map(path_of) {
        assert_round_trips(file);
    }
}

#[test]
fn the_corpus_round_trips_byte_for_byte() {
    for (folder, count) in [("apv/real", 1), ("apv/generated", 7), ("apv/crafted", 9)] {
        for file in &corpus_files(folder, "apv", count) {
            assert_round_trips(file);
        }
    }
}
