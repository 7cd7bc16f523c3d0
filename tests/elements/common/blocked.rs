// SPDX-License-Identifier: MPL-2.0

//! Checks that sending events and changing state never deadlock while downstream is blocked.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rtppro_test_support::data::Scratch;
use rtppro_test_support::link::{self, TestStream};
use rtppro_test_support::session::{Link, listening, looped};
use rtppro_test_support::*;

/// A call that has not returned after this time is considered deadlocked.
const DEADLOCK: Duration = Duration::from_secs(30);

/// An event or state change that is applied to a pipeline and must not deadlock.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Action {
    Eos,
    Seek(gst::SeekFlags),
    /// Sends flush-start and flush-stop, either to the element under test or upstream from the
    /// sink.
    Flush {
        from_sink: bool,
    },
    LoneFlushStop,
    /// Sends reconfigure, latency, force-key-unit and region-of-interest events upstream.
    Requests,
    /// Changes to the given state and then back to PLAYING.
    CycleState(gst::State),
}

const NON_FLUSHING_SEEK: Action = Action::Seek(gst::SeekFlags::empty());
const ACTIONS: [Action; 11] = [
    Action::Eos,
    Action::Seek(gst::SeekFlags::FLUSH),
    Action::Seek(gst::SeekFlags::FLUSH.union(gst::SeekFlags::SEGMENT)),
    NON_FLUSHING_SEEK,
    Action::Flush { from_sink: false },
    Action::Flush { from_sink: true },
    Action::LoneFlushStop,
    Action::Requests,
    Action::CycleState(gst::State::Paused),
    Action::CycleState(gst::State::Ready),
    Action::CycleState(gst::State::Null),
];

/// Actions that GStreamer serializes with the data flow. `filesrc` and sink pads block them until
/// downstream has accepted the preceding buffer.
const SERIALIZED: [Action; 3] = [Action::Eos, NON_FLUSHING_SEEK, Action::LoneFlushStop];
/// A flush that only travels upstream does not unblock downstream. GStreamer core then waits for
/// the streaming thread at the first pad that has one, before the element under test receives the
/// flush-stop.
const UPSTREAM_FLUSH: Action = Action::Flush { from_sink: true };

fn actions_except(excluded: &[Action]) -> Vec<Action> {
    let mut actions = ACTIONS.to_vec();
    actions.retain(|action| !excluded.contains(action));
    actions
}

impl Action {
    /// Performs the action and ignores its result, because the element is allowed to refuse it.
    fn apply(self, pipeline: &gst::Pipeline) {
        let subject = pipeline
            .by_name("src")
            .or(pipeline.by_name("sink"))
            .unwrap();
        let sink = pipeline.by_name("out").unwrap_or(subject.clone());
        match self {
            Self::Eos => {
                pipeline.send_event(gst::event::Eos::new());
            }
            Self::Seek(flags) => {
                pipeline.seek_simple(flags, FRAME).ok();
            }
            Self::Flush { from_sink } => {
                let target = if from_sink { &sink } else { &subject };
                target.send_event(gst::event::FlushStart::new());
                target.send_event(gst::event::FlushStop::new(true));
            }
            Self::LoneFlushStop => {
                subject.send_event(gst::event::FlushStop::new(true));
            }
            Self::Requests => {
                sink.send_event(gst::event::Reconfigure::new());
                sink.send_event(gst::event::Latency::new(FRAME));
                for fields in [
                    "GstForceKeyUnit, all-headers=true",
                    "GstRoiRequest, type=regions, region-ids=<1>",
                ] {
                    sink.send_event(gst::event::CustomUpstream::new(fields.parse().unwrap()));
                }
            }
            Self::CycleState(state) => {
                pipeline.set_state(state).ok();
                pipeline.set_state(gst::State::Playing).ok();
            }
        }
    }
}

/// Applies `action`, stops the pipeline, and asserts that both calls return. On a deadlock this
/// function exits the process, because a panic would hang again in the pipeline's destructor.
fn assert_returns(running: &TestPipeline, action: Action, moment: &str) {
    let pipeline = running.pipeline.clone();
    let (sender, steps) = mpsc::channel();
    std::thread::spawn(move || {
        action.apply(&pipeline);
        sender.send(()).unwrap();
        // Give the element's own threads time to handle the event and to block.
        std::thread::sleep(Duration::from_millis(30));
        pipeline.set_state(gst::State::Null).unwrap();
        sender.send(()).unwrap();
    });
    for step in ["the action", "the change to NULL"] {
        if steps.recv_timeout(DEADLOCK).is_err() {
            eprintln!("{step} does not return: {action:?}, {moment}");
            std::process::exit(1);
        }
    }
}

/// Builds a pipeline whose sink `out` blocks the streaming thread at the first buffer or EOS event.
/// The returned flag is set once the thread is blocked.
fn blocked(description: &str) -> (TestPipeline, Arc<AtomicBool>) {
    let running = TestPipeline::new(&format!("{description} ! fakesink name=out async=false"));
    let is_blocked = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_blocked);
    let pad = running.element("out").static_pad("sink").unwrap();
    pad.add_probe(gst::PadProbeType::BLOCK_DOWNSTREAM, move |_, info| {
        if info
            .event()
            .is_some_and(|event| event.type_() != gst::EventType::Eos)
        {
            return gst::PadProbeReturn::Pass;
        }
        flag.store(true, Ordering::Relaxed);
        gst::PadProbeReturn::Ok
    });
    (running, is_blocked)
}

/// Applies each action at three moments: at startup, while blocked in PLAYING, and while blocked in
/// PAUSED.
fn assert_returns_with_data(description: &str, actions: &[Action]) {
    for &action in actions {
        assert_returns(&blocked(description).0.play(), action, "at the start");
        for state in [gst::State::Playing, gst::State::Paused] {
            let (running, is_blocked) = blocked(description);
            let mut running = running.play();
            running.wait_until(|_| is_blocked.load(Ordering::Relaxed));
            running.pipeline.set_state(state).unwrap();
            assert_returns(&running, action, &format!("blocked in {state:?}"));
        }
    }
}

#[test]
fn the_sources_respond_before_their_sdp_exists() {
    let scratch = Scratch::new();
    for source in ["rtpv3csrc", "rtpprosrc"] {
        let description = format!("{source} name=src sdp-location={}", scratch.path("no.sdp"));
        for action in ACTIONS {
            assert_returns(&blocked(&description).0.play(), action, source);
            if source == "rtpprosrc" && action == UPSTREAM_FLUSH {
                continue;
            }
            // Repeat the action while an early EOS event is blocked downstream.
            let (running, is_blocked) = blocked(&description);
            let mut running = running.play();
            Action::Eos.apply(&running.pipeline);
            running.wait_until(|_| is_blocked.load(Ordering::Relaxed));
            assert_returns(&running, action, &format!("{source} after EOS"));
        }
    }
}

#[test]
fn the_v3c_source_responds_while_it_waits_for_packets() {
    let mut link = Link::new(&sample("four-tiles.v3c"), "");
    link.sdp();
    let description = format!(
        "rtpv3csrc name=src sdp-location={}",
        link.scratch.path("s.sdp")
    );
    for action in ACTIONS {
        assert_returns(&listening(blocked(&description).0), action, "listening");
    }
}

#[test]
fn the_v3c_source_responds_while_downstream_is_blocked() {
    let mut link = Link::new(&looped("four-tiles.v3c", 4000), "circuit-breaker=off");
    link.sdp();
    link.play();
    let description = format!(
        "rtpv3csrc name=src latency=20 sdp-location={}",
        link.scratch.path("s.sdp")
    );
    assert_returns_with_data(&description, &ACTIONS);
}

#[test]
fn the_link_source_responds_while_downstream_is_blocked() {
    let film = TestStream::apv(1);
    let port = free_port();
    let scratch = Scratch::new();
    let _sender = TestPipeline::start(&format!(
        "multifilesrc location={} loop=true ! apvparse framerate=100/1 \
         ! rtpprosink port={port} circuit-breaker=off",
        scratch.write("in.apv", &film.data)
    ));
    let description = format!(
        "rtpprosrc name=src sdp-location={}",
        scratch.write("s.sdp", link::sdp("APV", &[port]))
    );
    assert_returns_with_data(&description, &actions_except(&[UPSTREAM_FLUSH]));
}

#[test]
fn the_v3c_sink_responds_while_it_holds_data() {
    let scratch = Scratch::new();
    let description = format!(
        "filesrc location={} ! rtpv3csink name=src framerate=50/1 port={}",
        scratch.write("in.v3c", looped("four-tiles.v3c", 400)),
        free_port()
    );
    for action in ACTIONS {
        assert_returns(&TestPipeline::start(&description), action, "at the start");
        for state in [gst::State::Playing, gst::State::Paused] {
            // `filesrc` cannot send EOS while a paused sink blocks its buffer. This is true of any
            // sink, so the case is skipped.
            if action == Action::Eos && state == gst::State::Paused {
                continue;
            }
            let mut running = TestPipeline::start(&description);
            let sink = running.element("src");
            running.wait_until(|_| {
                let stats = sink.property::<gst::Structure>("stats");
                stats.get::<u64>("packets").is_ok_and(|count| count > 0)
            });
            running.pipeline.set_state(state).unwrap();
            assert_returns(&running, action, &format!("sending in {state:?}"));
        }
    }
}

#[test]
fn the_demuxer_and_the_decoder_respond_while_downstream_is_blocked() {
    let file = format!("filesrc location={}", path_of("four-objects.v3c"));
    let mut descriptions = vec![format!(
        "{file} ! v3cdemux name=src framerate=25/1 src.atlas_0"
    )];
    if cfg!(feature = "pointcloud") {
        descriptions.push(format!("{file} ! vpccdec name=src framerate=25/1"));
    }
    for description in descriptions {
        // A flush sent straight to a sink pad is invalid, because `filesrc` sends no segment after
        // it. The flushing seeks cover a valid flush.
        let flushes = [UPSTREAM_FLUSH, Action::Flush { from_sink: false }];
        let excluded = [&SERIALIZED[..], &flushes].concat();
        assert_returns_with_data(&description, &actions_except(&excluded));
    }
}

#[test]
fn a_seek_returns_if_the_v3c_sink_was_paused_in_the_middle_of_a_frame() {
    let mut link = Link::new(&looped("four-tiles.v3c", 400), "bundle=true");
    link.play();
    let bin = link.sender.element("sink");
    link.sender
        .wait_until(|_| session::stat(&bin, "packets") > 0);
    // One packet is held in front of the UDP sink until the bin has paused.
    let (arrive, arrived) = mpsc::channel();
    let (release, released) = mpsc::channel::<()>();
    let released = std::sync::Mutex::new(released);
    let pad = link.sender.element("rtp_0").static_pad("sink").unwrap();
    let packets = gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST;
    pad.add_probe(packets, move |_, _| {
        arrive.send(()).ok();
        released.lock().unwrap().recv().ok();
        gst::PadProbeReturn::Remove
    });
    arrived.recv_timeout(DEADLOCK).unwrap();
    link.sender.pipeline.set_state(gst::State::Paused).unwrap();
    drop(release);
    let seek = Action::Seek(gst::SeekFlags::FLUSH | gst::SeekFlags::SEGMENT);
    assert_returns(&link.sender, seek, "paused in the middle of a frame");
}
