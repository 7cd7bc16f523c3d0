// SPDX-License-Identifier: MPL-2.0

//! Decides how long the muxer waits for an input that has fallen silent.

use std::collections::VecDeque;

use super::{InputProgress, Muxer};
use crate::time::{MILLISECOND, Nanos, TIME_TOLERANCE};

/// In a live pipeline, a silent input is waited for this long beyond the upstream latency.
pub const MAX_LAG: Nanos = 200 * MILLISECOND;
/// The history of the leading input has at most one entry in this time.
const RESOLUTION: Nanos = 5 * MILLISECOND;

/// What the scheduler knows of one input of the muxer.
#[derive(Debug, Clone, Copy, Default)]
pub struct InputStatus {
    /// The input is a stream of V3C parameter sets, and not of frames.
    pub carries_parameter_sets: bool,
    pub has_ended: bool,
    /// The stream time that the input has reached.
    pub progress: Option<Nanos>,
    /// The clock time of the input's last buffer.
    pub last_heard: Option<Nanos>,
}

impl InputStatus {
    /// Notes a buffer, which begins a frame or holds a parameter set at the time `reached`, if any.
    ///
    /// Progress is the latest frame's time and not the highest so far. Otherwise, after one wrong
    /// timestamp in the future, the muxer would not wait for this input until that time had come.
    pub fn note_data(&mut self, now: Nanos, reached: Option<Nanos>) {
        self.last_heard = Some(now);
        self.progress = reached.or(self.progress);
    }

    /// Notes a gap event, which says that the input has nothing before `end`.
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
    /// How many of the muxer's outputs were written without giving up on an input.
    pub on_time: usize,
    /// The stream time of the input that is furthest ahead.
    pub lead: Option<Nanos>,
    /// The clock time at which the scheduler must run again, even if no buffer arrives.
    pub timeout: Option<Nanos>,
}

#[derive(Debug, Default)]
pub struct Scheduler {
    /// The clock time at which the leading input reached each stream time, within the last wait.
    history: VecDeque<(Nanos, Nanos)>,
    /// The stream time that the leading input had reached one wait ago.
    overdue: Option<Nanos>,
    /// For each input that has not followed the last rewind, its progress on the old timeline.
    outdated: Vec<Option<Nanos>>,
}

impl Scheduler {
    /// Has the muxer write what is due at the clock time `now`. Without a `wait`, the pipeline is
    /// not live, and every input is waited for until it ends.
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

    /// Returns the stream time up to which a silent input is overdue.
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
        // If the lead has gone back since then, the earlier lead was a wrong timestamp.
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
