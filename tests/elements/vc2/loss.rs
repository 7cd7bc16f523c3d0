// SPDX-License-Identifier: MPL-2.0

//! Tests of VC-2 depayloading under packet loss. FFmpeg and the BBC's VC-2 validator check that
//! concealed pictures decode.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::packet::capture;
use rtppro_test_support::tools::{Ffmpeg, Validator};
use rtppro_test_support::vc2::*;
use rtppro_test_support::*;

const CONCEAL: &str = "rtpvc2hqdepay on-loss=conceal";

fn without(packets: &[Packet], lost: &[usize]) -> Vec<Packet> {
    let kept = packets
        .iter()
        .enumerate()
        .filter(|(index, _)| !lost.contains(index));
    kept.map(|(_, packet)| packet.clone()).collect()
}

/// Returns `count` pictures and their RTP packets. Each picture takes six packets: the sequence
/// header, the transform parameters and four rows of slices.
fn sent(header: &str, count: u32) -> (Vec<Picture>, Vec<Packet>) {
    let buffers = stream(header, count, 10);
    (
        read(&buffers.concat()).pictures,
        pay("rtpvc2hqpay mtu=72", &frames(&buffers)),
    )
}

#[test]
fn by_default_a_damaged_picture_is_dropped_and_the_stream_stays_valid() {
    let (pictures, packets) = sent(HEADER_2, 3);
    for lost in 7..12 {
        let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
        let out = rig.depay(&without(&packets, &[lost]));
        let received = read(&joined(&out));
        assert_eq!(
            received.pictures,
            [pictures[0].clone(), pictures[2].clone()]
        );
        // Picture numbers must be consecutive within a sequence, so the depayloader ends the
        // sequence at the dropped picture and starts a new one.
        assert_eq!(
            (received.codes, received.offsets_are_right),
            (vec![0x00, 0xe8, 0x10, 0x00, 0xe8, 0x10], true)
        );
        assert_eq!(flagged(&out[..2], BufferFlags::DISCONT), [true, true]);
        assert_eq!(
            ["frames-out", "frames-dropped", "packets-lost"].map(|name| rig.stat(name)),
            [2, 1, 1]
        );
    }
}

#[test]
fn lost_slices_are_copied_from_the_previous_picture() {
    let (pictures, packets) = sent(HEADER_2, 3);
    for row in 0..4 {
        for output in ["pictures", "fragments"] {
            let mut rig = ElementHarness::new(&format!("{CONCEAL} output={output}"), "");
            let out = rig.depay(&without(&packets, &[8 + row]));
            let mut expected = pictures[1].slices.clone();
            expected[4 * row..][..4].clone_from_slice(&pictures[0].slices[4 * row..][..4]);
            assert_eq!(read(&joined(&out)).pictures[1].slices, expected);
            assert_eq!(
                flagged(&out[..3], BufferFlags::CORRUPTED),
                [false, true, false]
            );
            assert_eq!(rig.stat("frames-concealed"), 1);
        }
    }
}

#[test]
fn a_field_is_concealed_from_one_of_its_parity_or_dropped_with_its_partner() {
    let (pictures, packets) = sent(HEADER_FIELDS, 6);
    for field in [2, 3] {
        let damaged = without(&packets, &[6 * field + 2]);
        assert_eq!(
            read(&joined(&depay(CONCEAL, &damaged))).pictures[field].slices[..4],
            pictures[field - 2].slices[..4]
        );
        let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
        assert_eq!(
            read(&joined(&rig.depay(&damaged))).pictures,
            [&pictures[..2], &pictures[4..]].concat()
        );
        assert_eq!(rig.stat("frames-dropped"), 1);
    }
    assert_eq!(
        read(&joined(&depay(CONCEAL, &packets[6..]))).pictures,
        pictures[2..]
    );
}

#[test]
fn lost_parameters_are_assumed_or_taken_from_a_repeat() {
    let (pictures, mut packets) = sent(HEADER_2, 2);
    let out = depay(CONCEAL, &without(&packets, &[7]));
    assert_eq!(
        (
            read(&joined(&out)).pictures,
            flagged(&out[..2], BufferFlags::CORRUPTED)
        ),
        (pictures.clone(), vec![false, true])
    );

    packets.insert(10, packets[7].clone());
    packets.insert(4, packets[1].clone());
    let out = depay("rtpvc2hqdepay", &without(&numbered(packets), &[8]));
    assert_eq!(
        (
            read(&joined(&out)).pictures,
            flagged(&out[..2], BufferFlags::CORRUPTED)
        ),
        (pictures, vec![false; 2])
    );
}

#[test]
fn a_picture_whose_sequence_header_is_lost_is_dropped_or_flagged() {
    let random = &mut Random(1);
    let sequences = [0, 0].map(|number| {
        [
            unit(0, &hex(HEADER_2)),
            picture(number, &slices(10, random)),
            unit(0x10, &[]),
        ]
        .concat()
    });
    let packets = pay("rtpvc2hqpay", &frames(&sequences));
    for lost in [&[4][..], &[3, 4]] {
        let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
        assert_eq!(
            read(&joined(&rig.depay(&without(&packets, lost))))
                .pictures
                .len(),
            1
        );
        assert_message_contains(&rig.messages().warnings, &["sequence header"]);
        assert_eq!(
            flagged(
                &depay(CONCEAL, &without(&packets, lost)),
                BufferFlags::CORRUPTED
            )[..2],
            [false, true]
        );
    }
}

#[test]
fn loss_of_exactly_65536_packets_is_detected() {
    let (_, mut packets) = sent(HEADER_2, 3);
    for packet in &mut packets[12..] {
        packet.payload[1] = 1;
    }
    let mut rig = ElementHarness::new("rtpvc2hqdepay", "");
    assert_eq!(
        flagged(&rig.depay(&packets)[..3], BufferFlags::DISCONT),
        [true, false, true]
    );
    assert_eq!(rig.stat("packets-lost"), 65536);
}

#[test]
fn after_a_gap_in_ffmpegs_packets_the_rest_of_the_picture_is_concealed() {
    let packets = capture(&sample("ffmpeg.rtp"));
    let pictures = read(&sample("progressive.vc2")).pictures;
    let damaged = without(&packets, &[packets.len() * 3 / 8]);
    assert_eq!(
        read(&joined(&depay("rtpvc2hqdepay", &damaged))).pictures,
        [&pictures[..1], &pictures[2..]].concat()
    );

    let out = depay(CONCEAL, &damaged);
    let slices = read(&joined(&out)).pictures.remove(1).slices;
    let fresh = slices
        .iter()
        .zip(&pictures[1].slices)
        .take_while(|(received, sent)| received == sent)
        .count();
    assert!((30..90).contains(&fresh) && slices[fresh..] == pictures[0].slices[fresh..]);
    assert_eq!(milliseconds(&out), [0, 40, 80, 120]);
}

#[test]
fn without_an_earlier_picture_lost_slices_are_grey_and_valid() {
    let Some(validator) = Validator::find() else {
        return;
    };
    let (_, packets) = sent(HEADER_2, 1);
    let pictures = validator.decode(
        &joined(&depay(CONCEAL, &without(&packets, &[3, 4, 5]))),
        "concealed",
    );
    assert_eq!(pictures[0][64 * 16..64 * 32], [128; 64 * 16]);
}

#[test]
fn the_validator_accepts_the_output_after_heavy_loss() {
    let Some(validator) = Validator::find() else {
        return;
    };
    for header in [HEADER_2, HEADER_FIELDS] {
        let (_, packets) = sent(header, 30);
        let random = &mut Random(6);
        let lost: Vec<_> = (0..packets.len())
            .filter(|_| random.below(100) < 8)
            .collect();
        for settings in [
            "on-loss=drop output=fragments",
            "on-loss=conceal",
            "on-loss=conceal output=fragments",
        ] {
            let out = joined(&depay(
                &format!("rtpvc2hqdepay {settings}"),
                &without(&packets, &lost),
            ));
            assert!(validator.decode(&out, settings).len() >= 6);
        }
    }
}

#[test]
fn ffmpeg_decodes_every_frame_under_random_loss() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let source = scratch.path("source.vc2");
    ffmpeg.run(&format!("-f lavfi -i testsrc2=s=320x192:r=25 -frames:v 200 -pix_fmt yuv422p -c:v vc2 -b:v 6M -f dirac {source}"));
    let pictures = read(&std::fs::read(&source).unwrap()).pictures;
    let packets = pay(
        "rtpvc2hqpay",
        &run(&format!("filesrc location={source} ! vc2parse"))
            .succeed()
            .out(),
    );
    for per_mille in [1, 10, 50] {
        let random = &mut Random(per_mille as u64);
        let arrived: Vec<_> = packets
            .iter()
            .filter(|_| random.below(1000) >= per_mille)
            .cloned()
            .collect();
        let out = depay(CONCEAL, &arrived);
        let received = read(&joined(&out)).pictures;
        assert!(received.len() >= 198 && flagged(&out, BufferFlags::CORRUPTED).contains(&true));
        assert_eq!(
            ffmpeg
                .frame_hashes(&format!(
                    "-f dirac -i {}",
                    scratch.write("out.vc2", joined(&out))
                ))
                .len(),
            received.len()
        );

        for payload in arrived
            .iter()
            .map(|packet| &packet.payload)
            .filter(|payload| payload[3] == 0xec && payload[14..16] != [0, 0])
        {
            let number = be(&payload[4..8]);
            let first = be(&payload[18..20]) * 10 + be(&payload[16..18]);
            let range = first..first + be(&payload[14..16]);
            let picture = received.iter().find(|picture| picture.number == number);
            assert!(picture.is_none_or(
                |picture| picture.slices[range.clone()] == pictures[number].slices[range]
            ));
        }
    }
}
