// SPDX-License-Identifier: MPL-2.0

//! Tests of `apvenc` and `vc2enc`. FFmpeg and the BBC's VC-2 validator check the encoded streams.

use rtppro_test_support::data::Scratch;
use rtppro_test_support::picture::{also_without_libav, hashes, md5, psnr};
use rtppro_test_support::tools::{Ffmpeg, Validator};
use rtppro_test_support::*;

const HDR: &str = "colorimetry=bt2100-pq,mastering-display-info=(string)35400:14600:8500:39850:6550:2300:15635:16450:10000000:1,content-light-level=(string)1000:400";

/// Encodes `videotestsrc` output with `encoder`. Returns the raw input frames and the finished
/// pipeline, which holds the encoded output.
fn encode(source: &str, caps: &str, encoder: &str) -> (Vec<u8>, TestPipeline) {
    let done = run(&format!("videotestsrc {source} ! video/x-raw,framerate=25/1,{caps} ! tee name=t ! queue ! fakesink name=raw t. ! queue ! {encoder}")).succeed();
    (joined(&done.track("raw").buffers), done)
}

/// Returns an FFmpeg that can decode the output of `encoder`, and FFmpeg's name for the format.
fn reference_decoder(encoder: &str) -> Option<(Ffmpeg, &'static str)> {
    if encoder.starts_with("apvenc") {
        Some((Ffmpeg::for_apv()?, "apv"))
    } else {
        Some((Ffmpeg::for_vc2()?, "dirac"))
    }
}

#[test]
fn ffmpeg_decodes_every_format_as_our_decoders_do() {
    let apv = [
        "I422_10LE",
        "I422_12LE",
        "Y444_10LE",
        "Y444_12LE",
        "A444_10LE",
    ]
    .map(|format| ("apvenc", format));
    let vc2 = [
        "I420",
        "Y42B",
        "Y444",
        "I420_10LE",
        "I422_10LE",
        "I422_12LE",
        "Y444_10LE",
        "Y444_12LE",
    ]
    .map(|format| ("vc2enc", format));
    for (encoder, format) in apv.into_iter().chain(vc2) {
        let (Some((ffmpeg, muxer)), scratch) = (reference_decoder(encoder), Scratch::new()) else {
            continue;
        };
        let depth = format
            .split_once('_')
            .map_or(8, |(_, depth)| depth[..2].parse().unwrap());
        for size in ["width=320,height=192", "width=328,height=138"] {
            let (raw, done) = encode(
                "num-buffers=2",
                &format!("format={format},{size}"),
                &format!("{encoder} bitrate=25000"),
            );
            let file = scratch.write(muxer, joined(&done.out()));
            let theirs = ffmpeg.run(&format!(
                "-f {muxer} -i {file} -fps_mode passthrough -f rawvideo -"
            ));
            assert!(
                psnr(&raw, &theirs, depth) > 40.0,
                "{encoder} {format} {size}: {}",
                psnr(&raw, &theirs, depth)
            );
            let ours = run(&format!("filesrc location={file} ! decodebin")).succeed();
            assert_eq!(
                hashes(&ours, depth),
                Vec::from_iter(theirs.chunks(theirs.len() / 2).map(md5)),
                "{encoder} {format} {size}"
            );
        }
    }
    also_without_libav();
}

#[test]
fn the_validator_accepts_the_vc2_and_sees_the_same_pictures() {
    let (Some(validator), scratch) = (Validator::find(), Scratch::new()) else {
        return;
    };
    for (caps, depth) in [
        ("format=I420,width=64,height=64".into(), 8),
        ("format=Y444_12LE,width=72,height=34,colorimetry=bt709,pixel-aspect-ratio=12/11".into(), 12),
        ("format=I422_10LE,width=64,height=64,interlace-mode=interleaved,field-order=bottom-field-first".into(), 10),
        (format!("format=I422_10LE,width=128,height=64,{HDR}"), 10),
    ] {
        let stream = joined(&encode("num-buffers=2", &caps, "vc2enc").1.out());
        let ours = run(&format!("filesrc location={} ! decodebin", scratch.write("in.vc2", &stream))).succeed();
        assert_eq!(hashes(&ours, depth), Vec::from_iter(validator.decode(&stream, &caps).iter().map(|picture| md5(picture))));
        let mut wanted: gst::Structure = format!("video/x-raw,{caps}").parse().unwrap();
        wanted.remove_fields(["mastering-display-info", "content-light-level"]);
        assert!(ours.track("out").caps[0].is_subset(&wanted), "{}", ours.track("out").caps[0]);
    }
    also_without_libav();
}

#[test]
fn psnr_of_720p_at_120_mbit_per_second_is_above_40_db() {
    for encoder in [
        "apvenc",
        "apvenc bitrate=120000 ! video/x-apv,alignment=tile ! identity",
        "vc2enc",
    ] {
        let (Some((ffmpeg, muxer)), scratch) = (reference_decoder(encoder), Scratch::new()) else {
            continue;
        };
        let settings = if encoder.contains('!') {
            ""
        } else {
            "bitrate=120000"
        };
        let (raw, done) = encode(
            "num-buffers=3 horizontal-speed=7",
            "format=I422_10LE,width=1280,height=720",
            &format!("{encoder} {settings}"),
        );
        let theirs = ffmpeg.run(&format!(
            "-f {muxer} -i {} -fps_mode passthrough -f rawvideo -",
            scratch.write(muxer, joined(&done.out()))
        ));
        println!("{encoder}: {:.1} dB", psnr(&raw, &theirs, 10));
        assert!(psnr(&raw, &theirs, 10) > 40.0);
        if muxer == "apv" {
            // By table 4 of RFC 9924, 23 million luma samples per second need level 2.1, and 120
            // Mbit/s needs band 2 of that level.
            assert_eq!(joined(&done.out())[16..19], [33, 63, 2 << 5]);
        }
    }
    also_without_libav();
}

#[test]
fn no_frame_exceeds_the_bitrate_while_bitrate_and_content_change() {
    const CAPS: &str = "video/x-raw,format=I422_10LE,width=512,height=256,framerate=25/1";
    let picture = |pattern| {
        bytes_of(
            &run(&format!(
                "videotestsrc num-buffers=1 pattern={pattern} ! {CAPS}"
            ))
            .succeed()
            .out()[0],
        )
    };
    let flat = picture("black");
    let mixed = picture("smpte");
    let noise = Random(1).bytes(512 * 256 * 4);
    for (encoder, output) in [
        ("apvenc", "video/x-apv"),
        ("apvenc", "video/x-apv,alignment=tile"),
        ("vc2enc", "video/x-dirac"),
    ] {
        let mut rig = ElementHarness::with_caps(encoder, CAPS.parse().unwrap());
        let mut stream = Vec::new();
        rig.harness.set_sink_caps_str(output);
        for (round, bitrate) in [20_000u32, 2000, 90_000].into_iter().enumerate() {
            rig.element.set_property("bitrate", bitrate);
            for (index, picture) in [&flat, &flat, &noise, &noise, &mixed, &noise]
                .into_iter()
                .enumerate()
            {
                let frame =
                    joined(&rig.push([timed(&picture[..], FRAME * (6 * round + index) as u64)]));
                let limit = bitrate as usize * 1000 / 8 / 25;
                assert!(
                    frame.len() <= limit && (index != 3 || frame.len() > limit / 3),
                    "{output} {bitrate} {index}: {}",
                    frame.len()
                );
                stream.extend(frame);
            }
        }
        stream.extend(joined(&rig.finish([])));
        if encoder == "vc2enc" {
            let read = vc2::read(&stream);
            assert!(
                read.offsets_are_right
                    && read
                        .pictures
                        .iter()
                        .flat_map(|picture| &picture.slices)
                        .all(|slice| slice.len() <= 1400 - 12 - 20)
            );
        }
        if let (Some((ffmpeg, muxer)), scratch) = (reference_decoder(encoder), Scratch::new()) {
            assert_eq!(
                ffmpeg
                    .frame_hashes(&format!("-f {muxer} -i {}", scratch.write(muxer, stream)))
                    .len(),
                18
            );
        }
    }
    also_without_libav();
}

#[test]
fn apv_has_its_colour_hdr_metadata_tiles_and_quantiser() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_apv(), Scratch::new()) else {
        return;
    };
    let (_, done) = encode(
        "num-buffers=1",
        &format!("format=I422_10LE,width=1024,height=256,{HDR}"),
        "apvenc qp=33 tile-width=500 tile-height=256",
    );
    let tiles = apv::tiles(&joined(&done.out()));
    assert!(tiles.len() == 2 && tiles.iter().all(|tile| tile[20..23] == [33; 3]));
    let shown = ffmpeg
        .command(&format!(
            "-v info -f apv -i {} -vf showinfo -f null -",
            scratch.write("apv", joined(&done.out()))
        ))
        .output()
        .unwrap();
    let words = [
        "color_space:bt2020nc color_primaries:bt2020 color_trc:smpte2084",
        "r(0.7080,0.2920)",
        "max_luminance=1000.0",
        "MaxCLL=1000, MaxFALL=400",
    ];
    assert_message_contains(&[String::from_utf8_lossy(&shown.stderr).into()], &words);
}

#[test]
fn a_bitrate_that_is_too_low_is_an_error() {
    for encoder in ["apvenc", "vc2enc"] {
        assert_message_contains(
            &run(&format!(
                "videotestsrc num-buffers=1 ! {encoder} bitrate=10"
            ))
            .messages
            .errors,
            &["bitrate is too low"],
        );
    }
}

#[test]
fn ffmpeg_decodes_vc2_at_high_frame_rates() {
    let (Some(ffmpeg), scratch) = (Ffmpeg::for_vc2(), Scratch::new()) else {
        return;
    };
    for (frames, seconds) in [
        (48, 1),
        (48_000, 1001),
        (96, 1),
        (100, 1),
        (120_000, 1001),
        (120, 1),
    ] {
        let rate = gst::Fraction::new(frames, seconds);
        let coded = run(&format!("videotestsrc num-buffers=2 ! video/x-raw,format=I422_10LE,width=128,height=64,framerate={frames}/{seconds} ! vc2enc")).succeed();
        let file = scratch.write("out.vc2", joined(&coded.out()));
        let ours = run(&format!("filesrc location={file} ! decodebin")).succeed();
        assert_eq!(ours.track("out").caps[0].get("framerate"), Ok(rate));
        assert_eq!(
            hashes(&ours, 10),
            ffmpeg.frame_hashes(&format!("-f dirac -i {file}")),
            "{rate}"
        );
    }
}
