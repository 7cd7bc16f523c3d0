// SPDX-License-Identifier: MPL-2.0

//! Runs complete pipelines with a time limit, and records their output and bus messages.

use std::collections::BTreeMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::init;

const TIME_LIMIT: Duration = Duration::from_secs(90);

/// The errors, warnings, EOS and plugin-specific element messages collected from a bus.
#[derive(Debug, Clone, Default)]
pub struct Messages {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    pub elements: Vec<gst::Structure>,
    pub eos: bool,
}

impl Messages {
    pub fn note(&mut self, message: &gst::Message) {
        match message.view() {
            gst::MessageView::Error(error) => self.errors.push(error.error().to_string()),
            gst::MessageView::Warning(warning) => self.warnings.push(warning.error().to_string()),
            gst::MessageView::Element(element) => self.elements.extend(
                element
                    .structure()
                    .filter(|fields| {
                        ["GstRoi", "GstRtpPro"]
                            .iter()
                            .any(|own| fields.name().starts_with(own))
                    })
                    .map(ToOwned::to_owned),
            ),
            gst::MessageView::Eos(_) => self.eos = true,
            _ => {}
        }
    }
}

/// A record of the buffers, caps and events that passed through one pad.
#[derive(Debug, Clone, Default)]
pub struct Track {
    pub buffers: Vec<gst::Buffer>,
    pub caps: Vec<gst::Structure>,
    pub events: Vec<gst::Event>,
}

type Tracks = Arc<Mutex<BTreeMap<String, Track>>>;

fn record(pad: &gst::Pad, name: String, tracks: &Tracks) {
    let tracks = Arc::clone(tracks);
    let caps = pad
        .current_caps()
        .and_then(|caps| caps.structure(0).map(ToOwned::to_owned));
    tracks
        .lock()
        .unwrap()
        .entry(name.clone())
        .or_default()
        .caps
        .extend(caps);
    pad.add_probe(
        gst::PadProbeType::DATA_DOWNSTREAM | gst::PadProbeType::EVENT_FLUSH,
        move |_, info| {
            let mut tracks = tracks.lock().unwrap();
            let track = tracks.get_mut(&name).unwrap();
            track.buffers.extend(info.buffer().cloned());
            track.buffers.extend(
                info.buffer_list()
                    .into_iter()
                    .flat_map(|list| list.iter_owned()),
            );
            match info.event().map(|event| event.view()) {
                Some(gst::EventView::Caps(event)) => track
                    .caps
                    .extend(event.caps().structure(0).map(ToOwned::to_owned)),
                Some(gst::EventView::FlushStop(_)) => {
                    track.buffers = Default::default();
                    track.events = Default::default();
                }
                _ => track.events.extend(info.event().cloned()),
            }
            track.caps.dedup();
            gst::PadProbeReturn::Ok
        },
    );
}

/// A test pipeline that records the data reaching each `fakesink` under the sink's name. If the
/// pipeline has an element named `every`, each pad that the element adds is linked to a new sink
/// and recorded under the pad's name.
pub struct TestPipeline {
    pub pipeline: gst::Pipeline,
    pub messages: Messages,
    tracks: Tracks,
}

impl TestPipeline {
    pub fn new(description: &str) -> Self {
        init();
        let pipeline: gst::Pipeline = gst::parse::launch(description).unwrap().downcast().unwrap();
        let tracks = Tracks::default();
        for sink in pipeline
            .iterate_all_by_element_factory_name("fakesink")
            .into_iter()
            .map(Result::unwrap)
        {
            record(
                &sink.static_pad("sink").unwrap(),
                sink.name().into(),
                &tracks,
            );
        }
        if let Some(every) = pipeline.by_name("every") {
            let tracks = Arc::clone(&tracks);
            every.connect_pad_added(move |element, pad| {
                let sink = gst::ElementFactory::make("fakesink")
                    .property("async", false)
                    .build()
                    .unwrap();
                element
                    .parent()
                    .and_downcast::<gst::Bin>()
                    .unwrap()
                    .add(&sink)
                    .unwrap();
                record(
                    &sink.static_pad("sink").unwrap(),
                    pad.name().into(),
                    &tracks,
                );
                sink.sync_state_with_parent().unwrap();
                pad.link(&sink.static_pad("sink").unwrap()).unwrap();
            });
        }
        Self {
            pipeline,
            messages: Messages::default(),
            tracks,
        }
    }

    pub fn start(description: &str) -> Self {
        Self::new(description).play()
    }

    /// Sets the pipeline to PLAYING. A failed state change is reported as an error message on the
    /// bus.
    pub fn play(self) -> Self {
        self.pipeline.set_state(gst::State::Playing).ok();
        self
    }

    pub fn element(&self, name: &str) -> gst::Element {
        self.pipeline.by_name(name).unwrap()
    }

    #[track_caller]
    pub fn wait_until(&mut self, mut done: impl FnMut(&Self) -> bool) {
        let bus = self.pipeline.bus().unwrap();
        let started = Instant::now();
        loop {
            for message in bus.iter_timed(gst::ClockTime::from_mseconds(2)).take(100) {
                self.messages.note(&message);
            }
            if done(self) {
                return;
            }
            assert!(
                started.elapsed() < TIME_LIMIT && self.messages.errors.is_empty(),
                "it did not happen: {:?}",
                self.messages
            );
        }
    }

    /// Waits for EOS or an error message.
    #[track_caller]
    pub fn finish(mut self) -> Self {
        self.wait_until(|this| this.messages.eos || !this.messages.errors.is_empty());
        self
    }

    #[track_caller]
    pub fn succeed(self) -> Self {
        let this = self.finish();
        assert!(this.messages.errors.is_empty(), "{:?}", this.messages);
        this
    }

    /// Clears the recorded messages, buffers, caps and events.
    pub fn forget(&mut self) {
        self.messages = Messages::default();
        for track in self.tracks.lock().unwrap().values_mut() {
            *track = Track::default();
        }
    }

    pub fn tracks(&self) -> BTreeMap<String, Track> {
        self.tracks.lock().unwrap().clone()
    }

    pub fn track(&self, name: &str) -> Track {
        self.tracks
            .lock()
            .unwrap()
            .get(name)
            .cloned()
            .unwrap_or_default()
    }

    pub fn out(&self) -> Vec<gst::Buffer> {
        self.track("out").buffers
    }
}

impl Drop for TestPipeline {
    fn drop(&mut self) {
        self.pipeline.set_state(gst::State::Null).unwrap();
    }
}

/// Appends a `fakesink` named `out` to `description`, and runs the pipeline until EOS or an error.
#[track_caller]
pub fn run(description: &str) -> TestPipeline {
    TestPipeline::start(&format!("{description} ! fakesink name=out")).finish()
}

/// Reserves a block of 32 free UDP ports below the ephemeral port range, and returns the first
/// port.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let block = || {
        10_000
            + 32 * (((std::process::id() % 600) as u16 + NEXT.fetch_add(1, Ordering::Relaxed))
                % 600)
    };
    // A TCP listener on the last port reserves the block, so that other test processes skip the
    // block even before its UDP ports are bound.
    static CLAIMS: Mutex<Vec<std::net::TcpListener>> = Mutex::new(Vec::new());
    let is_free = |&first: &u16| {
        let Ok(claim) = std::net::TcpListener::bind(("127.0.0.1", first + 31)) else {
            return false;
        };
        let mut claims = CLAIMS.lock().unwrap();
        claims.truncate(99);
        claims.insert(0, claim);
        (first..first + 32).all(|port| UdpSocket::bind(("127.0.0.1", port)).is_ok())
    };
    std::iter::repeat_with(block)
        .take(600)
        .find(is_free)
        .unwrap()
}
