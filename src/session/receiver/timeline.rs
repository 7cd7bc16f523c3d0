// SPDX-License-Identifier: MPL-2.0

//! Derives buffer timestamps from RTP timestamps, and converts the timestamps of the muxer's output
//! to the pipeline's running time.
//!
//! Each jitter buffer estimates timestamps independently, with an error of a few milliseconds, but
//! the muxer needs the components of a frame to have identical timestamps. The muxer therefore
//! works on the senders' timeline instead of the jitter buffers' timestamps.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use gst::prelude::*;
use rtppro_bitstream::time::{Nanos, SECOND};
use rtppro_session::align::{Aligner, MAX_HELD, MAX_WAIT, SourceId};

use crate::base::lock;

#[derive(Debug)]
struct State {
    aligner: Aligner,
    /// Set when the session is ending. No more timing information will arrive, so packets no longer
    /// wait for alignment.
    is_released: bool,
    has_warned: bool,
}

/// Maps the RTP timestamps of all sources to one timeline. This is a thread-safe, blocking wrapper
/// around [`Aligner`].
#[derive(Debug)]
pub struct Timeline {
    bin: glib::WeakRef<gst::Element>,
    state: Mutex<State>,
    changed: Condvar,
}

impl Timeline {
    /// Creates the timeline. `is_common` is true if all sources use the same RTP timestamp for the
    /// same instant.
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

    /// Records the arrival time and RTP timestamp of a packet before it enters the jitter buffer.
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

    /// Converts an RTP timestamp to a time on the shared timeline, or returns `None` if the
    /// timestamp is corrupted. Blocks until the source can be aligned with the other sources; later
    /// packets accumulate in the jitter buffer in the meantime.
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
                ("A stream has received no RTCP sender report within the limit of {limit}, so it is aligned by arrival time until a report arrives")
            );
        }
        time.map(gst::ClockTime::from_nseconds)
    }

    /// Converts a time on the shared timeline to the running time at which that frame arrives if
    /// the network does not delay it.
    pub fn running_time(&self, time: gst::ClockTime) -> gst::ClockTime {
        let now = self.now();
        let running_time = lock(&self.state).aligner.running_time(time.nseconds(), now);
        gst::ClockTime::from_nseconds(running_time)
    }
}
