// SPDX-License-Identifier: MPL-2.0

//! Puts the RTP timestamps of a session's streams on one timeline.

use crate::bitstream::time::{Nanos, SECOND, shifted};
use crate::engine::CLOCK_RATE;

/// A timestamp further than this from the latest is of another timeline.
const MAX_DISTANCE: u32 = 60 * CLOCK_RATE;
/// Sender reports are no more exact than this.
const REPORT_ERROR: u32 = CLOCK_RATE / 1000;
/// The time of the first packet. Others may be earlier.
const ORIGIN: Nanos = 10 * SECOND;

#[derive(Debug, Clone, Copy, Default)]
struct Stream {
    /// What is added to its timestamps, once it has had one.
    shift: Option<u32>,
    /// What its last sender report adds to them to get the sender's clock.
    to_wall_clock: Option<u32>,
    /// Its last timestamp, and the time of that.
    last: Option<(u32, Nanos)>,
}

#[derive(Debug)]
pub struct Aligner {
    /// The sender says that all streams have the same timestamps.
    common: bool,
    streams: Vec<Stream>,
    /// The shift of the first stream, which others are taken to share.
    first: Option<(usize, u32)>,
    /// In ticks since the first packet.
    latest: i64,
}

fn distance(a: u32, b: u32) -> u32 {
    (a.wrapping_sub(b) as i32).unsigned_abs()
}

impl Aligner {
    pub fn new(stream_count: usize, common: bool) -> Self {
        Self {
            common,
            streams: vec![Stream::default(); stream_count],
            first: None,
            latest: 0,
        }
    }

    pub fn sender_report(&mut self, stream: usize, ntp_time: u64, timestamp: u32) {
        let ticks = (u128::from(ntp_time) * u128::from(CLOCK_RATE)) >> 32;
        self.streams[stream].to_wall_clock =
            Some((ticks as u32).wrapping_sub(timestamp)).filter(|_| !self.common);
    }

    pub fn time(&mut self, stream: usize, timestamp: u32) -> Nanos {
        // A parameter set is repeated under its timestamp, however old that is.
        if let Some((_, time)) = self.streams[stream].last.filter(|last| last.0 == timestamp) {
            return time;
        }
        let latest = self.latest as u32;
        let to_latest = latest.wrapping_sub(timestamp);
        let (first, first_shift) = *self.first.get_or_insert((stream, to_latest));
        let own = self.streams[stream];
        let mut shift = own.shift.filter(|_| !self.common).unwrap_or(first_shift);
        if let (Some(own), Some(first)) = (own.to_wall_clock, self.streams[first].to_wall_clock) {
            let reported = first_shift.wrapping_add(own).wrapping_sub(first);
            shift = if distance(reported, shift) > REPORT_ERROR {
                reported
            } else {
                shift
            };
        }
        if distance(shift, to_latest) > MAX_DISTANCE {
            // A sender that has restarted goes on a second later, so that its groups stay apart.
            shift = to_latest.wrapping_add(if self.common { CLOCK_RATE } else { 0 });
            self.streams[stream].to_wall_clock = None;
            if self.common || stream == first {
                self.first = Some((first, shift));
            }
        }
        self.streams[stream].shift = Some(shift);
        let ticks =
            self.latest + i64::from(timestamp.wrapping_add(shift).wrapping_sub(latest) as i32);
        self.latest = self.latest.max(ticks);
        let time = shifted(ORIGIN, ticks, CLOCK_RATE);
        self.streams[stream].last = Some((timestamp, time));
        time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timestamps_count_as_equal_until_reports_say_otherwise() {
        let mut aligner = Aligner::new(2, false);
        assert_eq!(
            [aligner.time(0, u32::MAX - 8999), aligner.time(1, 0)],
            [ORIGIN, ORIGIN + SECOND / 10]
        );
        // The second stream's timestamp 9000 is half a second after the first one's 0.
        aligner.sender_report(0, 100 << 32, 0);
        aligner.sender_report(1, 201 << 31, 9000);
        assert_eq!(aligner.time(1, 9000), aligner.time(0, 45_000));
    }

    #[test]
    fn a_repeat_of_an_old_timestamp_is_no_restart() {
        let mut aligner = Aligner::new(2, true);
        for seconds in 0..100 {
            let times = [aligner.time(1, 0), aligner.time(0, seconds * 90_000)];
            assert_eq!(times, [ORIGIN, ORIGIN + u64::from(seconds) * SECOND]);
        }
    }

    #[test]
    fn an_unrelated_timestamp_is_placed_by_its_arrival() {
        let mut aligner = Aligner::new(2, false);
        let times = [(0, 0), (0, 90_000), (1, 1 << 30), (1, (1 << 30) + 9000)]
            .map(|(stream, ticks)| aligner.time(stream, ticks));
        assert_eq!(
            times.map(|time| (time - ORIGIN) / 1_000_000),
            [0, 1000, 1000, 1100]
        );
    }
}
