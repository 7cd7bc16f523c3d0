// SPDX-License-Identifier: MPL-2.0

//! Holds each frame until its time, and keeps all frames on one timeline across seeks.
//!
//! The sockets' sinks could wait for the clock too, but retransmissions would wait behind them.

use std::sync::{Condvar, Mutex, PoisonError};

use gst::prelude::*;
use rtppro_bitstream::time::{MILLISECOND, Nanos};

use crate::base::lock;

/// What is added to the demuxer's running time.
#[derive(Debug, Clone, Copy)]
struct Offsets {
    /// To get the pipeline's running time, which a seek can reset.
    clock: i64,
    /// To get the session's time, which never goes back.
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
    offsets: Option<Offsets>,
    /// The session's time at the end of the latest frame.
    end: Option<i64>,
}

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

    /// The bin is about to go to `next`.
    pub fn leave_state(&self, next: gst::State) {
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

    /// Every pad reports the same segment, each just before its first buffer of that segment.
    pub fn start_segment(&self, seqnum: gst::Seqnum) {
        let mut state = lock(&self.state);
        if state.segment_seqnum.replace(seqnum) != Some(seqnum) {
            state.segment = SegmentState::Starting;
        }
    }

    pub fn end_segment(&self) {
        lock(&self.state).segment = SegmentState::Done;
    }

    /// Whether the streaming thread has data that cannot leave before the bin plays.
    pub fn holds_segment(&self) -> bool {
        let state = lock(&self.state);
        !state.is_playing && state.segment != SegmentState::Done
    }

    /// Waits until `element` plays and has reached `running_time`. False if data is to be dropped instead.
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

    /// Waits for the demuxer's running time `due`, of data that lasts until `end`. Returns what to
    /// add to such times to get the session's. The very first data waits for `start_delay`.
    pub fn pace(
        &self,
        element: &gst::Element,
        due: i64,
        end: i64,
        start_delay: Nanos,
    ) -> Option<i64> {
        let mut state = lock(&self.state);
        let last_end = state.end;
        // Whole milliseconds are whole clock ticks, so timestamps stay exact.
        let whole = |time: i64| (time.div_euclid(MILLISECOND as i64) + 1) * MILLISECOND as i64;
        // A segment that begins or ends inside a group has frames outside its limits. Their times
        // must not overlap those of the next segment.
        if std::mem::replace(&mut state.segment, SegmentState::Running) == SegmentState::Starting
            && let Some((offsets, last_end)) = state.offsets.as_mut().zip(last_end)
        {
            let overlap = last_end - due.saturating_add(offsets.session);
            if overlap > MILLISECOND as i64 {
                offsets.clock += whole(overlap - 1);
                offsets.session += whole(overlap - 1);
            }
        }
        let offsets = *state.offsets.get_or_insert_with(|| {
            let now = element
                .current_running_time()
                .map_or(0, gst::ClockTime::nseconds);
            let clock = whole((now + last_end.map_or(start_delay, |_| 0)) as i64 - due);
            Offsets {
                clock,
                session: last_end.map_or(clock, |end| clock.max(whole(end - due))),
            }
        });
        state.end = last_end.max(Some(end.saturating_add(offsets.session)));
        drop(state);
        self.wait(element, due.saturating_add(offsets.clock).max(0) as Nanos)
            .then_some(offsets.session)
    }
}
