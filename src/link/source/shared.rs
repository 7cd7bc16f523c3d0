// SPDX-License-Identifier: MPL-2.0

//! The state shared between the `rtpprosrc` element and its receiving thread.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32};

use rtppro_engine::Statistics;
use rtppro_session::merge::PathStats;

use super::properties::SrcProperties;
use super::queue::Queue;
use crate::base::ChangeTracked;

#[derive(Debug, Clone, Default)]
pub struct Counts {
    pub frames: Statistics,
    /// The number of RTP packets delivered after reordering. `bytes` is their total payload size.
    pub packets: u64,
    pub bytes: u64,
    pub lost: u64,
    pub strays: u64,
    /// The statistics of each network path, paired with its count of socket buffer overruns.
    pub paths: Vec<(PathStats, u64)>,
}

impl Counts {
    pub fn structure(&self) -> gst::Structure {
        let path = |(health, overruns): &(PathStats, u64)| {
            gst::Structure::builder("path")
                .field("packets", health.packets)
                .field("bytes", health.bytes)
                .field("packets-lost", health.lost)
                .field("packets-used", health.used)
                .field("overruns", *overruns)
                .field("up", health.packets > 0 && !health.has_failed)
                .build()
        };
        gst::Structure::builder("application/x-rtp-link-stats")
            .field("packets", self.packets)
            .field("bytes", self.bytes)
            .field("packets-lost", self.lost)
            .field("packets-malformed", self.frames.packets_malformed)
            .field("packets-stray", self.strays)
            .field("frames-out", self.frames.frames_out)
            .field("frames-dropped", self.frames.frames_dropped)
            .field("frames-concealed", self.frames.frames_concealed)
            .field("paths", gst::Array::new(self.paths.iter().map(path)))
            .build()
    }
}

#[derive(Debug, Default)]
pub struct Shared {
    pub properties: ChangeTracked<SrcProperties>,
    pub queue: Queue,
    pub counts: Mutex<Counts>,
    /// Whether downstream has negotiated subframes instead of whole frames.
    pub in_subframes: AtomicBool,
    pub is_playing: AtomicBool,
    /// The number of times that the element has entered PLAYING since it was started.
    pub plays: AtomicU32,
    pub is_stopping: AtomicBool,
}
