// SPDX-License-Identifier: MPL-2.0

//! Maps sender timestamps to local playout times, compensating for drift of the sender's clock.

use rtppro_bitstream::time::{MILLISECOND, Nanos, Rate, SECOND};

/// A timestamp that deviates from its expected value by more than this is treated as a
/// discontinuity.
const MAX_LEAD: Nanos = SECOND;

/// The minimum transit time is taken over the current and the previous window of this length.
const WINDOW: Nanos = SECOND;
/// A larger change in transit time is treated as a pause or a route change instead of clock drift.
const MAX_DRIFT: i64 = 200 * MILLISECOND as i64;
/// The time constant of the clock drift correction.
const SMOOTHING: i64 = 10 * SECOND as i64;

/// Tracks the minimum transit time (arrival time minus sender time) of recent packets. The minimum
/// is used because queuing and retransmission can only increase the transit time.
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
            self.previous = self.current.take().filter(|_| age < 2 * WINDOW);
            self.since = arrival;
        }
        let transit = (arrival as i64).saturating_sub(sent);
        self.current = Some(self.current.map_or(transit, |least| least.min(transit)));
    }

    pub fn least(&self) -> Option<i64> {
        self.current.into_iter().chain(self.previous).min()
    }
}

/// Converts sender times to local times, using an offset that gradually follows the transit time.
#[derive(Debug, Default)]
pub struct Playout {
    /// The last sender time that was converted, and the offset that was added to it.
    last: Option<(i64, i64)>,
}

impl Playout {
    /// Converts the sender time `sent` to local time. The result never decreases between calls.
    pub fn time(&mut self, sent: i64, transit: i64) -> Nanos {
        let (before, offset) = self.last.unwrap_or((sent, transit));
        let elapsed = sent.saturating_sub(before);
        let error = transit.saturating_sub(offset);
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

    /// Like [`Self::time`], for data that has arrived by `now`. If the sender's time jumps far
    /// ahead, the result is limited to `now`, because a sink would otherwise block until that
    /// future time.
    pub fn time_of_arrived(&mut self, sent: i64, transit: i64, now: Nanos) -> Nanos {
        let before = self.last.map_or(0, |(sent, offset)| sent + offset);
        let time = self.time(sent, transit);
        if time <= now + MAX_LEAD {
            return time;
        }
        let time = sent.saturating_add(transit).min(now as i64).max(before);
        self.last = Some((sent, time - sent));
        time as Nanos
    }
}

/// Converts the RTP timestamps of one stream to local playout times.
#[derive(Debug, Default)]
pub struct StreamClock {
    transit: Transit,
    playout: Playout,
    /// The latest RTP timestamp, and its distance in clock ticks from the first timestamp.
    latest: Option<(u32, u64)>,
    time: Nanos,
}

impl StreamClock {
    /// Returns the playout time of a frame whose first packet arrived at `arrival`. The result
    /// never decreases between calls.
    pub fn time(&mut self, timestamp: u32, arrival: Nanos, clock: Rate) -> Nanos {
        let (last, ticks) = self.latest.unwrap_or((timestamp, 0));
        let step = timestamp.wrapping_sub(last) as i32;
        if step < 0 && clock.time_of(step.unsigned_abs().into()) < MAX_LEAD {
            return self.time;
        }
        let ticks = ticks + u64::from(step.unsigned_abs());
        let sent = clock.time_of(ticks) as i64;
        self.transit.add(arrival, sent);
        let time = self.playout.time(sent, self.transit.least().unwrap_or(0));
        if self.latest.is_some() && (step < 0 || time > arrival + MAX_LEAD) {
            self.restart();
            return self.time(timestamp, arrival, clock);
        }
        self.latest = Some((timestamp, ticks));
        self.time = self.time.max(time);
        self.time
    }

    /// Resets the mapping after a discontinuity, so that the next RTP timestamp is not compared
    /// with earlier ones.
    pub fn restart(&mut self) {
        *self = Self {
            time: self.time,
            ..Self::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: i64 = 40 * MILLISECOND as i64;

    /// Returns the index and playout time of each frame. `arrival` maps a frame index to its
    /// arrival time.
    fn play(count: i64, arrival: impl Fn(i64) -> i64) -> impl Iterator<Item = (i64, i64)> {
        let mut transit = Transit::default();
        let mut playout = Playout::default();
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
    fn timestamps_that_drift_and_wrap_for_a_day_keep_their_distance_from_arrival() {
        for ppm in [-100, 100] {
            let mut clock = StreamClock::default();
            let mut before = -FRAME;
            for index in 0..25 * 86_400 {
                let ideal = index * (FRAME + FRAME / 1_000_000 * ppm);
                let arrival = (ideal + index * 7919 % 20_000 * 1000) as Nanos;
                let time =
                    clock.time((index * 3600) as u32, arrival, Rate::per_second(90_000)) as i64;
                assert!(
                    (time - ideal).abs() < 5_000_000 && (time - before - FRAME).abs() < 100_000,
                    "{index}"
                );
                before = time;
            }
        }
    }

    #[test]
    fn a_jump_in_timestamps_is_none_in_time() {
        for jump in [-900_000_000, 900_000_000] {
            let mut clock = StreamClock::default();
            for index in 0..100 {
                let timestamp = index * 3600 + if index < 50 { 0 } else { jump };
                let arrival = (index * FRAME) as Nanos;
                assert_eq!(
                    clock.time(timestamp as u32, arrival, Rate::per_second(90_000)),
                    arrival
                );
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
