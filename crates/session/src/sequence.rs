// SPDX-License-Identifier: MPL-2.0

//! Follows one sender's sequence numbers and timestamps.

use rtppro_bitstream::time::{MAX_TIME, Nanos, shifted};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// The packet that was due.
    InOrder,
    /// The packet that was due, after one that was not of this run.
    Resumed,
    /// This many packets are missing before it.
    After(u16),
    /// A stray, or the first packet of a sender that has restarted. The next packet tells.
    Behind,
    /// It follows the packet that was [`Self::Behind`].
    Restarted,
    /// It goes on with the run from before the restart, which was only some stray packets.
    Returned,
}

#[derive(Debug, Default)]
pub struct SequenceTracker {
    due: Option<u16>,
    due_if_restarted: Option<u16>,
    /// Until the next gap.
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

/// Makes presentation times from RTP timestamps, for packets that come without any.
#[derive(Debug, Default)]
pub struct Timeline {
    /// The time of tick 0.
    origin: Nanos,
    /// The last timestamp, and its distance in ticks from the origin.
    last: Option<(u32, i64)>,
    latest: Nanos,
}

impl Timeline {
    /// The time of a packet: `given`, or else what follows from the packets before.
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

    /// The next timestamp has nothing to do with the last, so time goes on from where it is.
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
