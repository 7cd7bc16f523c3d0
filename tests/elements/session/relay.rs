// SPDX-License-Identifier: MPL-2.0

//! Tests of a relay, in which one `rtpv3csrc` feeds a separate `rtpv3csink` for each viewer.

use gstrtppro::events::RegionsSent;
use rtppro_test_support::replay::{payload_type, timestamp};
use rtppro_test_support::session::*;
use rtppro_test_support::*;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

const TILED: &str = "regions=auto independent-slices=true";

/// Returns the region ids of each `RegionsSent` event that the relay has received from the origin.
fn answers(relay: &TestPipeline) -> Vec<Vec<u16>> {
    let events = relay.track("tap").events;
    let answers = events
        .iter()
        .filter_map(|event| RegionsSent::parse(event.structure()?));
    answers.map(|sent| sent.ids).collect()
}

#[track_caller]
fn wait_for_regions(running: &mut TestPipeline, ids: &[u16]) {
    running.wait_until(|relay| answers(relay).last().is_some_and(|last| last == ids));
}

/// Returns the atlas tiles that have patches in the first frame of `group`.
fn tiles_of(group: &Group) -> Vec<&Vec<u8>> {
    let atlas = group.iter().find(|(header, _)| *header >> 27 == 1).unwrap();
    let tiles = atlas.1.iter().filter(|unit| nal::kind(unit) < 30);
    tiles.take(4).filter(|tile| tile.len() > 8).collect()
}

/// Waits until the viewer receives a group that has exactly the tiles `ids` of the sample.
#[track_caller]
fn wait_for_tiles(viewer: &mut TestPipeline, ids: &[usize]) {
    let sent = groups(&sample("four-objects.v3c"));
    let is_wanted = |group: &Group| {
        sent.iter().any(|sent| {
            let all = tiles_of(sent);
            tiles_of(group) == Vec::from_iter(ids.iter().map(|&id| all[id]))
        })
    };
    viewer.wait_until(|viewer| {
        let out = viewer.out();
        // Check the second-to-last group, because the last one may be incomplete.
        !out.is_empty()
            && groups(&joined(&out))
                .iter()
                .rev()
                .nth(1)
                .is_some_and(is_wanted)
    });
}

/// The original sender, and the relay pipeline that receives its stream and forwards it to viewers.
struct OriginAndRelay {
    origin: Link,
    relay: TestPipeline,
}

impl OriginAndRelay {
    /// Starts an origin that sends 15 frames per second, and a relay with one sink for each viewer.
    /// The sinks are named `sink0`, `sink1` and so on.
    fn new(viewers: usize, source_settings: &str, sink_settings: &str) -> Self {
        let file = looped("four-objects.v3c", 300);
        let mut origin = Link::new(&file, &format!("{TILED} framerate=15/1"));
        origin.sdp();
        let mut description = format!(
            "rtpv3csrc name=src sdp-location={} {source_settings} ! tee name=t \
             t. ! queue ! fakesink name=tap async=false",
            origin.scratch.path("s.sdp")
        );
        for index in 0..viewers {
            description += &format!(
                " t. ! queue ! rtpv3csink name=sink{index} port={} sdp-location={} {sink_settings}",
                free_port(),
                origin.scratch.path(&format!("viewer{index}.sdp"))
            );
        }
        let relay = listening(TestPipeline::new(&description));
        origin.play();
        Self { origin, relay }
    }

    fn viewer(&self, index: usize, roi: &str) -> TestPipeline {
        TestPipeline::new(&format!(
            "rtpv3csrc name=src timeout=60000 sdp-location={} roi=\"{roi}\" ! fakesink name=out",
            self.origin.scratch.path(&format!("viewer{index}.sdp"))
        ))
    }
}

#[test]
fn a_relay_obeys_its_viewer_and_keeps_the_frame_rate() {
    let mut chain = OriginAndRelay::new(1, "", TILED);
    let viewer = chain.viewer(0, "regions=1");
    let timestamps = Arc::new(Mutex::new(BTreeSet::new()));
    let seen = Arc::clone(&timestamps);
    on_sockets(&viewer.element("src"), move |packet| {
        if !is_rtcp(packet) && payload_type(packet) == 96 {
            seen.lock().unwrap().insert(timestamp(packet));
        }
        true
    });
    let mut viewer = viewer.play();
    wait_for_tiles(&mut viewer, &[1]);
    wait_for_regions(&mut chain.relay, &[1]);

    // The relay no longer receives region 3, so it must request that region from the origin.
    viewer.element("src").set_property("roi", "regions=3");
    wait_for_tiles(&mut viewer, &[3]);
    wait_for_regions(&mut chain.relay, &[3]);

    let timestamps = Vec::from_iter(timestamps.lock().unwrap().clone());
    let steps = timestamps.windows(2).map(|pair| pair[1] - pair[0]);
    // Ignore a step of 2^31 or more, which is caused by RTP timestamp wraparound.
    let steps: Vec<_> = steps.filter(|&step| step < 1 << 31).collect();
    assert!(steps.len() > 8, "{steps:?}");
    assert!(
        steps.iter().all(|step| step.abs_diff(6000) <= 1),
        "{steps:?}"
    );
    chain.relay.wait_until(|_| true);
    assert_eq!(chain.relay.messages.warnings, [""; 0]);
}

#[test]
fn behind_a_tee_each_viewer_gets_its_own_regions_and_the_origin_sends_their_union() {
    let mut chain = OriginAndRelay::new(2, "", TILED);
    let mut first = chain.viewer(0, "regions=0").play();
    wait_for_tiles(&mut first, &[0]);
    // The second sink has not received a request yet, so it still needs all regions.
    wait_for_regions(&mut chain.relay, &[0, 1, 2, 3]);

    let mut second = chain.viewer(1, "regions=2").play();
    wait_for_tiles(&mut second, &[2]);
    wait_for_regions(&mut chain.relay, &[0, 2]);
    wait_for_tiles(&mut first, &[0]);

    drop(second);
    wait_for_regions(&mut chain.relay, &[0, 1, 2, 3]);
}

#[test]
fn the_relays_own_request_overrides_those_of_its_viewers() {
    let chain = OriginAndRelay::new(1, "roi=all", TILED);
    let mut viewer = chain.viewer(0, "regions=1").play();
    wait_for_tiles(&mut viewer, &[1]);
    viewer.element("src").set_property("roi", "regions=2");
    wait_for_tiles(&mut viewer, &[2]);
    let answers = answers(&chain.relay);
    assert!(!answers.is_empty() && answers.iter().all(|ids| ids == &[0, 1, 2, 3]));
}
