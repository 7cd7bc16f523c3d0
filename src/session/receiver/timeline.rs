// SPDX-License-Identifier: MPL-2.0

//! Times packets by their RTP timestamps, and the muxer's groups by the pipeline's clock.
//!
//! Each jitter buffer has its own idea of time, which is good to a few milliseconds, but frames of
//! different components must meet exactly. So the muxer works on the senders' timeline.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use gst::prelude::*;
use rtppro_bitstream::time::{Nanos, SECOND};
use rtppro_session::align::{Aligner, MAX_HELD, MAX_WAIT, SourceId};

use crate::base::lock;

#[derive(Debug)]
struct State {
    aligner: Aligner,
    /// The session is ending, so that nothing more will become known.
    is_released: bool,
    has_warned: bool,
}

#[derive(Debug)]
pub struct Timeline {
    bin: glib::WeakRef<gst::Element>,
    state: Mutex<State>,
    changed: Condvar,
}

impl Timeline {
    /// `is_common` says that all sources have the same timestamp for the same time.
    pub fn new(bin: &gst::Element, is_common: bool) -> Self {
        let state = State {
            aligner: Aligner::new(is_common),
            is_released: false,
            has_warned: false,
        };
        Self {
            bin: bin.downgrade(),
            state: Mutex::new(state),
            changed: Condvar::new(),
        }
    }

    fn now(&self) -> Nanos {
        self.bin
            .upgrade()
            .and_then(|bin| bin.current_running_time())
            .map_or(0, gst::ClockTime::nseconds)
    }

    /// `packet` comes from the socket.
    pub fn arrive(&self, id: SourceId, is_sparse: bool, timestamp: u32, packet: &gst::BufferRef) {
        let now = packet
            .dts()
            .map_or_else(|| self.now(), gst::ClockTime::nseconds);
        if lock(&self.state)
            .aligner
            .arrive(id, is_sparse, now, timestamp, packet.size())
        {
            self.changed.notify_all();
        }
    }

    pub fn sender_report(&self, id: SourceId, ntp_time: u64, timestamp: u32) {
        lock(&self.state)
            .aligner
            .sender_report(id, ntp_time, timestamp);
        self.changed.notify_all();
    }

    pub fn forget(&self, id: SourceId) {
        lock(&self.state).aligner.forget(id);
        self.changed.notify_all();
    }

    pub fn release(&self) {
        lock(&self.state).is_released = true;
        self.changed.notify_all();
    }

    /// The time of a packet, or `None` if its timestamp is corrupted. The call waits until the time
    /// can be known, while later packets gather in the jitter buffer.
    pub fn time(&self, id: SourceId, timestamp: u32) -> Option<gst::ClockTime> {
        let mut state = lock(&self.state);
        let is_new = state.aligner.is_new_timestamp(id, timestamp);
        while is_new && !state.is_released {
            let now = self.now();
            let Some(deadline) = state.aligner.wait_until(id, timestamp, now) else {
                break;
            };
            let waited = self
                .changed
                .wait_timeout(state, Duration::from_nanos(deadline - now));
            state = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        let time = state.aligner.time(id, timestamp);
        let warns = state.aligner.has_guessed && !std::mem::replace(&mut state.has_warned, true);
        drop(state);
        if is_new {
            self.changed.notify_all();
        }
        if let Some(bin) = warns.then(|| self.bin.upgrade()).flatten() {
            let limit = format!("{} s or {} MiB", MAX_WAIT / SECOND, MAX_HELD >> 20);
            gst::element_warning!(
                bin,
                gst::StreamError::Format,
                ("A stream has had no sender report within the limit of {limit}, so it is aligned by arrival until one comes")
            );
        }
        time.map(gst::ClockTime::from_nseconds)
    }

    /// The running time at which a frame of this time arrives when it is not held up.
    pub fn running_time(&self, time: gst::ClockTime) -> gst::ClockTime {
        let now = self.now();
        let running_time = lock(&self.state).aligner.running_time(time.nseconds(), now);
        gst::ClockTime::from_nseconds(running_time)
    }
}
