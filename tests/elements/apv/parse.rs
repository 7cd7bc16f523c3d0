// SPDX-License-Identifier: MPL-2.0

//! `apvparse`, and the caps of APV streams.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::tools::Ffmpeg;
use rtppro_test_support::*;

fn parse(data: &[u8], source_settings: &str) -> TestPipeline {
    let scratch = Scratch::new();
    run(&format!(
        "filesrc location={} {source_settings} ! apvparse",
        scratch.write("in.apv", data)
    ))
}

/// Extra `filesrc` settings that cover pull mode and push mode. A `queue` forces the parser into
/// push mode, as when it reads from a pipe.
const SOURCES: [&str; 3] = ["", "blocksize=7 ! queue", "blocksize=50000 ! queue"];

#[test]
fn unaligned_input_is_parsed_into_timestamped_access_units() {
    let file = sample("hdr.apv");
    for source in SOURCES {
        let done = parse(&file, source).succeed();
        assert!(
            each_bytes(&done.out()) == apv::access_units(&file),
            "{source}"
        );
        assert_eq!(milliseconds(&done.out()), [0, 33, 66, 100]);
        assert_eq!(done.messages.warnings.len(), 1);
        assert_message_contains(&done.messages.warnings, &["30/1", "framerate"]);
    }
}

#[test]
fn the_frame_rate_comes_from_the_property_the_caps_or_the_bitstream() {
    let mut units = apv::stream(3, &[30]);
    for unit in &mut units[1..] {
        unit[16 + 10] = 40;
    }
    let scratch = Scratch::new();
    let source = format!(
        "filesrc location={}",
        scratch.write("in.apv", units.concat())
    );
    for (rest, expected) in [
        ("apvparse", [0, 3600, 7200]),
        (
            "queue ! video/x-apv,framerate=50/1 ! apvparse",
            [0, 1800, 3600],
        ),
        (
            "queue ! video/x-apv,framerate=50/1 ! apvparse framerate=30000/1001",
            [0, 3003, 6006],
        ),
    ] {
        let done = run(&format!("{source} ! {rest} ! rtpapvpay timestamp-offset=0")).succeed();
        assert_eq!(
            done.out()
                .iter()
                .map(|packet| Packet::of(packet).timestamp)
                .collect::<Vec<_>>(),
            expected
        );
        assert_eq!(done.messages.warnings, [""; 0]);
    }
}

#[test]
fn the_caps_follow_the_stream() {
    // The HDR sample has this metadata, in APV's units of measurement, in its first access unit
    // only.
    let metadata = "42000100 00000020 0518 B53F4AC0 2B85CC08 21890BC7 500D5439 0003E800 00000052 0604 03E80190";
    let mut units = apv::access_units(&sample("hdr.apv"));
    units[0] = apv::access_unit(&[apv::pbus(&units[0]).remove(0), hex(metadata)]);
    let scratch = Scratch::new();
    let file = scratch.write("in.apv", [units.concat(), sample("720p.apv")].concat());
    let common = "video/x-apv, stream-format=raw, alignment=au, framerate=30000/1001, profile=(string)422-10, \
        chroma-format=(string)4:2:2, bit-depth-luma=(uint)10, bit-depth-chroma=(uint)10";
    let hdr = "width=640, height=360, level=(string)1.1, colorimetry=bt2100-pq, content-light-level=(string)1000:400, \
        mastering-display-info=(string)35400:14600:8500:39850:6550:2300:15635:16450:10000000:50";
    for rest in ["", "! rtpapvpay ! rtpapvdepay"] {
        let caps = run(&format!(
            "filesrc location={file} ! apvparse framerate=30000/1001 {rest}"
        ))
        .succeed()
        .track("out")
        .caps;
        assert_eq!(caps.len(), 2, "{caps:?}");
        assert_eq!(
            caps[0],
            format!("{common}, {hdr}")
                .parse::<gst::Structure>()
                .unwrap()
        );
        assert!(
            caps[1].is_subset(
                &format!("{common}, width=1280, height=720, level=(string)2.1")
                    .parse::<gst::Structure>()
                    .unwrap()
            )
        );
        assert!(!caps[1].has_field("mastering-display-info"));
    }
}

#[test]
fn a_truncated_file_yields_every_complete_frame() {
    let file = sample("hdr.apv");
    let units = apv::access_units(&file);
    for source in SOURCES {
        for missing in [1, 20_000, units[3].len() - 3] {
            let done = parse(&file[..file.len() - missing], source).succeed();
            assert!(each_bytes(&done.out()) == units[..3], "{source} {missing}");
            assert_message_contains(&done.messages.warnings, &["truncated"]);
        }
    }
}

#[test]
fn corruption_drops_one_frame_regardless_of_its_size() {
    let mut units = apv::stream(4, &[3_000_000]);
    let expected = [&units[..1], &units[2..]].concat();
    units[1][5] = 0;
    for source in [SOURCES[0], SOURCES[2]] {
        let done = parse(&units.concat(), source).succeed();
        assert!(each_bytes(&done.out()) == expected);
        assert_eq!(
            flagged(&done.out(), BufferFlags::DISCONT),
            [true, true, false]
        );
        assert_message_contains(&done.messages.warnings, &["signature"]);
    }
}

#[test]
fn missing_bytes_in_the_last_tile_drop_that_frame_but_not_the_next() {
    for (tile_len, hole) in [(3000, 100), (3000, 2), (300_000, 100), (300_000, 2)] {
        let mut units = apv::stream(4, &[tile_len]);
        let expected = [&units[..1], &units[2..]].concat();
        units[1].drain(1000..1000 + hole);
        for source in [SOURCES[0], SOURCES[2]] {
            let done = parse(&units.concat(), source).succeed();
            assert!(
                each_bytes(&done.out()) == expected,
                "{tile_len} {hole} {source}"
            );
            assert_message_contains(&done.messages.warnings, &["truncated"]);
        }
    }
}

#[test]
fn a_file_of_another_format_is_an_error() {
    for source in SOURCES {
        let done = parse(&sample("point-cloud.v3c"), source);
        assert_eq!(done.out().len(), 0);
        assert_message_contains(
            &done.messages.errors,
            &["Cannot read this as APV", "signature"],
        );
    }
}

#[test]
fn a_missing_signature_is_inserted() {
    let units = apv::access_units(&sample("hdr.apv"));
    let unsigned: Vec<u8> = units
        .iter()
        .flat_map(|unit| apv::sized(&unit[8..]))
        .collect();
    for source in SOURCES {
        let done = parse(&unsigned, source).succeed();
        assert!(each_bytes(&done.out()) == units);
        assert_eq!(milliseconds(&done.out()), [0, 33, 66, 100]);
        assert_message_contains(&done.messages.warnings, &["signatures", "inserted"]);
    }
}

#[test]
fn legacy_corpus_files_are_repaired_or_rejected() {
    let Some(folder) = corpus("apv") else { return };
    let read = |name: &str| std::fs::read(folder.join(name)).unwrap();
    for (old, signed) in [
        ("legacy/qp_D_nosig.apv", "real/qp_D.apv"),
        ("legacy/syn_A_nosig.apv", "crafted/syn_A_signed.apv"),
    ] {
        assert!(
            joined(&parse(&read(old), "").succeed().out()) == read(signed),
            "{old}"
        );
    }
    assert_message_contains(
        &parse(&read("legacy/qp_D_2024-09_oldheader.apv"), "")
            .messages
            .errors,
        &["2024", "encode it again"],
    );

    let Some(ffmpeg) = Ffmpeg::for_apv() else {
        return;
    };
    let scratch = Scratch::new();
    let repaired = scratch.write(
        "b.apv",
        joined(&parse(&read("legacy/syn_B_nosig.apv"), "").succeed().out()),
    );
    assert_eq!(
        ffmpeg.frame_hashes(&format!("-f apv -i {repaired}")).len(),
        2
    );
}

#[test]
fn a_damaged_buffer_is_dropped_by_the_payloader() {
    let mut units = apv::stream(3, &[30]);
    units[1].pop();
    let mut rig = ElementHarness::new("rtpapvpay", "");
    assert_eq!(rig.pay(&frames(&units)).len(), 2);
    assert_eq!(
        (rig.stat("frames-sent"), rig.stat("frames-dropped")),
        (2, 1)
    );
    assert_message_contains(&rig.messages().warnings, &["truncated"]);
}
