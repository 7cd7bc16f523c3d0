// SPDX-License-Identifier: MPL-2.0

//! Compares `vc2dec` with FFmpeg for the profiles other than High Quality.
//!
//! The `.drc` files are FFmpeg's `testsrc2` at 96x64, encoded for this project with Schroedinger
//! 1.0.11. `long-gop.drc` has 12 pictures, including B pictures, and a second sequence header
//! before the sixth picture.

use rtppro_test_support::data::{Scratch, case, case_path};
use rtppro_test_support::picture::{hashes, md5};
use rtppro_test_support::tools::{Ffmpeg, assert_distinct};
use rtppro_test_support::*;

/// The picture numbers of `long-gop.drc`, in coded order.
const CODED_ORDER: [u64; 12] = [0, 4, 1, 2, 3, 6, 5, 10, 7, 8, 9, 11];

fn rig() -> ElementHarness {
    init();
    ElementHarness::with_caps("vc2dec", "video/x-dirac".parse().unwrap())
}

/// Splits a test file into chunks that each hold one picture and the data units that precede it.
fn pictures(name: &str) -> Vec<Vec<u8>> {
    let file = case(name);
    let mut pictures = vec![Vec::new()];
    let mut rest = &file[..];
    while !rest.is_empty() {
        let len = u32::from_be_bytes(rest[5..9].try_into().unwrap()).max(13);
        let unit = rest.split_off(..len as usize).unwrap();
        pictures.last_mut().unwrap().extend(unit);
        if unit[4] & 8 != 0 {
            pictures.push(Vec::new());
        }
    }
    pictures
}

fn expected(ffmpeg: &Ffmpeg, name: &str) -> Vec<String> {
    ffmpeg.frame_hashes(&format!("-f dirac -i {}", case_path(name)))
}

/// Returns the MD5 hash of each raw frame. At the widths used here the rows have no stride padding,
/// so the whole buffer can be hashed.
fn each_md5(frames: &[gst::Buffer]) -> Vec<String> {
    each_bytes(frames).iter().map(|frame| md5(frame)).collect()
}

#[test]
fn every_profile_decodes_from_every_container_or_the_error_names_the_missing_element() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_vc2(), Scratch::new()) else {
        return;
    };
    init();
    for (name, count) in [
        ("low-delay-profile.drc", 3),
        ("simple-profile.drc", 3),
        ("main-profile.drc", 3),
        ("long-gop.drc", 12),
    ] {
        let wanted = expected(&ffmpeg, name);
        assert_distinct(&wanted, count);
        for (extension, demuxer) in [
            ("drc", "diracparse"),
            ("mkv", "matroskademux"),
            ("mov", "qtdemux"),
            ("ts", "tsdemux"),
        ] {
            let mut file = case_path(name);
            if extension != "drc" {
                file = scratch.path(&format!("in.{extension}"));
                ffmpeg.run(&format!(
                    "-fflags +genpts -r 25 -f dirac -i {} -c copy {file}",
                    case_path(name)
                ));
            }
            let done = run(&format!("filesrc location={file} ! {demuxer} ! vc2dec"));
            if gst::ElementFactory::find("avdec_dirac").is_none() {
                assert_message_contains(
                    &done.finish().messages.errors,
                    &["needs the element avdec_dirac"],
                );
                continue;
            }
            let done = done.succeed();
            assert_eq!(hashes(&done, 8), wanted, "{name} {demuxer}");
            assert!(
                done.messages.warnings.is_empty(),
                "{name} {demuxer}: {:?}",
                done.messages
            );
            // FFmpeg writes unusable timestamps when it muxes these pictures, so timestamps are
            // checked only for the elementary stream.
            if extension == "drc" {
                assert_eq!(
                    milliseconds(&done.out()),
                    Vec::from_iter((0..count as u64).map(|index| 40 * index))
                );
            }
        }
    }
}

#[test]
fn the_profile_can_change_between_sequences() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let high = path_of("progressive.vc2");
    let high = (
        each_bytes(
            &run(&format!("filesrc location={high} ! vc2parse"))
                .succeed()
                .out(),
        ),
        ffmpeg.frame_hashes(&format!("-f dirac -i {high}")),
    );
    let [long, low] = ["long-gop.drc", "low-delay-profile.drc"]
        .map(|name| (pictures(name), expected(&ffmpeg, name)));
    let (units, wanted): (Vec<_>, Vec<_>) = [&high, &long, &long, &high, &low]
        .into_iter()
        .cloned()
        .unzip();
    let mut rig = rig();
    assert_eq!(
        each_md5(&rig.finish(frames(&units.concat()))),
        wanted.concat()
    );
    let widths =
        std::iter::from_fn(|| rig.harness.try_pull_event()).filter_map(|event| {
            match event.view() {
                gst::EventView::Caps(caps) => caps.caps().structure(0)?.get::<i32>("width").ok(),
                _ => None,
            }
        });
    assert_eq!(Vec::from_iter(widths), [320, 96, 320, 96]);
}

#[test]
fn reordered_pictures_keep_their_times_and_a_flush_drops_them() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };

    let units = pictures("long-gop.drc").into_iter().zip(CODED_ORDER);
    let mut rig = rig();
    let units = Vec::from_iter(units.map(|(unit, number)| timed(&unit[..], FRAME * (25 + number))));
    rig.push(units[..7].to_vec());
    rig.flush();
    let out = rig.finish(units);
    assert_eq!(each_md5(&out), expected(&ffmpeg, "long-gop.drc"));
    assert_eq!(
        milliseconds(&out),
        Vec::from_iter((25..37).map(|number| 40 * number))
    );
}

#[test]
fn each_frame_has_the_metas_of_its_picture() {
    let mut rig = rig();
    let clock = gst::Caps::new_empty_simple("timestamp/x-ntp");
    let high = run(&format!(
        "filesrc location={} ! vc2parse",
        path_of("progressive.vc2")
    ))
    .succeed()
    .out();
    let mut units = frames(&[&pictures("long-gop.drc")[..12], &each_bytes(&high)[..4]].concat());
    for (unit, number) in units.iter_mut().zip(CODED_ORDER.into_iter().chain(12..)) {
        gst::ReferenceTimestampMeta::add(unit.make_mut(), &clock, FRAME * number, None);
    }
    let times = |frame: &gst::Buffer| {
        Vec::from_iter(
            frame
                .iter_meta::<gst::ReferenceTimestampMeta>()
                .map(|meta| meta.timestamp()),
        )
    };
    assert_eq!(
        Vec::from_iter(rig.finish(units).iter().map(times)),
        Vec::from_iter((0..16).map(|number| [FRAME * number]))
    );
}

#[test]
fn input_that_produces_no_picture_is_not_retained() {
    let mut rig = rig();
    let padding = std::sync::Arc::<[u8]>::from(vc2::unit(0x30, &[0; 20]));
    rig.push(frames(&pictures("long-gop.drc")[..1]));
    rig.push((0..1000).map(|_| gst::Buffer::from_slice(padding.clone())));
    assert!(rig.flow.is_ok() && rig.messages().warnings.is_empty());
    assert!(std::sync::Arc::strong_count(&padding) <= 100);
}

#[test]
fn bytes_before_a_picture_are_skipped() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let units = Vec::from_iter(
        pictures("long-gop.drc")
            .iter()
            .map(|unit| [&[0; 4], &unit[..]].concat()),
    );
    assert_eq!(
        each_md5(&rig().finish(frames(&units))),
        expected(&ffmpeg, "long-gop.drc")
    );
}

#[test]
fn a_late_joiner_waits_for_a_sequence_header() {
    let mut rig = rig();
    assert!(rig.push(frames(&pictures("long-gop.drc")[2..5])).is_empty());
    assert_message_contains(&rig.messages().warnings, &["sequence header"]);
}

#[test]
fn damage_does_not_end_the_stream() {
    let Some(ffmpeg) = Ffmpeg::for_vc2() else {
        return;
    };
    let good = pictures("long-gop.drc");
    let wanted = expected(&ffmpeg, "long-gop.drc");
    for seed in 0..100 {
        let random = &mut Random(seed);
        let mut units = [&good[..], &good[..]].concat();
        for _ in 0..1 + seed % 4 {
            let unit = &mut units[random.below(11)];
            let at = random.below(if seed % 2 == 0 { 40 } else { unit.len() });
            unit[at] = random.below(256) as u8;
        }
        let mut rig = rig();
        let out = each_md5(&rig.finish(frames(&units)));
        assert!(
            rig.flow.is_ok() && rig.messages().errors.is_empty(),
            "{seed}: {:?}",
            rig.messages()
        );
        assert!(out.ends_with(&wanted), "{seed}");
    }
}

#[test]
fn huge_pictures_and_fields_are_refused_by_their_header() {
    // The sequence header signals version 2.0 and the low-delay profile, in interleaved exp-Golomb
    // codes.
    let side = format!("{}011", "00".repeat(13));
    for (rest, cause) in [
        (format!("1{side}{side} 0000000 1"), "16384x16384"),
        ("0 0000000 001".into(), "fields"),
    ] {
        let bits = format!("011 1 1 1 1 {rest} 0000000").replace(' ', "");
        let header = bits
            .as_bytes()
            .chunks_exact(8)
            .map(|byte| byte.iter().fold(0, |n, bit| n << 1 | bit & 1));
        let units = [[
            vc2::unit(0, &Vec::from_iter(header)),
            vc2::unit(0xc8, &[0; 20]),
        ]
        .concat()];
        let mut rig = rig();
        assert!(rig.finish(frames(&units)).is_empty());
        assert_message_contains(
            &rig.messages().errors,
            &["No frame could be decoded", cause],
        );
    }
}
