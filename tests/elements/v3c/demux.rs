// SPDX-License-Identifier: MPL-2.0

//! Tests of `v3cdemux`, including round trips of its components through their payloaders.

use std::collections::BTreeMap;

use rtppro_test_support::data::Scratch;
use rtppro_test_support::nal::{self, byte_stream, sample_stream};
use rtppro_test_support::pipeline::Track;
use rtppro_test_support::*;

pub const SAMPLES: [&str; 5] = [
    "point-cloud.v3c",
    "four-tiles.v3c",
    "growing-atlas.v3c",
    "immersive.v3c",
    "mesh.v3c",
];

fn demux(file: &str, source_settings: &str) -> TestPipeline {
    TestPipeline::start(&format!(
        "filesrc location={file} {source_settings} ! v3cdemux name=every framerate=25/1"
    ))
    .finish()
}

fn component_of(track: &Track) -> u32 {
    let header = track.caps[0].get::<gst::Buffer>("v3c-unit-header");
    header.map_or(0, |header| be(&bytes_of(&header)) as u32 & !(15 << 23))
}

fn assert_components_round_trip(file: &str) {
    let mut expected: BTreeMap<u32, Vec<Vec<u8>>> = BTreeMap::new();
    for (header, units) in session::sent_groups(&std::fs::read(file).unwrap())
        .into_iter()
        .flatten()
    {
        expected
            .entry(header & !(15 << 23))
            .or_default()
            .extend(units);
    }
    for source in ["", "blocksize=13"] {
        let done = demux(file, source).succeed();
        assert_eq!(
            (done.tracks().len(), &done.messages.warnings[..]),
            (expected.len(), &[][..]),
            "{file}"
        );
        for (pad, track) in done.tracks() {
            let units = &expected[&component_of(&track)];
            let pair = match pad.split('_').next().unwrap() {
                "vps" => {
                    assert_eq!(&each_bytes(&track.buffers), units);
                    continue;
                }
                "video" => {
                    assert!(joined(&track.buffers) == byte_stream(units), "{file} {pad}");
                    continue;
                }
                "basemesh" => "rtpbmesh",
                "displacement" => "rtpvdmcd",
                _ => "rtpv3c",
            };
            assert_eq!(&nal::all_units(&track.buffers), units, "{file} {pad}");
            for settings in ["mtu=100", "aggregate-mode=zero-latency"] {
                let out = run(&format!("filesrc location={file} ! v3cdemux name=d d.{pad} ! {pair}pay {settings} ! {pair}depay")).succeed().out();
                assert_eq!(each_bytes(&out), each_bytes(&track.buffers), "{file} {pad}");
                assert_eq!(
                    flagged(&out, BufferFlags::DELTA_UNIT),
                    flagged(&track.buffers, BufferFlags::DELTA_UNIT)
                );
            }
        }
    }
}

#[test]
fn the_components_of_the_samples_round_trip() {
    for file in &SAMPLES.map(path_of) {
        assert_components_round_trip(file);
    }
}

#[test]
fn the_components_of_the_corpus_round_trip_with_the_expected_frame_counts() {
    for file in corpus_files("v3c", "v3c", 16) {
        assert_components_round_trip(&file);
        if file.contains("/tiled/") {
            continue;
        }
        let (folder, name) = file.rsplit_once('/').unwrap();
        let dump: serde_json::Value = serde_json::from_slice(
            &std::fs::read(format!("{folder}/dumps/{}", name.replace(".v3c", ".json"))).unwrap(),
        )
        .unwrap();
        let mut expected = BTreeMap::new();
        for unit in dump["units"].as_array().unwrap() {
            let component = be(&hex(unit["header"].as_str().unwrap())) as u32 & !(15 << 23);
            *expected.entry(component).or_default() +=
                unit["frames"].as_u64().unwrap_or(1) as usize;
        }
        let found: BTreeMap<_, _> = demux(&file, "")
            .tracks()
            .values()
            .map(|track| (component_of(track), track.buffers.len()))
            .collect();
        assert_eq!(found, expected, "{file}");
    }
}

#[test]
fn maps_and_b_pictures_get_their_times() {
    let tracks = demux(&path_of("point-cloud.v3c"), "").succeed().tracks();
    assert_eq!(
        tracks.keys().collect::<Vec<_>>(),
        ["atlas_0", "video_0", "video_1", "video_2", "vps"]
    );
    assert_eq!(milliseconds(&tracks["vps"].buffers), [0, 160]);
    assert_eq!(
        milliseconds(&tracks["atlas_0"].buffers),
        [0, 40, 80, 120, 160, 200, 240, 280]
    );
    assert_eq!(
        flagged(&tracks["atlas_0"].buffers, BufferFlags::DELTA_UNIT),
        [false, true, true, true].repeat(2)
    );
    for (pad, step) in [("video_0", 40), ("video_1", 20), ("video_2", 20)] {
        // The decoder outputs pictures in presentation order, each with the PTS of its input
        // buffer. Evenly spaced output therefore shows that the demuxer's timestamps are right.
        let decoded = run(&format!(
            "filesrc location={} ! v3cdemux framerate=25/1 name=d d.{pad} ! avdec_h265",
            path_of("point-cloud.v3c")
        ));
        assert_eq!(
            milliseconds(&decoded.succeed().out()),
            (0..320).step_by(step).collect::<Vec<_>>()
        );
        assert!(tracks[pad].buffers.is_sorted_by_key(|buffer| buffer.dts()));
    }
    assert!(!milliseconds(&tracks["video_1"].buffers).is_sorted());
}

#[test]
fn a_sparse_atlas_is_timed_by_the_video_at_the_streams_own_rate() {
    let done = TestPipeline::start(&format!(
        "filesrc location={} ! v3cdemux name=every",
        path_of("immersive.v3c")
    ))
    .succeed();
    assert_eq!(done.messages.warnings, [""; 0]);
    for pad in ["common_atlas", "atlas_0", "atlas_1"] {
        assert_eq!(milliseconds(&done.track(pad).buffers), [0, 160]);
        assert!(
            done.track(pad)
                .events
                .iter()
                .any(|event| event.type_() == gst::EventType::Gap)
        );
    }
    let done = TestPipeline::start(&format!(
        "filesrc location={} ! v3cdemux name=every",
        path_of("mesh.v3c")
    ))
    .succeed();
    assert_message_contains(&done.messages.warnings, &["30/1", "framerate"]);
}

#[test]
fn a_new_frame_rate_in_the_caps_applies_from_the_next_group() {
    let running = TestPipeline::start("appsrc name=in ! v3cdemux name=every");
    let source = running.element("in").downcast::<gst_app::AppSrc>().unwrap();
    // The sample has two groups of four frames. Only the first copy needs the sample stream header
    // byte.
    let file = sample("four-objects.v3c");
    for (data, rate) in [(&file[..], 25), (&file[1..], 10)] {
        let caps = format!("application/x-v3c, framerate={rate}/1");
        source.set_caps(Some(&caps.parse().unwrap()));
        let buffer = gst::Buffer::from_slice(data.to_vec());
        source.push_buffer(buffer).unwrap();
    }
    source.end_of_stream().unwrap();
    let done = running.succeed();
    assert_eq!(milliseconds(&done.track("vps").buffers), [0, 160, 320, 720]);
    let rates = done.track("video_0").caps.into_iter();
    let mut rates = Vec::from_iter(rates.map(|caps| caps.get::<gst::Fraction>("framerate")));
    rates.dedup();
    assert_eq!(rates, [Ok(25.into()), Ok(10.into())]);
}

#[test]
fn video_pads_link_to_the_stock_payloader() {
    let source = format!(
        "filesrc location={} ! v3cdemux name=d d.video_1",
        path_of("point-cloud.v3c")
    );
    assert_eq!(
        run(&format!(
            "{source} ! rtph265pay ! rtph265depay ! avdec_h265"
        ))
        .succeed()
        .out()
        .len(),
        16
    );
}

/// Builds a V3C stream from the first VPS and atlas unit of `point-cloud.v3c`, with H.264 video
/// from FFmpeg as the occupancy component.
pub fn with_h264(ffmpeg: &tools::Ffmpeg) -> Vec<u8> {
    let stream = ffmpeg.run("-f lavfi -i testsrc2=s=64x64:r=25 -frames:v 4 -c:v libx264 -x264-params bframes=2:b-adapt=0 -f h264 -");
    let video = nal::of_byte_stream(&stream);
    let mut units = packet::split(&sample("point-cloud.v3c")[1..], 2)[..2].to_vec();
    units[0][4] = 0;
    units.push([hex("10000000"), nal::access_unit(&video)].concat());
    [vec![3 << 5], nal::access_unit(&units)].concat()
}

#[test]
fn h264_components_are_timed_and_sent() {
    let Some(ffmpeg) = tools::Ffmpeg::for_vc2() else {
        return;
    };
    let scratch = Scratch::new();
    let source = format!(
        "filesrc location={} ! v3cdemux framerate=25/1 name=d d.video_0",
        scratch.write("in.v3c", with_h264(&ffmpeg))
    );
    assert_eq!(
        milliseconds(&run(&source).succeed().out()),
        [0, 120, 40, 80]
    );
    assert_eq!(
        run(&format!(
            "{source} ! rtph264pay ! rtph264depay ! avdec_h264"
        ))
        .succeed()
        .out()
        .len(),
        4
    );
}

#[test]
fn unreadable_mesh_headers_cause_a_warning_but_no_data_loss() {
    let mut file = sample("mesh.v3c");
    let set = sample_stream(&file)
        .into_iter()
        .find(|unit| unit.kind() == 7)
        .unwrap()
        .nals
        .remove(1);
    while let Some(at) = file.windows(set.len()).position(|window| window == set) {
        file[at + 2..at + set.len()].fill(0);
    }
    let scratch = Scratch::new();
    let done = demux(&scratch.write("in.v3c", &file), "").succeed();
    let expected: Vec<_> = sample_stream(&file)
        .into_iter()
        .filter(|unit| unit.kind() == 7)
        .flat_map(|unit| unit.nals)
        .collect();
    assert_eq!(nal::all_units(&done.track("basemesh_0").buffers), expected);
    assert_eq!(done.track("basemesh_0").buffers.len(), 8);
    assert_message_contains(&done.messages.warnings, &["Basemesh", "cannot be read"]);
}

#[test]
fn bad_files_are_reported() {
    let file = sample("point-cloud.v3c");
    let scratch = Scratch::new();
    let whole = demux(&path_of("point-cloud.v3c"), "").tracks();
    let cut = demux(&scratch.write("cut.v3c", &file[..file.len() - 5]), "").succeed();
    assert_message_contains(&cut.messages.warnings, &["truncated"]);
    for (pad, track) in whole {
        let kept = track.buffers.len() - usize::from(pad == "video_2");
        assert_eq!(
            each_bytes(&cut.track(&pad).buffers),
            each_bytes(&track.buffers[..kept]),
            "{pad}"
        );
    }
    for other in [sample("hdr.apv"), Vec::new(), file[..3].to_vec()] {
        assert_message_contains(
            &demux(&scratch.write("other.v3c", other), "")
                .messages
                .errors,
            &["V3C sample stream"],
        );
    }
}

#[test]
fn files_are_recognised() {
    let scratch = Scratch::new();
    let unsigned = scratch.write(
        "old",
        apv::sized(&apv::access_units(&sample("hdr.apv"))[0][8..]),
    );
    let v3c = SAMPLES
        .map(path_of)
        .into_iter()
        .chain(corpus_files("v3c", "v3c", 16))
        .map(|file| (file, "application/x-v3c"));
    let apv = [path_of("hdr.apv"), unsigned]
        .into_iter()
        .chain(corpus_files("apv", "apv", 21))
        .map(|file| (file, "video/x-apv"));
    for (file, expected) in v3c
        .chain(apv)
        .chain([(path_of("fields.vc2"), "video/x-dirac")])
    {
        // Copy the file to a name without an extension, so that typefinding must use the content.
        let copy = scratch.write("file", std::fs::read(&file).unwrap());
        assert_eq!(
            run(&format!("filesrc location={copy} ! typefind"))
                .succeed()
                .track("out")
                .caps[0]
                .name(),
            expected,
            "{file}"
        );
    }
}
