// SPDX-License-Identifier: MPL-2.0

//! Extends 16-bit sequence numbers. At 10 Gbit/s they wrap every 73 ms, so after an outage, or on
//! a second path, only the timestamp can tell which turn a packet is of.

use std::collections::VecDeque;

/// A longer step in sequence numbers may be of a stray, or span whole turns.
pub const MAX_STEP: u16 = 512;
/// Two seconds at 240 fields a second.
const MAX_MARKS: usize = 512;
/// Leaves room for packets from before the first.
const FIRST_TURN: u64 = 1 << 32;

/// The least and greatest numbers that have been seen with a timestamp.
#[derive(Debug, Clone, Copy)]
struct Mark {
    timestamp: u32,
    low: u64,
    high: u64,
}

#[derive(Debug)]
pub struct Numbering {
    /// In the order of their numbers, and never empty.
    marks: VecDeque<Mark>,
}

/// The number nearest to `near` that ends in `low`.
#[inline]
pub fn nearest(near: u64, low: u16) -> u64 {
    near.saturating_add_signed((low.wrapping_sub(near as u16) as i16).into())
}

impl Numbering {
    pub fn new(sequence_number: u16, timestamp: u32) -> Self {
        let number = FIRST_TURN + u64::from(sequence_number);
        Self {
            marks: [Mark {
                timestamp,
                low: number,
                high: number,
            }]
            .into(),
        }
    }

    #[inline]
    fn newest(&self) -> Mark {
        self.marks[self.marks.len() - 1]
    }

    #[inline]
    pub fn highest(&self) -> u64 {
        self.newest().high
    }

    /// How many ticks `timestamp` is after the newest.
    pub fn lead(&self, timestamp: u32) -> i64 {
        (timestamp.wrapping_sub(self.newest().timestamp) as i32).into()
    }

    #[inline]
    pub fn note(&mut self, number: u64, timestamp: u32) {
        let last = self.marks.len() - 1;
        let newest = &mut self.marks[last];
        if newest.timestamp == timestamp {
            newest.low = newest.low.min(number);
            newest.high = newest.high.max(number);
        } else if number > newest.high {
            if last + 1 == MAX_MARKS {
                self.marks.pop_front();
            }
            self.marks.push_back(Mark {
                timestamp,
                low: number,
                high: number,
            });
        }
    }

    /// The number of a packet that does not simply follow another.
    pub fn resolve(&self, sequence_number: u16, timestamp: u32) -> u64 {
        const QUARTER_TURN: u64 = 1 << 14;
        let oldest = self.marks[0];
        let newest = self.newest();
        let lead = self.lead(timestamp);
        if lead <= 0 {
            let found = self
                .marks
                .iter()
                .rev()
                .find(|mark| self.lead(mark.timestamp) <= lead)
                .unwrap_or(&oldest);
            // FFmpeg's timestamp stands still, so a mark may be of any length.
            return nearest(
                found
                    .low
                    .midpoint(found.high)
                    .max(found.high - QUARTER_TURN),
                sequence_number,
            );
        }
        // A sender that has paused goes on where it was, whatever the time.
        if (1..=MAX_STEP).contains(&sequence_number.wrapping_sub(newest.high as u16)) {
            return nearest(newest.high, sequence_number);
        }
        let ticks = u64::try_from(-self.lead(oldest.timestamp)).unwrap_or(0);
        let expected = (newest.low.saturating_sub(oldest.low))
            .saturating_mul(lead as u64)
            .checked_div(ticks)
            .unwrap_or(0);
        let number = nearest(
            (newest.low + expected.min(FIRST_TURN)).max(newest.high),
            sequence_number,
        );
        if number > newest.high {
            number
        } else {
            number + (1 << 16)
        }
    }
}
