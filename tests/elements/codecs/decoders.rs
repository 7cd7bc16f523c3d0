// SPDX-License-Identifier: MPL-2.0

//! Compares the output of `apvdec` and `vc2dec` with FFmpeg and the BBC's VC-2 conformance
//! software.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::picture::{also_without_libav, hashes, md5, packed, planes};
use rtppro_test_support::tools::{Ffmpeg, Validator};
use rtppro_test_support::*;

const APV: &str = "video/x-apv,stream-format=raw,alignment=au,framerate=25/1";

/// Runs the pipeline to EOS, and asserts that no warning reports a frame that was not decoded.
#[track_caller]
fn decoded(description: &str) -> TestPipeline {
    let done = run(description).succeed();
    assert!(
        done.messages
            .warnings
            .iter()
            .all(|text| !text.contains("decoded")),
        "{description}: {:?}",
        done.messages
    );
    done
}

#[test]
fn the_apv_corpus_decodes_exactly() {
    let Some(list) = corpus("apv/FRAME_MD5.txt") else {
        return;
    };
    let text = std::fs::read_to_string(&list).unwrap();
    let rows: Vec<Vec<_>> = text.lines().map(|line| line.split(' ').collect()).collect();
    let mut files: Vec<_> = rows
        .chunk_by(|one, other| one[0] == other[0])
        .map(|rows| (rows[0][0], rows))
        .collect();
    assert_eq!(files.len(), 15);
    // These files have no reference hashes of their own. Each has the same tiles as a file that
    // FFmpeg can read, so that file's hashes apply.
    for (file, same) in [
        ("legacy/qp_D_nosig.apv", "real/qp_D.apv"),
        ("crafted/tile_dummy_bytes.apv", "crafted/frame_filler.apv"),
    ] {
        files.push((file, files.iter().find(|known| known.0 == same).unwrap().1));
    }
    for (file, rows) in files {
        let path = list.with_file_name(file);
        let depth = if file.contains("-12_") { 12 } else { 10 };
        for alignment in ["au", "tile"]
            .into_iter()
            .take(if file.contains("2160") { 1 } else { 2 })
        {
            let done = decoded(&format!(
                "filesrc location={} ! apvparse framerate=25/1 ! video/x-apv,alignment={alignment} ! apvdec",
                path.display()
            ));
            assert_eq!(
                hashes(&done, depth),
                Vec::from_iter(rows.iter().map(|row| row[2])),
                "{file} {alignment}"
            );
            assert_eq!(
                milliseconds(&done.out()),
                Vec::from_iter((0..rows.len() as u64).map(|index| 40 * index))
            );
        }
    }
}

/// Returns the MD5 hash of each decoded picture. A picture is a field if `has_fields` is set, and
/// otherwise a frame.
fn picture_hashes(done: &TestPipeline, has_fields: bool) -> Vec<String> {
    let track = done.track("out");
    let fields = match track.caps[0].get::<&str>("field-order") {
        _ if !has_fields => vec![(0, 1)],
        Ok("top-field-first") => vec![(0, 2), (1, 2)],
        _ => vec![(1, 2), (0, 2)],
    };
    let frames = track
        .buffers
        .iter()
        .map(|buffer| planes(buffer, &track.caps[0], 8));
    frames
        .flat_map(|planes| {
            Vec::from_iter(
                fields
                    .iter()
                    .map(|&(first, step)| md5(&packed(&planes, 8, first, step))),
            )
        })
        .collect()
}

#[test]
fn all_vc2_conformance_streams_decode_exactly() {
    let Some(list) = corpus("vc2/conformance/MANIFEST.tsv") else {
        return;
    };
    let text = std::fs::read_to_string(&list).unwrap();
    let rows: Vec<Vec<_>> = text
        .lines()
        .skip(1)
        .map(|line| line.split('\t').collect())
        .collect();
    assert_eq!(rows.len(), 117);
    let mut wrong = Vec::new();
    for row in rows {
        let parts = "video/x-dirac,alignment=fragment !";
        for between in [
            "",
            parts,
            &format!("{parts} rtpvc2hqpay mtu=300 ! rtpvc2hqdepay ! {parts}"),
        ] {
            let done = decoded(&format!(
                "filesrc location={} ! vc2parse ! {between} vc2dec",
                list.with_file_name(row[0]).display()
            ));
            if picture_hashes(&done, row[0].contains("fields/")).join(" ") != row[7] {
                wrong.push(format!("{} {between}", row[0]));
            }
        }
    }
    assert_eq!(wrong, [""; 0]);
    also_without_libav();
}

#[test]
fn every_wavelet_depth_and_sampling_that_ffmpeg_writes_decodes_as_in_ffmpeg() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_vc2(), Scratch::new()) else {
        return;
    };
    let cases = [
        ("9_7", 4, "yuv420p", 8),
        ("5_3", 3, "yuv422p10le", 10),
        ("haar", 2, "yuv444p12le", 12),
        ("haar_noshift", 1, "yuv444p", 8),
        ("5_3", 5, "yuv422p", 8),
        ("9_7", 5, "yuv422p10le", 10),
        ("5_3", 5, "yuv444p12le", 12),
    ];
    for (wavelet, levels, format, depth) in cases {
        let file = scratch.path("in.vc2");
        ffmpeg.run(&format!(
            "-f lavfi -i testsrc2=s=256x128,noise=alls=100 -frames:v 1 -pix_fmt {format} -c:v vc2 -b:v 9M -wavelet_type {wavelet} -wavelet_depth {levels} -slice_height 32 -slice_width 64 -f dirac {file}"
        ));

        let done = decoded(&format!("filesrc location={file} ! decodebin"));
        assert_eq!(
            hashes(&done, depth),
            ffmpeg.frame_hashes(&format!("-f dirac -i {file}")),
            "{wavelet} {format}"
        );
    }
    also_without_libav();
}

/// libavcodec stores the wavelet coefficients of 8-bit video in 16 bits. Each transform level
/// doubles their range, so five levels can overflow.
#[test]
fn five_transform_levels_do_not_overflow_with_full_range_8_bit_video() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_vc2(), Scratch::new()) else {
        return;
    };
    for wavelet in ["9_7", "5_3", "haar", "haar_noshift"] {
        // The test picture consists of black and white squares with sides of 8, 16 and 32 samples.
        let file = scratch.path("in.vc2");
        let squares = "255*mod(floor(X/8/2^floor(X/86))+floor(Y/8/2^floor(X/86))\\,2)";
        ffmpeg.run(&format!(
            "-f lavfi -i nullsrc=s=256x128,format=yuv444p,geq={squares}:{squares} -frames:v 1 -c:v vc2 -b:v 20M -wavelet_type {wavelet} -wavelet_depth 5 -slice_height 32 -slice_width 64 -f dirac {file}"
        ));
        let done = decoded(&format!("filesrc location={file} ! vc2parse ! vc2dec"));
        assert_eq!(
            hashes(&done, 8),
            ffmpeg.frame_hashes(&format!("-f dirac -i {file}")),
            "{wavelet}"
        );
    }
    // Repeat the test with the Rust decoder, which uses 64-bit arithmetic.
    also_without_libav();
}

/// FFmpeg's SIMD code decodes some of these widths incorrectly, so the reference hashes are
/// computed with `-cpuflags 0`.
#[test]
fn pictures_of_any_width_decode_exactly() {
    let (Some(ffmpeg), scratch, random) = (Ffmpeg::for_vc2(), Scratch::new(), &mut Random(4))
    else {
        return;
    };
    for width in [720, 328].into_iter().chain(Vec::from_iter(
        (0..60).map(|index| 128 + [2 * random.below(200), 64 * random.below(8)][index % 2]),
    )) {
        let file = scratch.path("in.vc2");
        let levels = 1 + random.below(4);
        let wavelet = ["9_7", "5_3", "haar"][random.below(3)];
        let (format, depth) = [
            ("yuv422p10le", 10),
            ("yuv444p12le", 12),
            ("yuv420p", 8),
            ("yuv420p10le", 10),
        ][if width == 720 { 0 } else { random.below(4) }];
        let settings = format!(
            "-pix_fmt {format} -c:v vc2 -b:v 9M -wavelet_type {wavelet} -wavelet_depth {levels}"
        );
        ffmpeg.run(&format!("-f lavfi -i testsrc2=s={width}x{},noise=alls=50 -frames:v 1 {settings} -f dirac {file}", 128 + 2 * random.below(20)));
        let done = decoded(&format!("filesrc location={file} ! vc2parse ! vc2dec"));
        assert_eq!(
            hashes(&done, depth),
            ffmpeg.frame_hashes(&format!("-cpuflags 0 -f dirac -i {file}")),
            "{width} {settings}"
        );
    }
}

#[test]
fn concealed_frames_decode_as_other_decoders_do() {
    let (Some(ffmpeg), Some(validator), scratch) =
        (Ffmpeg::for_apv(), Validator::find(), Scratch::new())
    else {
        return;
    };
    let Some(fields) =
        corpus("vc2/conformance/fields/moving_sequence.vc2").map(|path| path.display().to_string())
    else {
        return;
    };
    for (file, parser, prefix, settings) in [
        (
            &path_of("720p.apv"),
            "apvparse framerate=25/1",
            "rtpapv",
            "mode=low-delay",
        ),
        (&fields, "vc2parse", "rtpvc2hq", ""),
    ] {
        let packets = run(&format!(
            "filesrc location={file} ! {parser} ! {prefix}pay mtu=400 {settings}"
        ))
        .succeed()
        .out();
        let kept = packets
            .iter()
            .enumerate()
            .filter(|(index, _)| index % 7 != 4)
            .map(|(_, packet)| packet.clone());
        let concealed =
            ElementHarness::new(&format!("{prefix}depay on-loss=conceal"), "").finish(kept);
        assert!(flagged(&concealed, BufferFlags::CORRUPTED).contains(&true));
        let path = scratch.write(prefix, joined(&concealed));
        let done = decoded(&format!("filesrc location={path} ! decodebin"));
        match prefix {
            "rtpapv" => assert_eq!(
                hashes(&done, 10),
                ffmpeg.frame_hashes(&format!("-f apv -i {path}"))
            ),
            _ => assert_eq!(
                picture_hashes(&done, true),
                Vec::from_iter(
                    validator
                        .decode(&joined(&concealed), file)
                        .iter()
                        .map(|picture| md5(picture))
                )
            ),
        }
    }
}

#[test]
fn colour_hdr_and_interlacing_reach_the_caps() {
    let hdr = run(&format!("filesrc location={} ! apvparse framerate=50/1 ! tee name=t ! queue ! fakesink name=coded t. ! queue ! apvdec", path_of("hdr.apv"))).succeed();
    let coded = hdr.track("coded").caps.remove(0);
    let raw = hdr.track("out").caps.remove(0);
    assert_eq!(
        (raw.get("format"), raw.get("colorimetry")),
        (Ok("I422_10LE"), Ok("bt2100-pq"))
    );
    for name in ["mastering-display-info", "content-light-level"] {
        assert_eq!(raw.get::<&str>(name), Ok(coded.get(name).unwrap()));
    }
    let fields = decoded(&format!(
        "filesrc location={} ! decodebin",
        path_of("fields.vc2")
    ));
    assert_eq!(
        fields.track("out").caps[0].get("interlace-mode"),
        Ok("interleaved")
    );
    assert!(
        milliseconds(&fields.out())
            .iter()
            .zip(0..)
            .all(|(&time, index)| time == 40 * index)
    );
    assert!(
        fields
            .out()
            .iter()
            .all(|frame| frame.duration() == Some(FRAME))
    );
}

#[test]
fn the_decoders_renegotiate_when_the_picture_size_changes() {
    let scratch = Scratch::new();
    for files in [
        ["tiny.apv", "hdr.apv", "tiny.apv"],
        ["progressive.vc2", "fields.vc2", "progressive.vc2"],
    ] {
        let alone = files
            .map(|file| run(&format!("filesrc location={} ! decodebin", path_of(file))).succeed());
        let all = decoded(&format!(
            "filesrc location={} ! decodebin",
            scratch.write(files[0], files.map(sample).concat())
        ));
        assert!(joined(&all.out()) == alone.each_ref().map(|done| joined(&done.out())).concat());
        let width = |caps: &gst::Structure| caps.get::<i32>("width").unwrap();
        assert_eq!(
            Vec::from_iter(all.track("out").caps.iter().map(width)),
            alone.map(|done| width(&done.track("out").caps[0]))
        );
    }
}

/// Returns the name, the input caps and some valid coded frames for each decoder.
fn decoder_cases() -> [(&'static str, &'static str, Vec<Vec<u8>>); 2] {
    let vc2 = each_bytes(
        &run(&format!(
            "filesrc location={} ! vc2parse",
            path_of("progressive.vc2")
        ))
        .succeed()
        .out(),
    );
    [
        ("apvdec", APV, apv::access_units(&sample("tiny.apv"))),
        ("vc2dec", "video/x-dirac", vc2),
    ]
}

#[test]
fn bytes_before_a_vc2_frame_are_skipped() {
    let (Some(ffmpeg), [_, (decoder, caps, units)]) = (Ffmpeg::for_vc2(), decoder_cases()) else {
        return;
    };
    let mut units = Vec::from_iter(units.iter().map(|unit| [&[0; 4], &unit[..]].concat()));
    // Append a picture with a damaged parse info prefix, followed by an end-of-sequence unit.
    units.push([&vc2::unit(0xe8, &[0; 20])[1..], &vc2::unit(0x10, &[])].concat());
    let mut rig = ElementHarness::with_caps(decoder, caps.parse().unwrap());
    let out = each_bytes(&rig.finish(frames(&units)));
    assert_eq!(
        Vec::from_iter(out.iter().map(|frame| md5(frame))),
        ffmpeg.frame_hashes(&format!("-f dirac -i {}", path_of("progressive.vc2")))
    );
    assert_message_contains(&rig.messages().warnings, &["BBCD"]);
}

#[test]
fn late_frames_are_not_decoded() {
    for (decoder, caps, units) in decoder_cases() {
        let mut rig = ElementHarness::with_caps(decoder, caps.parse().unwrap());
        let buffers = Vec::from_iter(
            units
                .iter()
                .zip([0, 1, 2, 10])
                .map(|(unit, index)| timed(&unit[..], FRAME * index)),
        );
        let mut out = rig.push(buffers[..1].to_vec());
        rig.harness.push_upstream_event(gst::event::Qos::new(
            gst::QOSType::Underflow,
            2.0,
            100_000_000,
            ClockTime::ZERO,
        ));
        out.extend(rig.finish(buffers[1..].to_vec()));
        assert_eq!(milliseconds(&out), [0, 400], "{decoder}");
    }
}

#[test]
fn a_damaged_frame_does_not_affect_its_neighbours() {
    for (decoder, caps, units) in decoder_cases() {
        let good = each_bytes(
            &ElementHarness::with_caps(decoder, caps.parse().unwrap()).finish(frames(&units[..3])),
        );
        for seed in 0..300 {
            let random = &mut Random(seed);
            let mut units = units[..3].to_vec();
            for _ in 0..1 + seed % 4 {
                let at = random.below(if seed % 2 == 0 { 70 } else { units[1].len() });
                units[1][at] = random.below(256) as u8;
            }
            if seed % 5 == 0 {
                let len = random.below(units[1].len());
                units[1].truncate(len);
            }
            let mut rig = ElementHarness::with_caps(decoder, caps.parse().unwrap());
            let out = each_bytes(&rig.finish(frames(&units)));
            assert!(
                rig.flow.is_ok() && rig.messages().errors.is_empty(),
                "{decoder} {seed}: {:?}",
                rig.messages()
            );
            assert!(
                out[0] == good[0] && out[out.len() - 1] == good[2],
                "{decoder} {seed}"
            );
        }
    }
    also_without_libav();
}

#[test]
fn a_frame_with_no_raw_format_or_too_deep_a_transform_is_dropped() {
    let [(_, _, mut apv), _] = decoder_cases();
    apv[2][25] = 0x26;
    // These transform parameters signal 12 levels of the Haar wavelet, one slice, and a
    // quantisation matrix of zeros.
    let bits = format!("00011 0100011 001 001 1 001 1 {}", "1".repeat(44)).replace(' ', "");
    let deep = bits
        .as_bytes()
        .chunks_exact(8)
        .map(|byte| byte.iter().fold(0, |n, bit| n << 1 | bit & 1))
        .collect::<Vec<u8>>();
    let mut vc2 = vc2::stream(vc2::HEADER_2, 5, 9);
    vc2[2] = vc2::unit(0xe8, &[&[0, 0, 0, 2], &deep[..8], &[0; 4]].concat());
    for (decoder, caps, units, cause) in [
        ("apvdec", APV, apv, "no raw format for 4:2:2 at 14 bits"),
        ("vc2dec", "video/x-dirac", vc2, "too deep"),
    ] {
        let mut rig = ElementHarness::with_caps(decoder, caps.parse().unwrap());
        assert_eq!(milliseconds(&rig.finish(frames(&units))), [0, 40, 120, 160]);
        assert_message_contains(&rig.messages().warnings, &[cause]);
    }
}

#[test]
fn a_huge_picture_is_refused_by_its_header() {
    init();
    let mut huge = apv::stream(1, &[100]);
    huge[0][19..25].copy_from_slice(&hex("003000 003000"));
    huge[0][29..35].copy_from_slice(&hex("000C 0000 C000"));
    // The sequence header signals a size of 16384x16384, in interleaved exp-Golomb codes.
    let side = format!("{}011", "00".repeat(13));
    let bits = format!("011 1 00001 1 1 1{side}{side} 0000000 1 0000000").replace(' ', "");
    let header = bits
        .as_bytes()
        .chunks_exact(8)
        .map(|byte| byte.iter().fold(0, |n, bit| n << 1 | bit & 1))
        .collect::<Vec<u8>>();
    let vc2 = [
        vc2::unit(0, &header),
        vc2::picture(0, &vc2::slices(4, &mut Random(1))),
    ]
    .concat();
    for (decoder, caps, unit, size) in [
        ("apvdec", APV, huge.remove(0), "12288x12288"),
        ("vc2dec", "video/x-dirac", vc2, "16384x16384"),
    ] {
        let mut rig = ElementHarness::with_caps(decoder, caps.parse().unwrap());
        assert!(rig.finish(frames(&[unit])).is_empty());
        assert_message_contains(&rig.messages().warnings, &[size, "the limit is 35389440"]);
        assert_message_contains(&rig.messages().errors, &["No frame could be decoded", size]);
    }
}
