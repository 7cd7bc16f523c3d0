// SPDX-License-Identifier: MPL-2.0

//! The queue that passes frames from the receiving thread to the streaming thread of `rtpprosrc`.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use rtppro_bitstream::time::{MILLISECOND, Nanos};

use crate::base::transport::error::Error;
use crate::base::{lock, subframes};

/// How long a frame may stay queued, on top of the latency, before it is dropped.
pub const MAX_WAIT: Nanos = 500 * MILLISECOND;
const MAX_BYTES: usize = 512 << 20;
/// The estimated memory use of a queue entry in addition to its buffer data, in bytes.
const OVERHEAD: usize = 512;

#[derive(Debug)]
pub struct Entry {
    pub buffer: gst::Buffer,
    pub caps: gst::Caps,
    pub queued: Nanos,
}

#[derive(Debug)]
pub enum Stop {
    Flushing,
    Ended,
    Failed(Error),
}

#[derive(Debug, Default)]
struct State {
    entries: VecDeque<Entry>,
    bytes: usize,
    end: Option<Stop>,
    is_flushing: bool,
    /// The application has sent EOS, so no further frame goes out.
    is_closed: bool,
    has_gap: bool,
    /// The timestamp of the frame that has been partly pushed downstream as subframes, if any.
    open: Option<Option<gst::ClockTime>>,
    /// Whether a frame's first subframes were dropped, so that its remaining ones must be dropped
    /// too.
    is_dropping: bool,
}

impl State {
    fn pop(&mut self) -> Option<Entry> {
        self.entries
            .pop_front()
            .inspect(|entry| self.bytes -= entry.buffer.size() + OVERHEAD)
    }
}

#[derive(Debug, Default)]
pub struct Queue(Mutex<State>, Condvar);

impl Queue {
    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let result = change(&mut lock(&self.0));
        self.1.notify_one();
        result
    }

    /// Queues `entry`, drops the oldest frames if the queue exceeds its age or size limit, and
    /// returns the number of frames dropped.
    pub fn push(&self, entry: Entry, latency: Nanos) -> u64 {
        self.change(|state| {
            let mut dropped = 0;
            let newest = entry.queued;
            state.bytes += entry.buffer.size() + OVERHEAD;
            state.entries.push_back(entry);
            let must_go = |state: &State| {
                state.is_dropping
                    || state.bytes > MAX_BYTES
                    || state
                        .entries
                        .front()
                        .is_some_and(|first| first.queued + latency + MAX_WAIT < newest)
            };
            while must_go(state)
                && let Some(old) = state.pop()
            {
                state.is_dropping = !subframes::ends_frame(&old.buffer);
                state.has_gap = true;
                dropped += u64::from(!state.is_dropping);
            }
            dropped
        })
    }

    /// Records why the stream ended. The streaming thread sees this after the queued frames.
    pub fn end(&self, end: Stop) {
        self.change(|state| state.end = Some(end));
    }

    pub fn set_closed(&self, is_closed: bool) {
        self.change(|state| state.is_closed = is_closed);
    }

    pub fn set_flushing(&self, is_flushing: bool) {
        self.change(|state| state.is_flushing = is_flushing);
    }

    pub fn clear(&self) {
        self.change(|state| {
            *state = State {
                is_flushing: state.is_flushing,
                ..State::default()
            }
        });
    }

    pub fn pop(&self) -> Result<Entry, Stop> {
        let is_idle = |state: &mut State| {
            state.entries.is_empty()
                && state.end.is_none()
                && !state.is_flushing
                && !state.is_closed
        };
        let mut state = self
            .1
            .wait_while(lock(&self.0), is_idle)
            .unwrap_or_else(PoisonError::into_inner);
        if state.is_flushing {
            return Err(Stop::Flushing);
        }
        if state.is_closed {
            return Err(Stop::Ended);
        }
        if let (true, Some(pts), Some(next)) = (state.has_gap, state.open, state.entries.front()) {
            let void = Entry {
                buffer: subframes::discard_marker(pts),
                caps: next.caps.clone(),
                queued: next.queued,
            };
            state.open = None;
            return Ok(void);
        }
        let Some(mut entry) = state.pop() else {
            return Err(state.end.replace(Stop::Ended).unwrap_or(Stop::Ended));
        };
        if std::mem::take(&mut state.has_gap) {
            entry.buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        state.open = (!subframes::ends_frame(&entry.buffer)).then(|| entry.buffer.pts());
        Ok(entry)
    }
}
