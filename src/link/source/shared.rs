// SPDX-License-Identifier: MPL-2.0

//! What the element and its receiving thread both see.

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
    /// The packets that were put in order, and the bytes of their payloads.
    pub packets: u64,
    pub bytes: u64,
    pub lost: u64,
    pub strays: u64,
    /// Each with the overruns of its socket.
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
    /// Downstream wants parts of frames.
    pub in_subframes: AtomicBool,
    pub is_playing: AtomicBool,
    /// How often the element has begun to play since it started.
    pub plays: AtomicU32,
    pub is_stopping: AtomicBool,
}
