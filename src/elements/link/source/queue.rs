// SPDX-License-Identifier: MPL-2.0

//! Frames on their way from the thread that receives to the one that pushes.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use crate::bitstream::time::{MILLISECOND, Nanos};
use crate::elements::base::lock;
use crate::elements::session::error::Error;

/// How long a frame is kept for downstream, beyond the latency.
pub const MAX_WAIT: Nanos = 500 * MILLISECOND;
const MAX_BYTES: usize = 512 << 20;
/// What an entry takes besides its data.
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
    has_gap: bool,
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

    /// Returns how many frames have waited too long, and are dropped.
    pub fn push(&self, entry: Entry, latency: Nanos) -> u64 {
        self.change(|state| {
            let is_stale = |first: &Entry| first.queued + latency + MAX_WAIT < entry.queued;
            let mut dropped = 0;
            while (state.bytes > MAX_BYTES || state.entries.front().is_some_and(is_stale))
                && let Some(old) = state.pop()
            {
                dropped += u64::from(old.buffer.flags().contains(gst::BufferFlags::MARKER));
                state.has_gap = true;
            }
            state.bytes += entry.buffer.size() + OVERHEAD;
            state.entries.push_back(entry);
            dropped
        })
    }

    /// It is told once the frames before it are out.
    pub fn end(&self, end: Stop) {
        self.change(|state| state.end = Some(end));
    }

    pub fn set_flushing(&self, is_flushing: bool) {
        self.change(|state| state.is_flushing = is_flushing);
    }

    pub fn clear(&self) {
        self.change(|state| (state.entries, state.bytes, state.end) = Default::default());
    }

    pub fn pop(&self) -> Result<Entry, Stop> {
        let is_idle = |state: &mut State| {
            state.entries.is_empty() && state.end.is_none() && !state.is_flushing
        };
        let mut state = self
            .1
            .wait_while(lock(&self.0), is_idle)
            .unwrap_or_else(PoisonError::into_inner);
        if state.is_flushing {
            return Err(Stop::Flushing);
        }
        let Some(mut entry) = state.pop() else {
            return Err(state.end.replace(Stop::Ended).unwrap_or(Stop::Ended));
        };
        if std::mem::take(&mut state.has_gap) {
            entry.buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        Ok(entry)
    }
}
