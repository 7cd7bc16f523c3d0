// SPDX-License-Identifier: MPL-2.0

//! Blocks the streaming thread until each frame's send time, and keeps the timestamps of all frames
//! on one continuous timeline across seeks.
//!
//! The UDP sinks could synchronise to the clock instead, but retransmissions would then be queued
//! behind packets that are waiting for their send time.

use std::sync::{Condvar, Mutex, PoisonError};

use gst::prelude::*;
use rtppro_bitstream::time::{MILLISECOND, Nanos};

use crate::base::lock;

/// The offsets, in nanoseconds, that convert the demuxer's running time to two other timelines.
#[derive(Debug, Clone, Copy)]
struct TimeOffsets {
    /// The offset to the pipeline's running time, which a seek can reset.
    clock: i64,
    /// The offset to session time, the timeline of the RTP timestamps, which never goes backwards.
    session: i64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum SegmentState {
    /// No data of the segment has been paced yet.
    #[default]
    Starting,
    Running,
    /// All data of a segment seek has been sent.
    Done,
}

#[derive(Debug, Default)]
struct State {
    segment: SegmentState,
    segment_seqnum: Option<gst::Seqnum>,
    is_playing: bool,
    is_flushing: bool,
    is_stopping: bool,
    waiting: Option<gst::SingleShotClockId>,
    offsets: Option<TimeOffsets>,
    /// The end of the latest frame, in session time.
    end: Option<i64>,
}

/// Makes the streaming thread wait on the pipeline clock until each frame is due to be sent.
#[derive(Debug, Default)]
pub struct Pacer {
    state: Mutex<State>,
    changed: Condvar,
}

impl Pacer {
    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        if let Some(id) = state.waiting.take() {
            id.unschedule();
        }
        self.changed.notify_all();
    }

    /// Suspends pacing before the bin changes to the state `next`. If `next` is below PAUSED,
    /// waiting threads return and drop their data.
    pub fn prepare_state_change(&self, next: gst::State) {
        self.change(|state| {
            state.is_playing = false;
            state.is_stopping = next < gst::State::Paused;
        });
    }

    pub fn play(&self) {
        self.change(|state| state.is_playing = true);
    }

    pub fn reset(&self) {
        self.change(|state| {
            state.is_flushing = Default::default();
            state.offsets = Default::default();
            state.end = Default::default();
        });
    }

    pub fn set_flushing(&self, is_flushing: bool) {
        self.change(|state| {
            state.is_flushing = is_flushing;
            state.offsets = None;
        });
    }

    /// Records the start of a segment. Every demuxer pad reports the same segment just before its
    /// first buffer in that segment, so repeated calls with the same `seqnum` are ignored.
    pub fn start_segment(&self, seqnum: gst::Seqnum) {
        let mut state = lock(&self.state);
        if state.segment_seqnum.replace(seqnum) != Some(seqnum) {
            state.segment = SegmentState::Starting;
        }
    }

    pub fn end_segment(&self) {
        lock(&self.state).segment = SegmentState::Done;
    }

    /// Returns whether the streaming thread has data left in the current segment that cannot be
    /// sent until the bin goes to PLAYING.
    pub fn is_blocked_in_segment(&self) -> bool {
        let state = lock(&self.state);
        !state.is_playing && state.segment != SegmentState::Done
    }

    /// Blocks until `element` is playing and has reached `running_time`. Returns `false` if the
    /// element is flushing or stopping, in which case the caller must drop its data.
    pub fn wait(&self, element: &gst::Element, running_time: Nanos) -> bool {
        let mut state = lock(&self.state);
        loop {
            state = self
                .changed
                .wait_while(state, |state| {
                    !(state.is_playing || state.is_flushing || state.is_stopping)
                })
                .unwrap_or_else(PoisonError::into_inner);
            if state.is_flushing || state.is_stopping {
                return false;
            }
            let Some((clock, base_time)) = element.clock().zip(element.base_time()) else {
                return true;
            };
            let id = clock.new_single_shot_id(
                base_time.saturating_add(gst::ClockTime::from_nseconds(running_time)),
            );
            state.waiting = Some(id.clone());
            drop(state);
            if id.wait().0 != Err(gst::ClockError::Unscheduled) {
                return true;
            }
            state = lock(&self.state);
        }
    }

    /// Blocks until data with the send time `due` and the end time `end` may be sent. Both times
    /// are in the demuxer's running time. The first data of the session is delayed by
    /// `start_delay`.
    ///
    /// Returns the offset from the demuxer's running time to session time, or `None` if the data
    /// must be dropped.
    pub fn pace(
        &self,
        element: &gst::Element,
        due: i64,
        end: i64,
        start_delay: Nanos,
    ) -> Option<i64> {
        let mut state = lock(&self.state);
        let last_end = state.end;
        // Offsets are rounded up to whole milliseconds. A millisecond is a whole number of RTP
        // clock ticks, so the RTP timestamps stay exact.
        let round_up = |time: i64| (time.div_euclid(MILLISECOND as i64) + 1) * MILLISECOND as i64;
        // A segment that starts or stops inside a group of frames includes frames outside the
        // segment boundaries. Shift the new segment so that its timestamps do not overlap the
        // previous segment.
        if std::mem::replace(&mut state.segment, SegmentState::Running) == SegmentState::Starting
            && let Some((offsets, last_end)) = state.offsets.as_mut().zip(last_end)
        {
            let overlap = last_end - due.saturating_add(offsets.session);
            if overlap > MILLISECOND as i64 {
                offsets.clock += round_up(overlap - 1);
                offsets.session += round_up(overlap - 1);
            }
        }
        let offsets = *state.offsets.get_or_insert_with(|| {
            let now = element
                .current_running_time()
                .map_or(0, gst::ClockTime::nseconds);
            let clock = round_up((now + last_end.map_or(start_delay, |_| 0)) as i64 - due);
            TimeOffsets {
                clock,
                session: last_end.map_or(clock, |end| clock.max(round_up(end - due))),
            }
        });
        state.end = last_end.max(Some(end.saturating_add(offsets.session)));
        drop(state);
        self.wait(element, due.saturating_add(offsets.clock).max(0) as Nanos)
            .then_some(offsets.session)
    }
}
