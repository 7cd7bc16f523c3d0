// SPDX-License-Identifier: MPL-2.0

//! Extends 16-bit RTP sequence numbers to 64 bits. At 10 Gbit/s they wrap every 73 ms, so after an
//! outage or on a second path, only the RTP timestamp can determine a packet's rollover count.

use std::collections::VecDeque;

/// The largest jump in sequence numbers that is trusted. A larger jump may come from an unrelated
/// packet, or may hide complete rollovers.
pub const MAX_STEP: u16 = 512;
/// The number of RTP timestamps that are remembered, which covers two seconds at 240 fields per
/// second.
const MAX_MARKS: usize = 512;
/// The offset of the first extended sequence number, which leaves room for earlier packets that
/// arrive late.
const INITIAL_OFFSET: u64 = 1 << 32;

/// The lowest and highest extended sequence numbers seen with one RTP timestamp.
#[derive(Debug, Clone, Copy)]
struct Mark {
    timestamp: u32,
    low: u64,
    high: u64,
}

/// The recent history of RTP timestamps and extended sequence numbers, from which a packet's
/// rollover count is determined.
#[derive(Debug)]
pub struct SequenceExtender {
    /// The history in order of extended sequence number. It is never empty.
    marks: VecDeque<Mark>,
}

/// Returns the extended sequence number closest to `near` whose low 16 bits are `low`.
#[inline]
pub fn nearest(near: u64, low: u16) -> u64 {
    near.saturating_add_signed((low.wrapping_sub(near as u16) as i16).into())
}

impl SequenceExtender {
    pub fn new(sequence_number: u16, timestamp: u32) -> Self {
        let number = INITIAL_OFFSET + u64::from(sequence_number);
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

    /// Returns how many clock ticks `timestamp` is ahead of the newest RTP timestamp.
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

    /// Returns the extended sequence number of a packet that does not directly follow the previous
    /// packet, using the RTP timestamp to determine the rollover count.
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
            // FFmpeg does not advance the RTP timestamp, so one timestamp may cover any number of
            // packets.
            return nearest(
                found
                    .low
                    .midpoint(found.high)
                    .max(found.high - QUARTER_TURN),
                sequence_number,
            );
        }
        // After a pause, a sender continues its sequence numbers regardless of the elapsed time.
        if (1..=MAX_STEP).contains(&sequence_number.wrapping_sub(newest.high as u16)) {
            return nearest(newest.high, sequence_number);
        }
        let ticks = u64::try_from(-self.lead(oldest.timestamp)).unwrap_or(0);
        let expected = (newest.low.saturating_sub(oldest.low))
            .saturating_mul(lead as u64)
            .checked_div(ticks)
            .unwrap_or(0);
        let number = nearest(
            (newest.low + expected.min(INITIAL_OFFSET)).max(newest.high),
            sequence_number,
        );
        if number > newest.high {
            number
        } else {
            number + (1 << 16)
        }
    }
}
