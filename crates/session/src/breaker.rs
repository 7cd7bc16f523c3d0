// SPDX-License-Identifier: MPL-2.0

//! The RTP circuit breakers of RFC 8083, for the streams of one unicast session.

use std::collections::{BTreeMap, VecDeque};

use rtppro_bitstream::time::{Nanos, SECOND};

/// The deterministic RTCP reporting interval (Td in section 4.1). The fixed minimum is used,
/// regardless of the session's actual interval.
const REPORT_INTERVAL: Nanos = 5 * SECOND;
/// The non-reporting threshold of the media timeout (k in section 4.2).
const MEDIA_TIMEOUT_FACTOR: f64 = 5.0;
/// The minimum duration, in seconds, over which congestion is evaluated.
const MIN_WINDOW: f64 = 3.0;
/// The limit of `receiver_lead`. A receiver interprets a larger forward jump in sequence numbers as
/// a backward jump.
const MAX_LEAD: f64 = 32_768.0;
const MAX_STREAMS: usize = 256;
const MAX_HISTORY: usize = 256;

/// The reason why a circuit breaker has tripped and the sender must stop.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Trip {
    #[error("RTCP timeout: no receiver has reported on the stream for 15 seconds")]
    RtcpTimeout,
    #[error("media timeout: {0} reports in a row show that no packet has arrived")]
    MediaTimeout(usize),
    #[error("congestion: at {:.0} % loss the stream has over ten times the {:.0} kbit/s that TCP would get", .loss * 100.0, .tcp_rate * 0.008)]
    Congestion { loss: f64, tcp_rate: f64 },
}

/// The fields of an RTCP report block that the circuit breakers use, and the round-trip time
/// derived from the block.
#[derive(Debug, Clone, Copy)]
pub struct Report {
    pub ssrc: u32,
    pub fraction_lost: u8,
    pub highest_sequence_number: u32,
    pub round_trip: Option<Nanos>,
}

/// The interval between two receiver reports: its duration in seconds, the bytes and packets sent,
/// and the fraction of packets lost.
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
    /// The arrival time and the extended highest sequence number of the last report.
    last_report: Option<(Nanos, u32)>,
    /// The smoothed round-trip time in seconds (Tr in RFC 8083).
    round_trip: Option<f64>,
    /// The media framing interval in seconds (Tf in RFC 8083), measured as the longest time between
    /// two packets since a report last showed progress.
    frame_interval: f64,
    last_packet: Option<Nanos>,
    /// How far the receiver's highest sequence number is ahead of the packets actually sent. A
    /// single corrupted sequence number can cause this, and the receiver then reports no progress
    /// until the stream has caught up.
    receiver_lead: f64,
    stalled_reports: usize,
    /// The time in seconds covered by the consecutive reports that showed no progress.
    stalled_time: f64,
}

/// The RTCP timeout, media timeout and congestion circuit breakers of one sending session.
#[derive(Debug, Default)]
pub struct Breaker {
    streams: BTreeMap<u32, Stream>,
    /// The start of the current wait for a receiver report, from which the RTCP timeout is
    /// measured.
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

        // Estimate the receiver's reporting interval (Tdr in RFC 8083). Early feedback arrives far
        // more often than regular reports, so `regular` is at least one second. Otherwise a short
        // outage would look like many reporting intervals.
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
        // The latest periods may be much shorter than the mean, so count how many are needed to
        // cover `MIN_WINDOW`.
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

    /// Applies the congestion circuit breaker (section 4.3) to the last `count` reporting periods,
    /// using the simplified TCP throughput equation.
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
        // Ignore the period with the most loss. A single outage or loss burst affects one report
        // and does not indicate congestion.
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
    /// Records that `count` packets with a total of `len` bytes were sent, and checks the RTCP
    /// timeout. Unless `strict` is set, the timeout applies only after a receiver has sent a
    /// report.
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

    /// Processes a report block. A report on any of the session's streams shows that the return
    /// path works, and resets the RTCP timeout.
    pub fn report(&mut self, now: Nanos, report: Report) -> Result<(), Trip> {
        let Some(stream) = self.streams.get_mut(&report.ssrc) else {
            return Ok(());
        };
        self.waiting_since = Some(now);
        stream.report(now, report)
    }

    /// Processes an RTCP feedback message, which resets the RTCP timeout but does not affect the
    /// other circuit breakers (section 5). Feedback for media SSRC 0, which is not specific to a
    /// stream, also counts.
    pub fn feedback(&mut self, now: Nanos, ssrc: u32) {
        if ssrc == 0 || self.streams.contains_key(&ssrc) {
            self.waiting_since = Some(now);
        }
    }

    /// Records that a receiver is present, which enables the RTCP timeout. A receiver that gets no
    /// RTP packets sends reports without report blocks.
    pub fn receiver_heard(&mut self) {
        self.has_receiver = true;
    }

    /// Resets the per-stream state after the receiver's RTCP BYE, so that the next receiver is
    /// evaluated independently.
    pub fn receiver_left(&mut self) {
        self.has_receiver = false;
        self.streams.clear();
    }
}
