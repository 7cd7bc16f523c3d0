// SPDX-License-Identifier: MPL-2.0

//! The RTP circuit breakers of RFC 8083, for the streams of one unicast session.

use std::collections::{BTreeMap, VecDeque};

use rtppro_bitstream::time::{Nanos, SECOND};

/// Td of section 4.1, which has a fixed least value whatever the session uses.
const REPORT_INTERVAL: Nanos = 5 * SECOND;
/// k of section 4.2.
const MEDIA_TIMEOUT_FACTOR: f64 = 5.0;
/// The seconds that congestion is judged over at least.
const MIN_WINDOW: f64 = 3.0;
/// A receiver takes a larger jump in the sequence numbers for a jump back.
const MAX_LEAD: f64 = 32_768.0;
const MAX_STREAMS: usize = 256;
const MAX_HISTORY: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Trip {
    #[error("RTCP timeout: no receiver has reported on the stream for 15 seconds")]
    RtcpTimeout,
    #[error("media timeout: {0} reports in a row show that no packet has arrived")]
    MediaTimeout(usize),
    #[error("congestion: at {:.0} % loss the stream has over ten times the {:.0} kbit/s that TCP would get", .loss * 100.0, .tcp_rate * 0.008)]
    Congestion { loss: f64, tcp_rate: f64 },
}

/// A report block.
#[derive(Debug, Clone, Copy)]
pub struct Report {
    pub ssrc: u32,
    pub fraction_lost: u8,
    pub highest_sequence_number: u32,
    pub round_trip: Option<Nanos>,
}

/// The time between two reports, in seconds, and what was sent and lost in it.
#[derive(Debug, Clone, Copy, Default)]
struct Period {
    duration: f64,
    bytes: f64,
    packets: f64,
    loss: f64,
}

#[derive(Debug, Default)]
struct Stream {
    current: Period,
    history: VecDeque<Period>,
    /// Its time and highest sequence number.
    last_report: Option<(Nanos, u32)>,
    /// Tr, smoothed.
    round_trip: Option<f64>,
    /// Tf: the longest wait between two packets since the stream last got through.
    frame_interval: f64,
    last_packet: Option<Nanos>,
    /// How far the receiver's highest sequence number is beyond the packets that were sent. One
    /// corrupted number has that effect, and the receiver then reports no progress until the stream
    /// has caught up.
    receiver_lead: f64,
    stalled_reports: usize,
    /// The seconds that they span.
    stalled_time: f64,
}

#[derive(Debug, Default)]
pub struct Breaker {
    streams: BTreeMap<u32, Stream>,
    /// Since when a report has been due.
    waiting_since: Option<Nanos>,
    last_packet: Option<Nanos>,
    has_receiver: bool,
}

fn seconds(from: Nanos, to: Nanos) -> f64 {
    to.saturating_sub(from) as f64 / SECOND as f64
}

impl Stream {
    fn report(&mut self, now: Nanos, report: Report) -> Result<(), Trip> {
        if let Some(sample) = report.round_trip.map(|time| seconds(0, time)) {
            self.round_trip = Some(
                self.round_trip
                    .map_or(sample, |old| 0.8 * old + 0.2 * sample),
            );
        }
        let period = std::mem::take(&mut self.current);
        let Some((then, highest)) = self
            .last_report
            .replace((now, report.highest_sequence_number))
        else {
            return Ok(());
        };
        if self.history.len() == MAX_HISTORY {
            self.history.pop_back();
        }
        self.history.push_front(Period {
            duration: seconds(then, now),
            loss: f64::from(report.fraction_lost) / 256.0,
            ..period
        });

        // Tdr. Early feedback comes far more often than the receiver's regular reports, and
        // must not make a short outage look like many intervals.
        let mean = self
            .history
            .iter()
            .map(|period| period.duration)
            .sum::<f64>()
            / self.history.len() as f64;
        let interval = mean.max(f64::EPSILON);
        let round_trip = self.round_trip.unwrap_or(0.0);
        let regular = interval.max(1.0);

        let advance = f64::from(report.highest_sequence_number.wrapping_sub(highest) as i32);
        self.receiver_lead = (self.receiver_lead + advance - period.packets).clamp(0.0, MAX_LEAD);
        if report.highest_sequence_number != highest || self.receiver_lead > 0.0 {
            self.stalled_reports = 0;
            self.stalled_time = 0.0;
        } else if period.packets > 0.0 {
            self.stalled_reports += 1;
            self.stalled_time += seconds(then, now);
            let least_time = MEDIA_TIMEOUT_FACTOR * self.frame_interval.max(round_trip).max(1.0);
            let limit =
                MEDIA_TIMEOUT_FACTOR * self.frame_interval.max(round_trip).max(regular) / interval;
            if self.stalled_reports as f64 >= limit.ceil() && self.stalled_time >= least_time {
                return Err(Trip::MediaTimeout(self.stalled_reports));
            }
        }
        let longest = 3.0 * seconds(0, REPORT_INTERVAL);
        let window = (10.0 * self.frame_interval)
            .max(10.0 * round_trip)
            .max(3.0 * regular)
            .min(longest);
        if self.stalled_reports == 0 {
            self.frame_interval = 0.0;
        }
        // The latest periods may be much shorter than the mean.
        let mut spanned = 0.0;
        let too_short = self
            .history
            .iter()
            .take_while(|period| {
                spanned += period.duration;
                spanned < MIN_WINDOW
            })
            .count();
        self.check_congestion(
            ((window / interval).ceil() as usize)
                .max(too_short + 1)
                .min(MAX_HISTORY),
            interval.max(round_trip),
            round_trip,
        )
    }

    /// Section 4.3, over the last `count` periods, with the simple TCP throughput equation.
    fn check_congestion(
        &self,
        count: usize,
        longest_silence: f64,
        round_trip: f64,
    ) -> Result<(), Trip> {
        let sum =
            |value: fn(&Period) -> f64| self.history.iter().take(count).map(value).sum::<f64>();
        let duration = sum(|p| p.duration);
        let bytes = sum(|p| p.bytes);
        let packets = sum(|p| p.packets);
        if self.history.len() < count || packets * longest_silence <= duration {
            return Ok(());
        }
        // One outage or burst shows in one report, and is not congestion. So the worst period does not count.
        let lost_time = |period: &Period| period.loss * period.duration;
        let mut periods: Vec<_> = self.history.iter().take(count).collect();
        periods.sort_by(|a, b| lost_time(a).total_cmp(&lost_time(b)));
        periods.pop();
        let other_time: f64 = periods.iter().map(|period| period.duration).sum();
        if other_time <= 0.0 {
            return Ok(());
        }
        let loss = periods.into_iter().map(lost_time).sum::<f64>() / other_time;
        let tcp_rate = bytes / packets / (round_trip * (2.0 * loss / 3.0).sqrt());
        if bytes / duration > 10.0 * tcp_rate {
            Err(Trip::Congestion { loss, tcp_rate })
        } else {
            Ok(())
        }
    }
}

impl Breaker {
    /// Notes `count` packets of `len` bytes in all. Unless `strict`, reports are awaited only once a receiver has sent one.
    pub fn send(
        &mut self,
        now: Nanos,
        ssrc: u32,
        (count, len): (usize, usize),
        strict: bool,
    ) -> Result<(), Trip> {
        // Receivers do not report on a sender that has paused.
        let paused = self
            .last_packet
            .replace(now)
            .is_none_or(|last| now.saturating_sub(last) > 2 * REPORT_INTERVAL);
        if paused || !(strict || self.has_receiver) {
            self.waiting_since = Some(now);
        }
        if self
            .waiting_since
            .is_some_and(|since| now.saturating_sub(since) >= 3 * REPORT_INTERVAL)
        {
            return Err(Trip::RtcpTimeout);
        }
        if self.streams.len() == MAX_STREAMS && !self.streams.contains_key(&ssrc) {
            self.streams.pop_first();
        }
        let stream = self.streams.entry(ssrc).or_default();
        let wait = stream
            .last_packet
            .replace(now)
            .map_or(0.0, |last| seconds(last, now));
        stream.frame_interval = stream.frame_interval.max(wait);
        stream.current.bytes += len as f64;
        stream.current.packets += count as f64;
        Ok(())
    }

    /// A report on any of the streams shows that the path back works.
    pub fn report(&mut self, now: Nanos, report: Report) -> Result<(), Trip> {
        let Some(stream) = self.streams.get_mut(&report.ssrc) else {
            return Ok(());
        };
        self.waiting_since = Some(now);
        stream.report(now, report)
    }

    /// Feedback on a stream counts as a report for the timeout alone (section 5). SSRC 0 names no stream.
    pub fn feedback(&mut self, now: Nanos, ssrc: u32) {
        if ssrc == 0 || self.streams.contains_key(&ssrc) {
            self.waiting_since = Some(now);
        }
    }

    /// A receiver is there, so reports on the streams are due. One that gets no packet sends empty ones.
    pub fn receiver_heard(&mut self) {
        self.has_receiver = true;
    }

    /// The receiver has said BYE, so the next one starts afresh.
    pub fn receiver_left(&mut self) {
        self.has_receiver = false;
        self.streams.clear();
    }
}
