// SPDX-License-Identifier: MPL-2.0

//! Turns a sender's times into ours, following its clock as that drifts.

use crate::bitstream::time::{MILLISECOND, Nanos, SECOND};

/// The least transit time is taken over one or two of these.
const WINDOW: Nanos = SECOND;
/// A larger error is a pause or a change of path, and not drift.
const MAX_DRIFT: i64 = 200 * MILLISECOND as i64;
/// The time constant with which drift is followed.
const SMOOTHING: i64 = 10 * SECOND as i64;

/// Arrival time less sender's time, as it was for the quickest of the recent packets. Queues and
/// retransmissions only ever add to it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Transit {
    current: Option<i64>,
    previous: Option<i64>,
    since: Nanos,
}

impl Transit {
    pub fn add(&mut self, arrival: Nanos, sent: i64) {
        let age = arrival.saturating_sub(self.since);
        if age >= WINDOW {
            (self.previous, self.since) =
                (self.current.take().filter(|_| age < 2 * WINDOW), arrival);
        }
        let transit = (arrival as i64).saturating_sub(sent);
        self.current = Some(self.current.map_or(transit, |least| least.min(transit)));
    }

    pub fn least(&self) -> Option<i64> {
        self.current.into_iter().chain(self.previous).min()
    }
}

#[derive(Debug, Default)]
pub struct Playout {
    /// The last time that was given, and what was added to it.
    last: Option<(i64, i64)>,
}

impl Playout {
    /// Our time for the sender's time `sent`. It never goes back.
    pub fn time(&mut self, sent: i64, transit: i64) -> Nanos {
        let (before, offset) = self.last.unwrap_or((sent, transit));
        let (elapsed, error) = (sent.saturating_sub(before), transit.saturating_sub(offset));
        let step = match error {
            _ if elapsed == 0 => 0,
            MAX_DRIFT.. => error,
            _ if error <= -MAX_DRIFT => error.max(-elapsed.max(0) / 2),
            _ => {
                (i128::from(error) * i128::from(elapsed.clamp(0, SMOOTHING))
                    / i128::from(SMOOTHING)) as i64
            }
        };
        let time = sent
            .saturating_add(offset)
            .saturating_add(step)
            .max(before.saturating_add(offset))
            .max(0);
        self.last = Some((sent, time.saturating_sub(sent)));
        time as Nanos
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: i64 = 40 * MILLISECOND as i64;

    /// The output time of each frame, given when it arrives.
    fn play(count: i64, arrival: impl Fn(i64) -> i64) -> impl Iterator<Item = (i64, i64)> {
        let (mut transit, mut playout) = (Transit::default(), Playout::default());
        (0..count).map(move |index| {
            transit.add(arrival(index) as Nanos, index * FRAME);
            (
                index,
                playout.time(index * FRAME, transit.least().unwrap()) as i64,
            )
        })
    }

    #[test]
    fn a_day_of_drift_and_jitter_adds_no_delay_and_makes_no_jump() {
        for ppm in [-100, 100] {
            let ideal = |index: i64| index * (FRAME + FRAME / 1_000_000 * ppm);
            let mut before = -FRAME;
            for (index, time) in play(25 * 86_400, |index| {
                ideal(index) + index * 7919 % 20_000 * 1000
            }) {
                assert!((time - ideal(index)).abs() < 5_000_000, "{index}");
                assert!((time - before - FRAME).abs() < 100_000, "{index}");
                before = time;
            }
        }
    }

    #[test]
    fn times_follow_a_pause_and_return_after_a_stall() {
        let paused = play(100, |index| {
            (index + if index < 50 { 0 } else { 100 }) * FRAME
        });
        assert_eq!(paused.last(), Some((99, 199 * FRAME)));
        let stalled = play(2000, |index| if (50..150).contains(&index) { 150 } else { index } * FRAME);
        let late: Vec<_> = stalled.map(|(index, time)| time - index * FRAME).collect();
        assert!(late[400] <= MAX_DRIFT && late[1999] < 1_000_000, "{late:?}");
    }
}
