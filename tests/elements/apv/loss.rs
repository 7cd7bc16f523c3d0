// SPDX-License-Identifier: MPL-2.0

//! Tests of APV depayloading under packet loss. FFmpeg checks that concealed frames decode.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

const CONCEAL: &str = "rtpapvdepay on-loss=conceal";

/// Returns `packets` without those whose sequence number is in `lost`.
fn without(packets: &[Packet], lost: &[usize]) -> Vec<Packet> {
    packets
        .iter()
        .filter(|packet| !lost.contains(&packet.seq.into()))
        .cloned()
        .collect()
}

/// Returns three access units of three tiles each, and their RTP packets. In low-delay mode each
/// tile takes two packets.
fn three_frames_of_three_tiles(settings: &str) -> (Vec<Vec<u8>>, Vec<Packet>) {
    let units = apv::stream(3, &[120, 150, 150]);
    let packets = pay(&format!("rtpapvpay mtu=115 {settings}"), &frames(&units));
    (units, packets)
}

#[test]
fn by_default_only_complete_frames_are_output() {
    let (units, packets) = three_frames_of_three_tiles("mode=low-delay");
    for lost in 6..12 {
        let mut rig = ElementHarness::new("rtpapvdepay", "");
        let out = rig.depay(&without(&packets, &[lost]));
        assert_eq!(each_bytes(&out), [&units[0][..], &units[2]]);
        assert_eq!(flagged(&out, BufferFlags::DISCONT), [true, true]);
        assert_eq!(
            [
                "frames-out",
                "frames-dropped",
                "frames-concealed",
                "packets-lost"
            ]
            .map(|name| rig.stat(name)),
            [2, 1, 0, 1]
        );
    }
}

#[test]
fn a_lost_packet_affects_only_its_tile() {
    let (units, packets) = three_frames_of_three_tiles("mode=low-delay");
    for lost in 6..12 {
        let mut rig = ElementHarness::new(CONCEAL, "");
        let out = rig.depay(&without(&packets, &[lost]));
        let mut expected = apv::tiles(&units[1]);
        let tile = (lost - 6) / 2;
        expected[tile] = apv::tiles(&units[0]).remove(tile);
        assert_eq!(apv::tiles(&bytes_of(&out[1])), expected, "packet {lost}");
        assert_eq!(flagged(&out, BufferFlags::CORRUPTED), [false, true, false]);
        assert_eq!(
            (rig.stat("frames-out"), rig.stat("frames-concealed")),
            (3, 1)
        );
    }
}

#[test]
fn a_concealed_frame_is_pushed_when_its_last_tile_arrives() {
    for (mode, len) in [("low-delay", 6), ("simple", 5)] {
        let (_, packets) = three_frames_of_three_tiles(&format!("mode={mode}"));
        assert_eq!(
            ElementHarness::new(CONCEAL, "")
                .feed(&without(&packets[..2 * len], &[len + 2]))
                .len(),
            2
        );
    }
}

#[test]
fn simple_mode_finds_the_tiles_after_a_gap() {
    // The tiles occupy bytes 36..156, 156..306 and 306..456 of the access unit, and each packet
    // carries 100 bytes.
    let (units, packets) = three_frames_of_three_tiles("mode=simple");
    for (lost, stale) in [
        (0, &[0][..]),
        (1, &[0, 1]),
        (2, &[1]),
        (3, &[1, 2]),
        (4, &[2]),
    ] {
        let out = depay(CONCEAL, &without(&packets, &[5 + lost]));
        let expected: Vec<_> = (0..3)
            .map(|tile| apv::tiles(&units[usize::from(!stale.contains(&tile))]).remove(tile))
            .collect();
        assert_eq!(apv::tiles(&bytes_of(&out[1])), expected, "packet {lost}");
    }
}

#[test]
fn the_first_frame_is_concealed_only_if_its_header_or_a_repeat_arrives() {
    let (units, packets) = three_frames_of_three_tiles("mode=low-delay");
    assert_eq!(each_bytes(&depay(CONCEAL, &packets[1..])), units[1..]);

    let (units, packets) = three_frames_of_three_tiles("mode=low-delay header-interval=3");
    let first = bytes_of(&depay(CONCEAL, &packets[1..])[0]);
    assert_eq!(
        first[apv::frames_of(&first)[0].header.clone()],
        apv::header(3)
    );
    assert_eq!(apv::tiles(&first)[1..], apv::tiles(&units[0])[1..]);
}

#[test]
fn an_earlier_frame_header_is_not_reused_when_the_s_bit_signals_a_change() {
    let mut units = apv::stream(5, &[120, 150]);
    // Change the bit depth in the frame header from the third access unit on.
    for unit in &mut units[2..] {
        unit[16 + 9] = 0x24;
    }
    let packets = pay("rtpapvpay mtu=115 mode=low-delay", &frames(&units));
    let out = depay(CONCEAL, &without(&packets, &[8, 12]));
    assert_eq!(each_bytes(&out), [&units[0][..], &units[1], &units[4]]);
}

#[test]
fn each_frame_is_concealed_from_an_earlier_frame_of_the_same_pbu_type() {
    let random = &mut Random(5);
    let units = [(); 2].map(|()| {
        apv::access_unit(&[
            apv::frame(1, &[40, 40], random),
            apv::frame(25, &[40, 40], random),
        ])
    });
    let packets = pay("rtpapvpay mode=low-delay", &frames(&units));
    for lost in [&[4][..], &[5], &[6], &[7], &[5, 6], &[4, 5]] {
        let out = bytes_of(&depay(CONCEAL, &without(&packets, lost))[1]);
        assert_eq!(
            apv::pbus(&out).iter().map(|pbu| pbu[0]).collect::<Vec<_>>(),
            [1, 25]
        );
        for (place, tile) in apv::tiles(&out).iter().enumerate() {
            let new = *tile == apv::tiles(&units[1])[place];
            let old = *tile == apv::tiles(&units[0])[place];
            // If the end of one frame and the start of the next are both lost, tile 3 could belong
            // to either frame, so the depayloader does not use it.
            assert!(
                if lost.contains(&(4 + place)) || (lost == [5, 6] && place == 3) {
                    old
                } else {
                    new
                },
                "{lost:?} {place}"
            );
        }
    }
}

#[test]
fn concealment_rewrites_the_tile_size_table_and_removes_the_picture_hash() {
    let packets = pay(
        "rtpapvpay mode=low-delay",
        &frames(&apv::access_units(&sample("720p.apv"))),
    );
    let out = bytes_of(&depay(CONCEAL, &without(&packets, &[3]))[0]);
    let frame = apv::frames_of(&out).remove(0);
    assert_eq!(
        frame.size_table,
        frame
            .tiles
            .iter()
            .map(|tile| tile.len() - 4)
            .collect::<Vec<_>>()
    );

    let units = apv::access_units(&sample("hdr.apv"));
    let packets = pay("rtpapvpay mode=low-delay", &frames(&units));
    let second = packets
        .iter()
        .position(|packet| packet.timestamp > 0)
        .unwrap();
    let out = each_bytes(&depay(CONCEAL, &without(&packets, &[3, second + 3])));
    // The picture hash is the first metadata item (66 bytes) and is removed. The HDR items (32
    // bytes) are kept.
    assert_eq!(
        apv::pbus(&out[0])[1],
        [
            &hex("42000100 00000020"),
            &apv::pbus(&units[0])[1][8 + 66..]
        ]
        .concat()
    );
    assert_eq!(apv::pbus(&out[1]).len(), 1);
}

#[test]
fn without_an_earlier_frame_a_lost_tile_is_grey() {
    let Some(ffmpeg) = Ffmpeg::for_apv() else {
        return;
    };
    let unit = apv::access_units(&sample("hdr.apv")).remove(0);
    let packets = pay(
        "rtpapvpay mode=low-delay mtu=9000",
        &frames(std::slice::from_ref(&unit)),
    );
    let scratch = Scratch::new();
    let luma = |data: &[u8]| {
        ffmpeg.run(&format!(
            "-f apv -i {} -f rawvideo -",
            scratch.write("in.apv", data)
        ))[..640 * 360 * 2]
            .to_vec()
    };
    let whole = luma(&unit);
    let concealed = luma(&joined(&depay(CONCEAL, &without(&packets, &[4]))));
    for (at, (whole, concealed)) in whole.chunks(2).zip(concealed.chunks(2)).enumerate() {
        let in_middle_tile = (256..512).contains(&(at % 640)) && (128..256).contains(&(at / 640));
        assert_eq!(concealed, if in_middle_tile { &[0, 2] } else { whole });
    }
}

#[test]
fn ffmpeg_decodes_every_frame_under_random_loss() {
    let Some(ffmpeg) = Ffmpeg::for_apv() else {
        return;
    };
    for (name, mode) in [
        ("720p.apv", "low-delay"),
        ("hdr.apv", "low-delay header-interval=4"),
        ("720p.apv", "simple"),
    ] {
        let units: Vec<_> = apv::access_units(&sample(name))
            .into_iter()
            .cycle()
            .take(200)
            .collect();
        let packets = pay(&format!("rtpapvpay mode={mode}"), &frames(&units));
        for per_mille in [1, 10, 50] {
            let random = &mut Random(per_mille as u64);
            let lost: Vec<_> = (1..packets.len())
                .filter(|_| random.below(1000) < per_mille)
                .collect();
            let out = depay(CONCEAL, &without(&packets, &lost));
            assert!(out.len() >= 198 && flagged(&out, BufferFlags::CORRUPTED).contains(&true));
            let scratch = Scratch::new();
            assert_eq!(
                ffmpeg
                    .frame_hashes(&format!(
                        "-f apv -i {}",
                        scratch.write("out.apv", joined(&out))
                    ))
                    .len(),
                out.len()
            );
            if mode != "simple" {
                assert_arrived_tiles_are_unchanged(&units, &packets, &lost, &out);
            }
        }
    }
}

fn assert_arrived_tiles_are_unchanged(
    units: &[Vec<u8>],
    packets: &[Packet],
    lost: &[usize],
    out: &[gst::Buffer],
) {
    let per_frame = apv::tiles(&units[0]).len();
    let by_tile: Vec<_> = packets
        .split_inclusive(|packet| packet.payload[1..3] == [0, 0])
        .collect();
    for buffer in out {
        let index = (buffer.pts().unwrap().nseconds() / FRAME.nseconds()) as usize;
        let pairs = apv::tiles(&units[index])
            .into_iter()
            .zip(apv::tiles(&bytes_of(buffer)));
        for ((sent, received), packets) in pairs.zip(&by_tile[index * per_frame..]) {
            assert!(
                sent == received
                    || packets
                        .iter()
                        .any(|packet| lost.contains(&packet.seq.into()))
            );
        }
    }
}
