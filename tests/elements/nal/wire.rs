// SPDX-License-Identifier: MPL-2.0

//! Compares NAL unit packets with expected bytes derived from the V3C and V-DMC drafts, for both
//! payloading and depayloading.

use rtppro_test_support::nal::{self, of_hex};
use rtppro_test_support::packet::{markers, payloads};
use rtppro_test_support::*;

/// The elements of one NAL payload format, and the header bytes (in hex) that its tests expect.
struct FormatCase {
    pay: &'static str,
    depay: &'static str,
    sets: &'static [&'static str],
    /// NAL unit headers: `a` is a parameter set, and `b` is a random access unit whose tile or
    /// submesh id is 7.
    a: &'static str,
    b: &'static str,
    /// `aggregation` and `fragment` are the first payload byte of an aggregation packet and of a
    /// fragmentation unit (FU). `starts` and `ends` are the FU headers of the first and last
    /// fragment of `b`.
    aggregation: &'static str,
    fragment: &'static str,
    starts: &'static str,
    ends: &'static str,
}

const ATLAS: FormatCase = FormatCase {
    pay: "rtpv3cpay",
    depay: "rtpv3cdepay",
    sets: &nal::ATLAS_SETS,
    a: "48 01",
    b: "2E 01",
    aggregation: "70",
    fragment: "72",
    starts: "97",
    ends: "57",
};
const DRAFT_00: FormatCase = FormatCase {
    pay: "rtpv3cpay spec=draft-00",
    fragment: "74",
    ..ATLAS
};
const BASEMESH: FormatCase = FormatCase {
    pay: "rtpbmeshpay",
    depay: "rtpbmeshdepay",
    sets: &[nal::BASEMESH_SET],
    a: "3C 01",
    b: "28 01",
    aggregation: "5A",
    fragment: "5C",
    starts: "94",
    ends: "54",
};
const DISPLACEMENT: FormatCase = FormatCase {
    pay: "rtpvdmcdpay",
    depay: "rtpvdmcddepay",
    sets: &[nal::DISPLACEMENT_SET],
    aggregation: "5E",
    fragment: "7E",
    ..BASEMESH
};

impl FormatCase {
    fn bytes(&self, text: &str, body: &str) -> Vec<u8> {
        // The tile or submesh id follows a one-bit flag and the frame parameter set id. An atlas
        // tile header has one more bit before the id.
        let start = if self.depay == ATLAS.depay {
            "BB CC"
        } else {
            "B7 CC"
        };
        let text = text
            .replace("<a>", self.a)
            .replace("<b>", self.b)
            .replace("<ap>", self.aggregation)
            .replace("<fu>", self.fragment);
        hex(&text
            .replace("<s>", self.starts)
            .replace("<e>", self.ends)
            .replace("<id>", start)
            .replace("<body>", body))
    }

    /// Payloads `units` as one access unit, and asserts that the payloads equal `expected` and
    /// depayload to the input. Five other NAL units are sent first, so the first decoding order
    /// number (DON) of `units` is 5.
    #[track_caller]
    fn check(&self, settings: &str, units: &[&str], expected: &[&str]) {
        let body = "11".repeat(20);
        let filler = if self.depay == ATLAS.depay {
            "54 01"
        } else {
            "46 01"
        };
        let setup: Vec<&str> = self
            .sets
            .iter()
            .copied()
            .chain([filler; 5])
            .take(5)
            .collect();
        let units: Vec<_> = units.iter().map(|unit| self.bytes(unit, &body)).collect();
        let input = [of_hex(&setup), nal::access_unit(&units)];
        let mut payloader = ElementHarness::new(&format!("{} {settings}", self.pay), "");
        let packets = payloader.pay(&frames(&input));
        let own: Vec<_> = packets
            .iter()
            .filter(|packet| packet.timestamp == 3600)
            .cloned()
            .collect();
        let expected: Vec<_> = expected
            .iter()
            .map(|payload| self.bytes(payload, &body))
            .collect();
        assert_eq!(payloads(&own), expected, "{} {settings}", self.pay);
        assert_eq!(
            markers(&own).iter().position(|&marker| marker),
            Some(own.len() - 1)
        );
        assert_eq!(
            each_bytes(&ElementHarness::with_caps(self.depay, payloader.caps()).depay(&packets)),
            input
        );
    }
}

const FORMATS: [FormatCase; 4] = [ATLAS, DRAFT_00, BASEMESH, DISPLACEMENT];
const BOTH: [&str; 2] = ["<a> AA", "<b> <id>"];

#[test]
fn single_unit_packets() {
    for table in FORMATS {
        table.check("", &BOTH, &["<a> AA", "<b> <id>"]);
        table.check("max-don-diff=1", &BOTH, &["<a> 0005 AA", "<b> 0006 <id>"]);
        table.check("id-pres=1", &BOTH, &["<a> AA", "<b> 0007 <id>"]);
        table.check("id-pres=2", &BOTH, &["<a> AA", "<b> <id>"]);
        table.check(
            "max-don-diff=1 id-pres=1",
            &BOTH,
            &["<a> 0005 AA", "<b> 0006 0007 <id>"],
        );
        table.check("aggregate-mode=zero-latency", &BOTH[1..], &["<b> <id>"]);
    }
}

#[test]
fn aggregation_packets() {
    for table in FORMATS {
        let check = |settings: &str, expected| {
            table.check(
                &format!("aggregate-mode=zero-latency {settings}"),
                &BOTH,
                &[expected],
            )
        };
        check("", "<ap> 01  0003 <a> AA  0004 <b> <id>");
        check(
            "max-don-diff=1",
            "<ap> 01  0005 0003 <a> AA  00 0004 <b> <id>",
        );
        check("id-pres=1", "<ap> 01 0007  0003 <a> AA  0004 <b> <id>");
        check("id-pres=2", "<ap> 01  0003 <a> AA  0007 0004 <b> <id>");
        check(
            "max-don-diff=1 id-pres=1",
            "<ap> 01 0007  0005 0003 <a> AA  00 0004 <b> <id>",
        );
        check(
            "max-don-diff=1 id-pres=2",
            "<ap> 01  0005 0003 <a> AA  00 0007 0004 <b> <id>",
        );
        table.check(
            "aggregate-mode=zero-latency id-pres=1",
            &["<a> AA", "<a>"],
            &["<ap> 01 0000  0003 <a> AA  0002 <a>"],
        );
    }
}

#[test]
fn fragmentation_units() {
    let ones = |count| "11".repeat(count);
    for table in FORMATS {
        // Each payload holds up to 16 bytes, and the NAL unit has 22 bytes after its header.
        for (settings, fields, first) in [
            ("", "", 11),
            ("id-pres=2", "", 11),
            ("max-don-diff=1", "0005", 9),
            ("id-pres=1", "0007", 9),
            ("max-don-diff=1 id-pres=1", "0005 0007", 7),
        ] {
            let expected = [
                format!("<fu> 01 <s> {fields} <id> {}", ones(first)),
                format!("<fu> 01 <e> {}", ones(20 - first)),
            ];
            table.check(
                &format!("mtu=28 {settings}"),
                &["<b> <id> <body>"],
                &[&expected[0], &expected[1]],
            );
        }
    }
    let expected = [
        format!("7201 A4 {}", ones(13)),
        format!("7201 24 {}", ones(13)),
        format!("7201 64 {}", ones(14 - 1)),
    ];
    ATLAS.check(
        "mtu=28 id-pres=1",
        &[&format!("4801 {}", ones(39))],
        &[&expected[0], &expected[1], &expected[2]],
    );
}

#[test]
fn the_shortest_fragments_are_received() {
    for (first, fields) in [("72", ""), ("74", ""), ("74", "tx-mode=SRST")] {
        let packets = numbered([
            Packet::new(0, false, &format!("{first} 01 97 BB")),
            Packet::new(0, true, &format!("{first} 01 57 CC")),
        ]);
        assert_eq!(
            each_bytes(&ElementHarness::new("rtpv3cdepay", fields).depay(&packets)),
            [of_hex(&["2E 01 BB CC"])]
        );
    }
    // A figure in the V-DMC draft shows type 46 for a displacement fragmentation unit, so the
    // depayloader accepts that type too.
    let packets = numbered([
        Packet::new(0, false, "5C 01 94 BB"),
        Packet::new(0, true, "5C 01 54 CC"),
    ]);
    assert_eq!(
        each_bytes(&depay("rtpvdmcddepay", &packets)),
        [of_hex(&["28 01 BB CC"])]
    );
}

#[test]
fn an_aggregation_header_has_any_f_bit_and_the_lowest_layer_and_temporal_id() {
    let packets = pay(
        "rtpv3cpay aggregate-mode=zero-latency",
        &frames(&[of_hex(&["49 0B AA", "82 14 BB"])]),
    );
    assert_eq!(
        payloads(&packets),
        [hex("F0 13  0003 49 0B AA  0003 82 14 BB")]
    );
}

#[test]
fn with_one_id_per_packet_tiles_are_not_mixed() {
    let input = nal::component("mesh.v3c", "basemesh_0");
    let packets = pay(
        "rtpbmeshpay aggregate-mode=zero-latency id-pres=1",
        &input[1..2],
    );
    assert_eq!(packets.len(), 1, "without its parameter sets every id is 0");
    let packets = pay(
        "rtpbmeshpay aggregate-mode=zero-latency id-pres=1",
        &input[..2],
    );
    let second = packets.iter().filter(|packet| packet.timestamp > 0);
    assert_eq!(
        second
            .map(|packet| be(&packet.payload[2..4]))
            .collect::<Vec<_>>(),
        [82, 66, 84]
    );
}

#[test]
fn with_an_id_per_unit_aggregation_stays_below_15360_bytes() {
    let random = &mut Random(1);
    let input = frames(&[nal::access_unit(&[
        nal::unit(1, 15_360, random),
        nal::unit(1, 10, random),
    ])]);
    assert_eq!(
        pay("rtpbmeshpay aggregate-mode=zero-latency mtu=60000", &input).len(),
        1
    );
    assert_eq!(
        pay(
            "rtpbmeshpay aggregate-mode=zero-latency mtu=60000 id-pres=2",
            &input
        )
        .len(),
        2
    );
}

#[test]
fn multi_time_packets() {
    let setup = of_hex(&[
        nal::ATLAS_SETS[0],
        nal::ATLAS_SETS[1],
        "5401",
        "5401",
        "5401",
    ]);
    let mut input = frames(&[setup, of_hex(&["4801 AA"]), of_hex(&["2E01 BBCC"])]);
    for buffer in &mut input[1..] {
        *buffer = timed(bytes_of(buffer), buffer.pts().unwrap() + ClockTime::SECOND);
    }
    for (settings, expected) in [
        ("", "7201  0000 0003 4801AA  0E10 0004 2E01BBCC"),
        (
            "max-don-diff=1",
            "7201 0004  0000 00 0003 4801AA  0E10 01 0004 2E01BBCC",
        ),
        (
            "id-pres=1",
            "7201 0007  0000 0003 4801AA  0E10 0004 2E01BBCC",
        ),
        (
            "id-pres=2",
            "7201  0000 0003 4801AA  0E10 0007 0004 2E01BBCC",
        ),
        (
            "max-don-diff=1 id-pres=1",
            "7201 0004 0007  0000 00 0003 4801AA  0E10 01 0004 2E01BBCC",
        ),
        (
            "max-don-diff=1 id-pres=2",
            "7201 0004  0000 00 0003 4801AA  0E10 01 0007 0004 2E01BBCC",
        ),
    ] {
        let mut payloader = ElementHarness::new(
            &format!("rtpv3cpay spec=draft-00 aggregate-mode=max {settings}"),
            "",
        );
        let packets = payloader.pay(&input);
        assert_eq!(
            packets[1..],
            [Packet {
                seq: 1,
                ssrc: packets[1].ssrc,
                ..Packet::new(93_600, true, expected)
            }]
        );
        let out = ElementHarness::with_caps("rtpv3cdepay", payloader.caps()).depay(&packets);
        assert_eq!(
            (each_bytes(&out), milliseconds(&out)),
            (each_bytes(&input), vec![0, 1040, 1080])
        );
    }
}

#[test]
fn multi_time_offsets_agree_with_the_timestamps_in_any_segment() {
    let random = &mut Random(1);
    let input: Vec<_> = (0..60u64)
        .map(|index| {
            timed(
                nal::access_unit(&[0; 3].map(|_| nal::unit(36, 40, random))),
                ClockTime::from_nseconds(index * 41_708_333),
            )
        })
        .collect();
    for (base, rate) in [(5000, 1.0), (0, 2.0)] {
        let mut segment = gst::FormattedSegment::<ClockTime>::new();
        segment.set_base(ClockTime::from_nseconds(base));
        segment.set_rate(rate);
        let mut rig = ElementHarness::new("rtpv3cpay spec=draft-00 aggregate-mode=max mtu=220", "");
        rig.harness.push_event(gst::event::Segment::new(&segment));
        let packets = rig.pay(&input);
        assert!(
            each_bytes(&ElementHarness::with_caps("rtpv3cdepay", rig.caps()).depay(&packets))
                == each_bytes(&input)
        );
    }
}

#[test]
fn the_header_rules_hold_for_multi_time_and_mesh_packets() {
    let input = frames(&[of_hex(&["49 0B AA"]), of_hex(&["82 14 BB"])]);
    assert_eq!(
        pay("rtpv3cpay spec=draft-00 aggregate-mode=max", &input)[0].payload[..2],
        hex("F2 13")
    );
    for (name, encoding, header) in [
        ("rtpbmeshpay", "BMESH", "DA 13"),
        ("rtpvdmcdpay", "VDMCD", "DE 13"),
        ("rtpv3cpay", "V3C", "F0 13"),
    ] {
        let mut rig = ElementHarness::new(&format!("{name} aggregate-mode=zero-latency"), "");
        let packets = rig.pay(&frames(&[of_hex(&["49 0B AA", "7E 01 00", "82 14 BB"])]));
        assert_eq!(
            payloads(&packets),
            [hex(&format!("{header}  0003 49 0B AA  0003 82 14 BB"))]
        );
        assert_eq!(
            ["media", "encoding-name"].map(|field| rig.field(field).unwrap()),
            ["application", encoding]
        );
        assert_message_contains(&rig.messages().warnings, &["forbidden bit"]);
    }
}

#[test]
fn a_multi_time_packet_is_held_for_max_ptime_at_most() {
    let input = frames(&vec![of_hex(&["4801 AA"]); 7]);
    let mut rig = ElementHarness::new(
        "rtpv3cpay spec=draft-00 aggregate-mode=max max-ptime=80000000",
        "",
    );
    let packets: Vec<_> = rig.push(input).iter().map(Packet::of).collect();
    assert_eq!(
        packets
            .iter()
            .map(|packet| (packet.timestamp, packet.payload.len()))
            .collect::<Vec<_>>(),
        [(0, 23), (10_800, 23)]
    );
    assert_eq!(rig.latency(), ClockTime::from_mseconds(80));
    assert_eq!(Packet::of(&rig.wait()).timestamp, 21_600);
}

#[test]
fn tile_subsets_share_one_don_sequence_and_each_sets_its_own_marker() {
    let input = nal::component("four-tiles.v3c", "atlas_0");
    let all = nal::all_units(&input);
    for (ids, tiles) in [("0,2", &[0, 2][..]), ("1", &[1])] {
        let mut payloader =
            ElementHarness::new(&format!("rtpv3cpay ids={ids} max-don-diff=3 id-pres=1"), "");
        let packets = payloader.pay(&input);
        assert_eq!(payloader.field("sprop-v3c-tile-id").unwrap(), ids);
        assert!(
            packets
                .chunk_by(|a, b| a.timestamp == b.timestamp)
                .all(|frame| markers(frame).iter().position(|&m| m) == Some(frame.len() - 1))
        );

        let out = ElementHarness::with_caps("rtpv3cdepay", payloader.caps()).depay(&packets);
        assert_eq!(flagged(&out, BufferFlags::CORRUPTED), [false; 6]);
        for frame in &out {
            let numbered: Vec<_> = nal::labels(frame, "dons")
                .iter()
                .map(|&don| all[don as usize].clone())
                .collect();
            assert_eq!(nal::units(frame), numbered);
            assert_eq!(
                nal::labels(frame, "ids")
                    .into_iter()
                    .filter(|&id| id >= 0)
                    .collect::<Vec<_>>(),
                tiles
            );
        }
        let without_id = |units: Vec<Vec<u8>>| {
            units
                .into_iter()
                .filter(|unit| nal::kind(unit) > 35)
                .collect::<Vec<_>>()
        };
        assert_eq!(without_id(nal::all_units(&out)), without_id(all.clone()));
    }
}

#[test]
fn temporal_layers_are_chosen() {
    let input = frames(&[
        of_hex(&["4801 00"]),
        of_hex(&["0202 01"]),
        of_hex(&["0203 02"]),
        of_hex(&["0202 03"]),
    ]);
    let packets = pay(
        "rtpv3cpay min-temporal-id=1 max-temporal-id=1 max-don-diff=2",
        &input,
    );
    assert_eq!(
        payloads(&packets),
        ["0202 0001 01", "0202 0003 03"].map(hex)
    );
}

#[test]
fn parameter_sets_are_repeated_at_random_access_points() {
    let [asps, afps] = nal::ATLAS_SETS;
    let mut input = vec![of_hex(&["4C01 00", "2E01 BBCC"]); 60];
    input[0] = of_hex(&[asps, afps, "2E01 BBCC"]);
    input[25] = of_hex(&["0201 7700"]);
    let with_sets = |settings: &str| {
        let out = depay(
            "rtpv3cdepay",
            &pay(&format!("rtpv3cpay {settings}"), &frames(&input)),
        );
        (1..60)
            .filter(|&index| nal::kinds(&out[index]) == [38, 36, 37, 23])
            .collect::<Vec<_>>()
    };
    assert_eq!(with_sets(""), [0; 0]);
    assert_eq!(with_sets("config-interval=1"), [26, 51]);
    assert_eq!(with_sets("config-interval=-1").len(), 58);

    let mut rig = ElementHarness::new("rtpv3cpay", "");
    rig.push(frames(&input[..1]));
    assert!(
        rig.harness.push_upstream_event(
            gst_video::UpstreamForceKeyUnitEvent::builder()
                .all_headers(true)
                .build()
        )
    );
    assert!(
        std::iter::from_fn(|| rig.harness.try_pull_upstream_event())
            .any(|event| gst_video::ForceKeyUnitEvent::is(&event))
    );
    assert_eq!(rig.pay(&frames(&input)[1..3]).len(), 4 + 2);
}

#[test]
fn units_that_cannot_be_sent_are_dropped_with_a_warning() {
    let mut rig = ElementHarness::new("rtpv3cpay", "");
    let mut truncated = of_hex(&["4801 AA"]);
    truncated.pop();
    let packets = rig.pay(&frames(&[
        of_hex(&["7001 00", "4801 AA", "0200 00"]),
        truncated,
    ]));
    assert_eq!(
        (payloads(&packets), markers(&packets)),
        (vec![hex("4801 AA")], vec![true])
    );
    for words in ["reserved", "temporal_id", "truncated"] {
        assert_message_contains(&rig.messages().warnings, &[words]);
    }
}

#[test]
fn a_unit_with_an_unreadable_header_is_sent_with_id_zero() {
    let mut rig = ElementHarness::new("rtpbmeshpay id-pres=1", "");
    assert_eq!(
        payloads(&rig.pay(&frames(&[of_hex(&["3E01 00", "2801 B7CC"])]))),
        ["3E01 00", "2801 0000 B7CC"].map(hex)
    );
    assert_message_contains(&rig.messages().warnings, &["Ids cannot be read"]);
}

#[test]
fn default_settings_send_only_packet_types_that_uvgrtp_supports() {
    let packets = pay(
        "rtpv3cpay mtu=150",
        &nal::component("point-cloud.v3c", "atlas_0"),
    );
    assert!(
        packets
            .iter()
            .all(|packet| nal::kind(&packet.payload) < 56 || nal::kind(&packet.payload) == 57)
    );
    let Some(capture) = corpus("v3c/uvgrtp/uvgrtp_atlas_mtu150.rtp") else {
        return;
    };
    let theirs = packet::capture(&std::fs::read(capture).unwrap());
    let mtu = theirs
        .iter()
        .map(|packet| packet.bytes().len())
        .max()
        .unwrap();
    assert_eq!(
        payloads(&pay(
            &format!("rtpv3cpay mtu={mtu}"),
            &nal::component("point-cloud.v3c", "atlas_0")
        )),
        payloads(&theirs)
    );
}
