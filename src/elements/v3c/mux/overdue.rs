// SPDX-License-Identifier: MPL-2.0

//! In a live pipeline, how far the other streams had come when a silent one was last due.

use std::collections::VecDeque;

use crate::bitstream::time::{MILLISECOND, Nanos};

/// Steps closer than this are kept as one.
const RESOLUTION: Nanos = 5 * MILLISECOND;

#[derive(Debug, Default)]
pub struct Overdue {
    /// When the leading stream reached which time.
    steps: VecDeque<(Nanos, Nanos)>,
    until: Option<Nanos>,
}

impl Overdue {
    /// Returns the time that the leading stream had reached `wait` ago.
    pub fn update(&mut self, now: Nanos, lead: Option<Nanos>, wait: Nanos) -> Option<Nanos> {
        let known = self.steps.back().map(|step| step.1).or(self.until);
        if let Some(lead) = lead.filter(|_| lead > known) {
            match self
                .steps
                .back_mut()
                .filter(|step| now < step.0 + RESOLUTION)
            {
                Some(step) => step.1 = lead,
                None => self.steps.push_back((now, lead)),
            }
        }
        while self.next_change(wait).is_some_and(|due| due <= now) {
            self.until = self.steps.pop_front().map(|step| step.1);
        }
        self.until
    }

    pub fn next_change(&self, wait: Nanos) -> Option<Nanos> {
        self.steps.front().map(|step| step.0.saturating_add(wait))
    }
}
