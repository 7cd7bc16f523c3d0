// SPDX-License-Identifier: MPL-2.0

//! Decides how long the muxer waits for an input that has fallen silent.

use std::collections::VecDeque;

use super::{InputProgress, Muxer};
use crate::time::{MILLISECOND, Nanos, TIME_TOLERANCE};

/// How long the muxer waits for a silent input in a live pipeline, on top of the upstream latency.
pub const MAX_LAG: Nanos = 200 * MILLISECOND;
/// The minimum clock time between two entries in the scheduler's history of input progress.
const RESOLUTION: Nanos = 5 * MILLISECOND;

/// The progress and activity of one muxer input, from which the scheduler decides whether to keep
/// waiting for that input.
#[derive(Debug, Clone, Copy, Default)]
pub struct InputStatus {
    /// Whether the input carries V3C parameter sets instead of frames.
    pub carries_parameter_sets: bool,
    pub has_ended: bool,
    /// The stream time that the input has reached.
    pub progress: Option<Nanos>,
    /// The clock time of the input's last buffer.
    pub last_heard: Option<Nanos>,
}

impl InputStatus {
    /// Records that a buffer arrived at the clock time `now`. `reached` is the timestamp of the
    /// frame that the buffer starts or the parameter set that it holds, if any.
    ///
    /// Progress follows the most recent timestamp, not the maximum. Otherwise a single corrupted
    /// timestamp far in the future would stop the muxer from waiting for this input until then.
    pub fn note_data(&mut self, now: Nanos, reached: Option<Nanos>) {
        self.last_heard = Some(now);
        self.progress = reached.or(self.progress);
    }

    /// Records a gap event, which announces that the input has no data before the stream time
    /// `end`.
    pub fn note_gap(&mut self, now: Nanos, end: Nanos) {
        self.last_heard = Some(now);
        self.progress = self.progress.max(end.checked_sub(TIME_TOLERANCE + 1));
    }

    fn silent_from(&self, wait: Nanos) -> Nanos {
        self.last_heard.map_or(0, |heard| heard + wait)
    }
}

/// The result of one call of [`Scheduler::run`].
#[derive(Debug, Clone, Copy)]
pub struct SchedulerOutcome {
    /// The number of groups in `Muxer::output` that were written without an input timing out.
    pub on_time: usize,
    /// The stream time of the input that is furthest ahead.
    pub lead: Option<Nanos>,
    /// The clock time at which the scheduler must run again, even if no buffer arrives.
    pub timeout: Option<Nanos>,
}

#[derive(Debug, Default)]
pub struct Scheduler {
    /// Pairs of clock time and stream time that record the progress of the input that is furthest
    /// ahead. Entries older than the wait duration are removed.
    history: VecDeque<(Nanos, Nanos)>,
    /// The stream time that the furthest-ahead input had reached one wait duration ago. The muxer
    /// no longer waits for a silent input's data up to this time.
    overdue: Option<Nanos>,
    /// For each input, its progress before the last backward timestamp jump, or `None` once the
    /// input has followed that jump.
    outdated: Vec<Option<Nanos>>,
}

impl Scheduler {
    /// Makes the muxer write the groups of frames that are due at the clock time `now`. `wait` is
    /// the timeout for a silent input. It is `None` in a non-live pipeline, where inputs never time
    /// out.
    pub fn run(
        &mut self,
        muxer: &mut Muxer,
        inputs: &[InputStatus],
        now: Nanos,
        wait: Option<Nanos>,
    ) -> SchedulerOutcome {
        if let Some(reached) = muxer.rewind_after_jump() {
            let outdated = inputs
                .iter()
                .map(|input| input.progress.filter(|&time| time > reached));
            *self = Self {
                outdated: outdated.collect(),
                ..Self::default()
            };
        }
        let inputs = &mut inputs.to_vec()[..];
        for (input, outdated) in inputs.iter_mut().zip(&mut self.outdated) {
            outdated.take_if(|time| input.progress != Some(*time));
            input.progress.take_if(|_| outdated.is_some());
        }
        let lead = inputs.iter().filter_map(|input| input.progress).max();
        muxer.write(horizon(inputs, |input| input.progress));
        let mut round = SchedulerOutcome {
            on_time: muxer.output.len(),
            lead,
            timeout: None,
        };
        if inputs.iter().all(|input| input.has_ended) {
            muxer.finish();
        } else if let Some(wait) = wait {
            let overdue = self.update(now, lead, wait);
            let is_silent = |input: &InputStatus| input.silent_from(wait) <= now;
            if inputs.iter().any(is_silent) {
                muxer.write(horizon(inputs, |input| {
                    input.progress.max(overdue.filter(|_| is_silent(input)))
                }));
            }
            let silences = inputs.iter().map(|input| input.silent_from(wait));
            round.timeout = silences
                .filter(|&time| time > now)
                .chain(self.next_change(wait))
                .min();
        }
        round
    }

    /// Records `lead`, the progress of the furthest-ahead input, and returns the stream time up to
    /// which the muxer no longer waits for silent inputs.
    fn update(&mut self, now: Nanos, lead: Option<Nanos>, wait: Nanos) -> Option<Nanos> {
        let known = self.history.back().map(|entry| entry.1).or(self.overdue);
        if let Some(lead) = lead.filter(|_| lead != known) {
            match self.history.back_mut() {
                Some(entry) if now < entry.0 + RESOLUTION => entry.1 = lead,
                _ => self.history.push_back((now, lead)),
            }
        }
        while self.next_change(wait).is_some_and(|due| due <= now) {
            self.overdue = self.history.pop_front().map(|entry| entry.1);
        }
        // If `lead` is now below its recorded value, that value came from a wrong timestamp.
        self.overdue.min(lead)
    }

    fn next_change(&self, wait: Nanos) -> Option<Nanos> {
        self.history
            .front()
            .map(|entry| entry.0.saturating_add(wait))
    }
}

fn horizon(
    inputs: &[InputStatus],
    progress: impl Fn(&InputStatus) -> Option<Nanos>,
) -> InputProgress {
    let slowest = |of_sets: bool| {
        inputs
            .iter()
            .filter(|input| !input.has_ended && input.carries_parameter_sets == of_sets)
            .map(|input| progress(input).unwrap_or(0))
            .min()
            .unwrap_or(Nanos::MAX)
    };
    InputProgress {
        frames: slowest(false),
        parameter_sets: slowest(true),
    }
}
