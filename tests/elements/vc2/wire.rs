// SPDX-License-Identifier: MPL-2.0

//! Compares VC-2 packets with expected bytes derived from RFC 8450.

use rtppro_test_support::packet::{markers, payloads};
use rtppro_test_support::vc2::*;
use rtppro_test_support::*;

fn codes(packets: &[Packet]) -> Vec<u8> {
    packets.iter().map(|packet| packet.payload[3]).collect()
}

fn timestamps(packets: &[Packet]) -> Vec<u32> {
    packets.iter().map(|packet| packet.timestamp).collect()
}

#[test]
fn a_picture_is_sent_as_transform_parameters_and_whole_slices() {
    let slices = slices(10, &mut Random(1));
    let frame = [
        unit(0, &hex(HEADER_2)),
        picture(0x0102_0304, &slices),
        unit(0x10, &[]),
    ]
    .concat();
    // With an MTU of 101, each packet holds up to 69 bytes of slices.
    let packets = pay(
        "rtpvc2hqpay mtu=101 seqnum-offset=65534 timestamp-offset=0",
        &frames(std::slice::from_ref(&frame)),
    );
    let expected = [
        hex(&format!("0000 00 00 {HEADER_2}")),
        hex("0000 00 EC 01020304 0000 0001 0003 0000 2C6390"),
        [
            hex("0001 00 EC 01020304 0000 0001 003C 0006 0000 0000"),
            slices[..6].concat(),
        ]
        .concat(),
        [
            hex("0001 00 EC 01020304 0000 0001 003C 0006 0002 0001"),
            slices[6..12].concat(),
        ]
        .concat(),
        [
            hex("0001 00 EC 01020304 0000 0001 0028 0004 0000 0003"),
            slices[12..].concat(),
        ]
        .concat(),
        hex("0001 00 10"),
    ];
    assert_eq!(payloads(&packets), expected);
    assert_eq!(
        packets.iter().map(|packet| packet.seq).collect::<Vec<_>>(),
        [65534, 65535, 0, 1, 2, 3]
    );
    assert_eq!(markers(&packets), [false, false, false, false, true, false]);

    let out = depay("rtpvc2hqdepay", &packets);
    let expected = [
        hex(&format!("42424344 00 00000018 00000000 {HEADER_2}")),
        hex("42424344 E8 000000B4 00000018 01020304 2C6390"),
        slices.concat(),
        hex("42424344 10 00000000 000000B4"),
    ];
    assert_eq!(each_bytes(&out), [expected.concat()]);
}

#[test]
fn fields_in_one_buffer_get_separate_timestamps_and_the_i_and_f_bits() {
    let fields = stream(HEADER_FIELDS, 2, 10);
    let frame = [
        &fields[0][..],
        &unit(0x10, &[]),
        &fields[1],
        &unit(0x10, &[]),
    ]
    .concat();
    let packets = pay("rtpvc2hqpay", &frames(&[frame]));
    assert_eq!(
        codes(&packets),
        [0x00, 0xec, 0xec, 0x10, 0x00, 0xec, 0xec, 0x10]
    );
    assert_eq!(
        packets
            .iter()
            .map(|packet| packet.payload[2])
            .collect::<Vec<_>>(),
        [0, 2, 2, 0, 0, 3, 3, 0]
    );
    assert_eq!(timestamps(&packets), [0, 0, 0, 0, 1800, 1800, 1800, 1800]);
    assert_eq!(
        markers(&packets),
        [false, false, true, false, false, false, true, false]
    );
}

#[test]
fn an_end_of_sequence_has_the_time_of_the_picture_before() {
    let mut buffers = stream(HEADER_2, 2, 10);
    buffers[1].splice(..0, unit(0x10, &[]));
    assert_eq!(
        timestamps(&pay("rtpvc2hqpay", &frames(&buffers))),
        [0, 0, 0, 0, 3600, 3600, 3600]
    );
}

#[test]
fn auxiliary_data_spans_packets_and_padding_has_no_data() {
    let data = Random(1).bytes(100);
    let picture = picture(0, &slices(4, &mut Random(1)));
    let frame = frames(&[[
        unit(0, &hex(HEADER_2)),
        unit(0x20, &data),
        unit(0x20, &[]),
        unit(0x30, &[7; 300]),
        picture,
    ]
    .concat()]);
    let packets = pay("rtpvc2hqpay mtu=60", &frame);
    let expected = [
        [&hex("0000 80 20 00000028"), &data[..40]].concat(),
        [&hex("0000 00 20 00000028"), &data[40..80]].concat(),
        [&hex("0000 40 20 00000014"), &data[80..]].concat(),
        hex("0000 C0 20 00000000"),
        hex("0000 C0 30 0000012C"),
    ];
    assert_eq!(payloads(&packets[1..6]), expected);
    let out = read(&joined(&depay("rtpvc2hqdepay", &packets)));
    assert_eq!(
        (out.codes, out.auxiliary),
        (vec![0x00, 0x20, 0x20, 0x30, 0xe8, 0x10], vec![data, vec![]])
    );

    for lost in 1..4 {
        let rest: Vec<_> = packets
            .iter()
            .filter(|packet| packet.seq != lost)
            .cloned()
            .collect();
        let out = read(&joined(&depay("rtpvc2hqdepay", &rest)));
        assert_eq!((out.pictures.len(), out.auxiliary), (1, vec![vec![]]));
    }
    assert_eq!(
        codes(&pay("rtpvc2hqpay aux-data=false", &frame)),
        [0x00, 0xec, 0xec]
    );
}

#[test]
fn fragments_are_split_between_slices_and_depayloaded_as_fragments() {
    let slices = slices(10, &mut Random(1));
    let fragment = |start: &str, data: Vec<u8>| unit(0xec, &[hex(start), data].concat());
    let frame = [
        unit(0, &hex(HEADER_3)),
        fragment("00000007 0000 0000", hex(PARAMETERS_3)),
        fragment("00000007 0000 000A 0000 0000", slices[..10].concat()),
        fragment("00000007 0000 0006 0002 0002", slices[10..].concat()),
    ];
    let mut rig = ElementHarness::new("rtpvc2hqpay mtu=101", "");
    let packets = rig.pay(&frames(&[frame.concat()]));
    let starts: Vec<_> = packets[2..]
        .iter()
        .map(|packet| packet.payload[12..20].to_vec())
        .collect();
    assert_eq!(
        starts,
        [
            "003C 0006 0000 0000",
            "0028 0004 0002 0001",
            "003C 0006 0002 0002"
        ]
        .map(hex)
    );
    assert_eq!(
        ["profile", "version", "level"].map(|name| rig.field(name).unwrap()),
        ["HQ", "3", "0"]
    );

    let out = joined(&depay("rtpvc2hqdepay", &packets));
    assert_eq!(
        out[24..][..24],
        hex("42424344 EC 00000018 00000018 00000007 0003 0000 2C18E4")
    );
    assert_eq!(
        out[48..][..25],
        hex("42424344 EC 00000055 00000018 00000007 003C 0006 0000 0000")
    );
    assert_eq!(read(&out).pictures[0].slices, slices);
}

#[test]
fn a_version_2_stream_announces_no_version() {
    let mut rig = ElementHarness::new("rtpvc2hqpay", "");
    rig.pay(&frames(&stream(HEADER_2, 1, 10)));
    assert_eq!(
        (
            rig.field("encoding-name").unwrap().as_str(),
            rig.field("version")
        ),
        ("VC2", None)
    );
}

#[test]
fn the_header_is_repeated_for_late_receivers() {
    let mut buffers = stream(HEADER_2, 60, 4);
    for buffer in &mut buffers[1..] {
        drop(buffer.drain(..24));
    }
    let header_times = |settings: &str| {
        let mut packets = pay(&format!("rtpvc2hqpay {settings}"), &frames(&buffers));
        packets.retain(|packet| packet.payload[3] == 0);
        timestamps(&packets)
    };
    assert_eq!(header_times(""), [0, 90_000, 180_000]);
    assert_eq!(header_times("config-interval=0"), [0]);
    assert_eq!(header_times("config-interval=-1").len(), 60);

    let packets = pay("rtpvc2hqpay", &frames(&buffers));
    let late = read(&joined(&depay("rtpvc2hqdepay", &packets[6..])));
    assert_eq!(late.pictures, read(&buffers.concat()).pictures[25..]);

    let mut rig = ElementHarness::new("rtpvc2hqpay", "");
    rig.push(frames(&buffers[..1]));
    rig.harness
        .push_upstream_event(gst_video::UpstreamForceKeyUnitEvent::builder().build());
    assert_eq!(
        codes(&rig.pay(&frames(&buffers)[1..3])),
        [0x00, 0xec, 0xec, 0xec, 0xec]
    );
}

#[test]
fn an_oversized_slice_is_sent_with_one_warning_or_refused() {
    let buffers = stream(HEADER_2, 2, 100);
    let mut rig = ElementHarness::new("rtpvc2hqpay mtu=100", "");
    let packets = rig.pay(&frames(&buffers));
    assert_eq!(packets[2].bytes().len(), 132);
    assert_eq!(rig.messages().warnings.len(), 1);
    assert_message_contains(&rig.messages().warnings, &["slice of 100 bytes", "MTU"]);
    assert_eq!(
        read(&joined(&depay("rtpvc2hqdepay", &packets))).pictures,
        read(&buffers.concat()).pictures
    );

    let mut rig = ElementHarness::new("rtpvc2hqpay mtu=100 oversized-slices=error", "");
    assert!(
        rig.pay(&frames(&buffers))
            .iter()
            .all(|packet| packet.bytes().len() <= 100)
    );
    assert_message_contains(
        &rig.messages().errors,
        &["slice of 100 bytes", "smaller slices"],
    );
}

#[test]
fn an_mtu_too_small_for_a_header_is_an_error() {
    let mut rig = ElementHarness::new("rtpvc2hqpay mtu=30", "");
    assert_eq!(rig.pay(&frames(&stream(HEADER_2, 1, 4))), []);
    assert_message_contains(&rig.messages().errors, &["MTU is too small", "at least 36"]);

    // A transform depth of 4 and a quantisation matrix of 13 values of 15 bits each make the
    // transform parameters 28 bytes long.
    let bits =
        format!("001 00011 001 001 1 001 1 {}", "000000000000001".repeat(13)).replace(' ', "");
    let parameters: Vec<u8> = bits
        .as_bytes()
        .chunks(8)
        .map(|byte| (0..8).fold(0, |n, at| n << 1 | byte.get(at).map_or(0, |bit| bit & 1)))
        .collect();
    let frame = [
        unit(0, &hex(HEADER_2)),
        unit(0xe8, &[vec![0; 4], parameters.clone(), vec![0; 4]].concat()),
    ]
    .concat();
    let mut rig = ElementHarness::new("rtpvc2hqpay mtu=50", "");
    rig.pay(&frames(&[frame]));
    assert_message_contains(
        &rig.messages().errors,
        &[
            "transform parameters",
            &format!("at least {}", 28 + parameters.len()),
        ],
    );
}

#[test]
fn a_value_that_exceeds_16_bits_is_an_error_and_padding_is_restored_as_zeros() {
    for (prefix, words) in [
        (65_536, "prefix length is 65536"),
        (65_535, "what UDP can carry"),
    ] {
        let picture = [
            vec![0; 4],
            parameters_of(1, 1, prefix),
            vec![0; prefix as usize + 4],
        ]
        .concat();
        let mut rig = ElementHarness::new("rtpvc2hqpay", "");
        rig.pay(&frames(&[
            [unit(0, &hex(HEADER_2)), unit(0xe8, &picture)].concat()
        ]));
        assert_message_contains(&rig.messages().errors, &[words]);
    }
    let frame = [
        unit(0, &hex(HEADER_2)),
        unit(0x30, &[7; 5]),
        picture(0, &slices(4, &mut Random(1))),
    ]
    .concat();
    assert_eq!(
        joined(&depay(
            "rtpvc2hqdepay",
            &pay("rtpvc2hqpay", &frames(&[frame]))
        ))[24..42],
        hex("42424344 30 00000012 00000018 0000000000")
    );
}

#[test]
fn the_low_delay_profile_is_refused() {
    // The sequence header signals version 1, profile 0 (low delay), level 0, and base video format
    // 10 with no overrides.
    let stream = [unit(0, &hex("3C 5C 01")), unit(0xc8, &[0; 20])].concat();
    let mut rig = ElementHarness::new("rtpvc2hqpay", "");
    rig.pay(&frames(std::slice::from_ref(&stream)));
    assert_message_contains(&rig.messages().errors, &["low-delay"]);
    let scratch = data::Scratch::new();
    assert_message_contains(
        &run(&format!(
            "filesrc location={} ! vc2parse",
            scratch.write("in.vc2", stream)
        ))
        .messages
        .errors,
        &["low-delay"],
    );
    assert_message_contains(
        &ElementHarness::new("rtpvc2hqdepay", "profile=LD")
            .messages()
            .errors,
        &["profile", "HQ"],
    );
}

#[test]
fn a_clock_rate_other_than_90_khz_is_accepted() {
    let caps = "application/x-rtp,media=video,clock-rate=180000,encoding-name=VC2";
    let packets = pay("rtpvc2hqpay", &frames(&stream(HEADER_2, 2, 10)));
    assert_eq!(
        milliseconds(
            &ElementHarness::with_caps("rtpvc2hqdepay", caps.parse().unwrap()).depay(&packets)[..2]
        ),
        [0, 20]
    );
}

#[test]
fn a_frame_waits_only_briefly_for_the_end_of_its_sequence() {
    let packets = pay("rtpvc2hqpay", &frames(&stream(HEADER_2, 2, 10)));
    let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
    assert_eq!(rig.feed(&packets[..3]).len(), 0);
    assert_eq!(read(&bytes_of(&rig.wait())).codes, [0x00, 0xe8]);
    assert_eq!(rig.feed(&packets[3..]).len(), 1);
}
