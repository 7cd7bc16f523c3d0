// SPDX-License-Identifier: MPL-2.0

//! Restores decoding order from decoding order numbers (DONs).

use std::collections::BTreeMap;

use rtppro_bitstream::nal::MAX_UNITS;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};

use super::assembler::{AccessUnitEnd, ReceivedUnitInfo};

/// The time that a NAL unit may wait in the reorder buffer for each step of `sprop-max-don-diff`.
/// This duration equals one frame at 12.5 frames per second.
const WAIT_PER_NUMBER: Nanos = 80 * MILLISECOND;

/// A NAL unit in the reorder buffer.
#[derive(Debug)]
pub struct BufferedUnit {
    pub unit: Vec<u8>,
    pub info: ReceivedUnitInfo,
    /// The value of the timer tick counter when the NAL unit arrived.
    tick: u64,
}

/// Buffers NAL units that arrive out of order, and releases them in decoding order.
#[derive(Debug, Default)]
pub struct ReorderBuffer {
    /// The buffered NAL units, ordered by extended decoding order number (AbsDon) and then by
    /// arrival.
    waiting: BTreeMap<(i64, u64), BufferedUnit>,
    bytes: usize,
    arrivals: u64,
    ticks: u64,
    last_received: Option<i64>,
    last_released: Option<i64>,
    /// NAL units with an AbsDon up to this value have timed out, and are released without waiting
    /// for earlier ones.
    timed_out_until: Option<i64>,
    /// Packets were lost, and no NAL unit has arrived since the loss.
    after_gap: bool,
    /// Up to this AbsDon, a skipped number may be due to packet loss. Beyond it, a skipped number
    /// is assumed to belong to another RTP stream of the same bitstream.
    lossy_until: Option<i64>,
}

impl ReorderBuffer {
    /// Returns the maximum time that a NAL unit spends in the reorder buffer.
    pub fn latency(max_don_diff: u16) -> Nanos {
        (WAIT_PER_NUMBER * Nanos::from(max_don_diff)).min(SECOND)
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn note_gap(&mut self) {
        self.after_gap = true;
    }

    /// Extends the 16-bit `don` of the next received NAL unit to an AbsDon, by choosing the value
    /// with those low bits that is closest to the previous AbsDon.
    pub fn extend(&mut self, don: u16, max_don_diff: u16) -> i64 {
        let last = self.last_received.unwrap_or(don.into());
        let step = match don.wrapping_sub(last as u16) {
            // A difference of exactly 32768 counts as a forward step only if the DON wraps around
            // (RFC 7798, section 4.6).
            0x8000 if don < last as u16 => 0x8000,
            step => i64::from(step as i16),
        };
        if std::mem::take(&mut self.after_gap) {
            self.lossy_until = Some(last + step.max(0) + i64::from(max_don_diff));
        }
        *self.last_received.insert(last + step)
    }

    /// Returns whether the AbsDon `number` is too far in the past to be explained by reordering,
    /// which means that the sender restarted its numbering.
    pub fn is_restart(&self, number: i64, max_don_diff: u16) -> bool {
        self.last_released
            .is_some_and(|last| last - number > i64::from(max_don_diff))
    }

    pub fn restart(&mut self) {
        self.last_released = None;
        self.timed_out_until = None;
    }

    fn is_due(&self, number: i64) -> bool {
        self.last_released.is_some_and(|last| number <= last + 1)
    }

    /// Returns whether the NAL unit with the AbsDon `number` can bypass the reorder buffer. If so,
    /// the NAL unit is recorded as released.
    pub fn try_bypass(&mut self, number: i64) -> bool {
        let try_bypass = self.is_empty() && self.is_due(number);
        if try_bypass {
            self.last_released = self.last_released.max(Some(number));
        }
        try_bypass
    }

    pub fn hold(&mut self, number: i64, unit: Vec<u8>, info: ReceivedUnitInfo) {
        self.bytes += unit.len();
        self.arrivals += 1;
        self.waiting.insert(
            (number, self.arrivals),
            BufferedUnit {
                unit,
                info,
                tick: self.ticks,
            },
        );
    }

    /// Advances the timeout timer. Call this twice per [`Self::latency`], because a NAL unit is
    /// buffered for at most two ticks.
    pub fn tick(&mut self) {
        let old = self
            .waiting
            .iter()
            .rev()
            .find(|(_, unit)| unit.tick < self.ticks);
        self.timed_out_until = old.map(|(key, _)| key.0);
        self.ticks += 1;
    }

    pub fn stop_waiting(&mut self) {
        self.timed_out_until = self.waiting.last_key_value().map(|(key, _)| key.0);
    }

    /// Removes and returns the next NAL unit in decoding order if it no longer has to wait. The
    /// flag is true if NAL units before it may have been lost.
    pub fn release(&mut self, max_don_diff: u16, max_bytes: usize) -> Option<(BufferedUnit, bool)> {
        let lowest = self.waiting.first_key_value()?.0.0;
        let highest = self.waiting.last_key_value()?.0.0;
        let full = self.bytes > max_bytes || self.waiting.len() > MAX_UNITS;
        let due = self.is_due(lowest);
        if !(due
            || full
            || highest - lowest >= i64::from(max_don_diff)
            || Some(lowest) <= self.timed_out_until)
        {
            return None;
        }
        let (_, mut released) = self.waiting.pop_first()?;
        self.bytes -= released.unit.len();
        let after_loss = !due && (self.after_gap || self.last_released < self.lossy_until);
        self.last_released = self.last_released.max(Some(lowest));

        // The marker bit is on the last transmitted packet of a frame, which need not hold the last
        // NAL unit in decoding order. Move the marker to the later NAL unit.
        if let Some(mut next) = self.waiting.first_entry() {
            let this = &mut released.info;
            let next = &mut next.get_mut().info;
            if this.stamp.timestamp == next.stamp.timestamp && next.ending == AccessUnitEnd::No {
                std::mem::swap(&mut this.ending, &mut next.ending);
            }
        }
        Some((released, after_loss))
    }
}
