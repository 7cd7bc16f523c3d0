// SPDX-License-Identifier: MPL-2.0

//! Tracks the RTP sequence numbers and timestamps of one sender.

use rtppro_bitstream::time::{MAX_TIME, Nanos, shifted};

/// The classification of a packet's sequence number relative to the expected sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// The packet has the expected sequence number.
    InOrder,
    /// The packet has the expected sequence number, but the previous packet was [`Self::Behind`].
    Resumed,
    /// This many packets are missing before the packet.
    After(u16),
    /// The sequence number is lower than expected. The next packet shows whether this was an
    /// isolated packet or the first packet of a restarted sender.
    Behind,
    /// The packet directly follows a [`Self::Behind`] packet, so the sender is assumed to have
    /// restarted.
    Restarted,
    /// The packet continues the sequence from before an apparent restart, so that restart was only
    /// a few unrelated packets.
    Returned,
}

#[derive(Debug, Default)]
pub struct SequenceTracker {
    due: Option<u16>,
    due_if_restarted: Option<u16>,
    /// The sequence number that was expected before the last restart. It is kept until the next
    /// gap.
    due_before_restart: Option<u16>,
}

impl SequenceTracker {
    #[inline]
    pub fn arrive(&mut self, number: u16) -> Arrival {
        let next = Some(number.wrapping_add(1));
        let doubt = self.due_if_restarted.take();
        let arrival = match number.wrapping_sub(self.due.unwrap_or(number)) {
            0 if doubt.is_some() => Arrival::Resumed,
            0 => Arrival::InOrder,
            _ if doubt == Some(number) => {
                self.due_before_restart = self.due;
                Arrival::Restarted
            }
            _ if self.due_before_restart.take() == Some(number) => Arrival::Returned,
            missing @ ..0x8000 => Arrival::After(missing),
            _ => {
                self.due_if_restarted = next;
                return Arrival::Behind;
            }
        };
        self.due = next;
        arrival
    }
}

/// Derives presentation times from RTP timestamps for packets that have no PTS.
#[derive(Debug, Default)]
pub struct Timeline {
    /// The presentation time that corresponds to a tick count of 0.
    origin: Nanos,
    /// The last RTP timestamp, and its distance in clock ticks from the origin.
    last: Option<(u32, i64)>,
    latest: Nanos,
}

impl Timeline {
    /// Returns a packet's presentation time. This is `given` if present, and is otherwise
    /// extrapolated from earlier packets using the RTP timestamp.
    #[inline]
    pub fn time(&mut self, timestamp: u32, given: Option<Nanos>, clock_rate: u32) -> Nanos {
        let time = match (given, self.last) {
            (None, Some((last, ticks))) => {
                let ticks = ticks.saturating_add((timestamp.wrapping_sub(last) as i32).into());
                self.last = Some((timestamp, ticks));
                shifted(self.origin, ticks, clock_rate)
            }
            _ => {
                self.origin = given.unwrap_or(self.latest).min(MAX_TIME);
                self.last = Some((timestamp, 0));
                self.origin
            }
        };
        self.latest = self.latest.max(time);
        time
    }

    /// Signals an RTP timestamp discontinuity. Presentation times continue from the latest time so
    /// far.
    pub fn restart(&mut self) {
        self.last = None;
    }
}

#[cfg(test)]
mod tests {
    use super::Arrival::*;
    use super::*;
    use rtppro_bitstream::time::SECOND;

    #[test]
    fn a_stray_is_told_from_a_restart() {
        let mut tracker = SequenceTracker::default();
        let arrivals = [65535, 0, 3, 60000, 4, 50000, 50001, 50002].map(|n| tracker.arrive(n));
        assert_eq!(
            arrivals,
            [
                InOrder,
                InOrder,
                After(2),
                Behind,
                Resumed,
                Behind,
                Restarted,
                InOrder
            ]
        );
    }

    #[test]
    fn a_row_of_strays_is_no_loss() {
        let mut tracker = SequenceTracker::default();
        assert_eq!(
            [500, 10, 11, 501].map(|n| tracker.arrive(n)),
            [InOrder, Behind, Restarted, Returned]
        );
    }

    #[test]
    fn time_goes_on_across_the_wrap_and_backwards() {
        let mut timeline = Timeline::default();
        let times = [u32::MAX - 8999, 9000, 0].map(|ticks| timeline.time(ticks, None, 90_000));
        assert_eq!(times, [0, SECOND / 5, SECOND / 10]);
    }
}
