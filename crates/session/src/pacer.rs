// SPDX-License-Identifier: MPL-2.0

//! Paces the packets of a frame evenly over a time interval.

use rtppro_bitstream::time::Nanos;

/// How late a timer may wake without slowing the stream.
const TIMER_SLACK: Nanos = 200_000;

#[derive(Debug, Default)]
pub struct Pacer {
    start: Nanos,
    spread: Nanos,
    len: usize,
    sent: usize,
    /// The earliest time for the next burst. This limits a late sender to twice the nominal rate,
    /// so that the sender catches up gradually.
    earliest: Nanos,
}

impl Pacer {
    /// Starts pacing a frame of about `len` bytes over the duration `spread`, beginning at `start`.
    pub fn begin(&mut self, start: Nanos, spread: Nanos, len: usize) {
        self.start = start;
        self.spread = spread;
        self.len = len.max(1);
        self.sent = 0;
    }

    fn time_for(&self, len: usize) -> Nanos {
        (self.spread as f64 * (len as f64 / self.len.max(1) as f64).min(1.0)) as Nanos
    }

    /// Returns the time at which the next burst may be sent, or `None` if the frame is not paced.
    pub fn due(&self) -> Option<Nanos> {
        (self.spread > 0).then(|| (self.start + self.time_for(self.sent)).max(self.earliest))
    }

    pub fn sent(&mut self, now: Nanos, len: usize) {
        self.sent += len;
        self.earliest = self.earliest.max(now.saturating_sub(TIMER_SLACK)) + self.time_for(len) / 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rtppro_bitstream::time::MILLISECOND;

    /// Returns the send times of ten bursts in microseconds, if sending cannot start before `now`.
    fn departures(mut now: Nanos) -> Vec<Nanos> {
        let mut pacer = Pacer::default();
        pacer.begin(100 * MILLISECOND, 10 * MILLISECOND, 1000);
        let send = |_| {
            now = now.max(pacer.due().unwrap());
            pacer.sent(now, 100);
            now / 1000
        };
        (0..10).map(send).collect()
    }

    #[test]
    fn bursts_leave_evenly() {
        assert_eq!(
            departures(0),
            Vec::from_iter((100..110).map(|ms| ms * 1000))
        );
    }

    #[test]
    fn a_late_frame_goes_at_twice_the_rate() {
        assert_eq!(departures(200 * MILLISECOND)[9], 200_000 + 9 * 500 - 200);
    }
}
