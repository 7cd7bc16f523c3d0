// SPDX-License-Identifier: MPL-2.0

//! Tests with concatenated V3C sample streams, looped playback and corrupted files.

use rtppro_test_support::data::{Scratch, case, case_path};
use rtppro_test_support::session::*;
use rtppro_test_support::*;

/// Returns the groups of the two chunk files. Each file holds one group of `point-cloud.v3c` after
/// its own sample stream header.
fn chunks() -> Vec<Group> {
    ["chunk0.bit", "chunk1.bit"]
        .into_iter()
        .flat_map(|name| groups(&case(name)))
        .collect()
}

/// Returns three source descriptions that each produce the two groups twice: looped chunk files, a
/// looped whole file, and `concat`.
fn sources() -> [String; 3] {
    let whole = path_of("point-cloud.v3c");
    let part = |index: usize| {
        format!(
            "filesrc location={} ! c. ",
            case_path(&format!("chunk{}.bit", index % 2))
        )
    };
    [
        format!(
            "multifilesrc location={} loop=true stop-index=1 num-buffers=4",
            case_path("chunk%d.bit")
        ),
        format!("multifilesrc location={whole} loop=true num-buffers=2"),
        (0..4).map(part).collect::<String>() + "concat name=c",
    ]
}

fn link_from(source: &str) -> Link {
    let mut link = Link::new(&[], "");
    link.sender = TestPipeline::new(&format!(
        "{source} ! rtpv3csink name=sink framerate=50/1 port={} sdp-location={}",
        link.port,
        link.scratch.path("s.sdp")
    ));
    link
}

#[test]
fn sample_streams_in_a_row_are_on_one_timeline() {
    for source in sources() {
        let done = TestPipeline::start(&format!("{source} ! v3cdemux name=every framerate=25/1"))
            .succeed();
        assert_eq!(
            milliseconds(&done.track("atlas_0").buffers),
            Vec::from_iter((0..16).map(|frame| frame * 40)),
            "{source}"
        );
        assert_eq!(done.messages.warnings, [""; 0]);
        let mut link = link_from(&source);
        let receiver = link.receiver("");
        assert!(
            groups(&joined(&link.run(receiver).out())) == [chunks(), chunks()].concat(),
            "{source}"
        );
    }
}

#[test]
fn segment_seeks_loop_a_session() {
    let mut link = Link::new(&sample("point-cloud.v3c"), "");
    let mut receiver = listening(link.receiver(""));
    let (pipeline, bus) = (&link.sender.pipeline, link.sender.pipeline.bus().unwrap());
    pipeline
        .seek_simple(
            gst::SeekFlags::FLUSH | gst::SeekFlags::SEGMENT,
            ClockTime::ZERO,
        )
        .unwrap();
    link.play();
    for flags in [
        gst::SeekFlags::SEGMENT,
        gst::SeekFlags::SEGMENT,
        gst::SeekFlags::empty(),
    ] {
        bus.timed_pop_filtered(
            ClockTime::from_seconds(60),
            &[gst::MessageType::SegmentDone],
        )
        .unwrap();
        pipeline.seek_simple(flags, ClockTime::ZERO).unwrap();
    }
    receiver = receiver.succeed();
    assert!(groups(&joined(&receiver.out())) == groups(&looped("point-cloud.v3c", 4)));
    let mut starts = milliseconds(&receiver.out());
    starts.dedup();
    assert!(starts.len() == 8 && starts.is_sorted(), "{starts:?}");
    assert_eq!(receiver.messages.warnings, [""; 0]);
}

#[test]
fn after_damage_in_a_file_the_demuxer_goes_on_at_the_next_parameter_set() {
    let mut file = looped("point-cloud.v3c", 2);
    let scratch = Scratch::new();
    // Remove bytes from the middle of the second group, so that a unit size no longer points to the
    // start of a unit.
    file.drain(10_000..11_001);
    let done = TestPipeline::start(&format!(
        "filesrc location={} ! v3cdemux name=every framerate=25/1",
        scratch.write("in.v3c", file)
    ))
    .succeed();
    let atlas = each_bytes(&done.track("atlas_0").buffers);
    let whole = each_bytes(&nal::component("point-cloud.v3c", "atlas_0"));
    assert!(
        atlas.starts_with(&whole[..4]) && atlas.ends_with(&whole),
        "{} frames, {:?}",
        atlas.len(),
        done.messages
    );
    assert!(!done.messages.warnings.is_empty());
}

#[test]
fn decodebin3_does_not_fail_on_the_samples() {
    for name in crate::v3c::demux::SAMPLES {
        let done = TestPipeline::start(&format!(
            "filesrc location={} ! decodebin3 name=every",
            path_of(name)
        ))
        .succeed();
        let is_shown = |track: &pipeline::Track| {
            !track.buffers.is_empty() && track.caps[0].name() == "video/x-raw"
        };
        assert!(done.tracks().values().any(is_shown), "{name}");
    }
}
