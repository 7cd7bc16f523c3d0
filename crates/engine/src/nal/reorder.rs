// SPDX-License-Identifier: MPL-2.0

//! Restores decoding order from decoding order numbers (DONs).

use std::collections::BTreeMap;

use rtppro_bitstream::nal::MAX_UNITS;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};

use super::assembler::{Arrived, Ending};

/// How long a unit waits for each number that may come before it: a frame at 12.5 per second.
const WAIT_PER_NUMBER: Nanos = 80 * MILLISECOND;

#[derive(Debug)]
pub struct Waiting {
    pub unit: Vec<u8>,
    pub arrived: Arrived,
    /// The tick that it came after.
    tick: u64,
}

#[derive(Debug, Default)]
pub struct Reorder {
    /// By DON without wrapping (AbsDon), then by arrival.
    waiting: BTreeMap<(i64, u64), Waiting>,
    bytes: usize,
    arrivals: u64,
    ticks: u64,
    last_received: Option<i64>,
    last_released: Option<i64>,
    /// Units up to this number wait no longer.
    overdue: Option<i64>,
    /// Packets are lost, and no unit has come since.
    after_gap: bool,
    /// Up to here a missing number may be lost, and not one that another stream carries.
    lossy_until: Option<i64>,
}

impl Reorder {
    /// The longest wait of a unit.
    pub fn latency(max_don_diff: u16) -> Nanos {
        (WAIT_PER_NUMBER * Nanos::from(max_don_diff)).min(SECOND)
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn note_gap(&mut self) {
        self.after_gap = true;
    }

    /// The AbsDon of the next unit: the number with these low bits that is nearest to the last.
    pub fn extend(&mut self, don: u16, max_don_diff: u16) -> i64 {
        let last = self.last_received.unwrap_or(don.into());
        let step = match don.wrapping_sub(last as u16) {
            // Half a turn counts as ahead only if it wraps (RFC 7798, section 4.6).
            0x8000 if don < last as u16 => 0x8000,
            step => i64::from(step as i16),
        };
        if std::mem::take(&mut self.after_gap) {
            self.lossy_until = Some(last + step.max(0) + i64::from(max_don_diff));
        }
        *self.last_received.insert(last + step)
    }

    /// Whether `number` is too far back to be late, and so comes from a new start.
    pub fn is_restart(&self, number: i64, max_don_diff: u16) -> bool {
        self.last_released
            .is_some_and(|last| last - number > i64::from(max_don_diff))
    }

    pub fn restart(&mut self) {
        self.last_released = None;
        self.overdue = None;
    }

    fn is_due(&self, number: i64) -> bool {
        self.last_released.is_some_and(|last| number <= last + 1)
    }

    /// Whether a unit can go on without waiting. If so, it counts as released.
    pub fn passes(&mut self, number: i64) -> bool {
        let passes = self.is_empty() && self.is_due(number);
        if passes {
            self.last_released = self.last_released.max(Some(number));
        }
        passes
    }

    pub fn hold(&mut self, number: i64, unit: Vec<u8>, arrived: Arrived) {
        self.bytes += unit.len();
        self.arrivals += 1;
        self.waiting.insert(
            (number, self.arrivals),
            Waiting {
                unit,
                arrived,
                tick: self.ticks,
            },
        );
    }

    /// Call this twice per [`Self::latency`]: a unit waits for two ticks at most.
    pub fn tick(&mut self) {
        let old = self
            .waiting
            .iter()
            .rev()
            .find(|(_, unit)| unit.tick < self.ticks);
        self.overdue = old.map(|(key, _)| key.0);
        self.ticks += 1;
    }

    pub fn stop_waiting(&mut self) {
        self.overdue = self.waiting.last_key_value().map(|(key, _)| key.0);
    }

    /// The next unit that need wait no longer, and whether units are lost before it.
    pub fn release(&mut self, max_don_diff: u16, max_bytes: usize) -> Option<(Waiting, bool)> {
        let lowest = self.waiting.first_key_value()?.0.0;
        let highest = self.waiting.last_key_value()?.0.0;
        let full = self.bytes > max_bytes || self.waiting.len() > MAX_UNITS;
        let due = self.is_due(lowest);
        if !(due
            || full
            || highest - lowest >= i64::from(max_don_diff)
            || Some(lowest) <= self.overdue)
        {
            return None;
        }
        let (_, mut released) = self.waiting.pop_first()?;
        self.bytes -= released.unit.len();
        let after_loss = !due && (self.after_gap || self.last_released < self.lossy_until);
        self.last_released = self.last_released.max(Some(lowest));

        // The marker is on a frame's last packet, which need not hold its last unit.
        if let Some(mut next) = self.waiting.first_entry() {
            let this = &mut released.arrived;
            let next = &mut next.get_mut().arrived;
            if this.stamp.timestamp == next.stamp.timestamp && next.ending == Ending::No {
                std::mem::swap(&mut this.ending, &mut next.ending);
            }
        }
        Some((released, after_loss))
    }
}
