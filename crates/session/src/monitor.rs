// SPDX-License-Identifier: MPL-2.0

//! Processes incoming RTCP on the sender side, to measure the round-trip time and to drive the
//! circuit breakers.

use std::collections::{BTreeMap, VecDeque};

use rtcp_types::{Packet, ReportBlock};
use rtppro_bitstream::time::{Nanos, SECOND};

use super::breaker::{Breaker, Report, Trip};

/// The number of recent sender reports that are remembered for round-trip time measurement.
const KEPT_REPORTS: usize = 256;
const MAX_STREAMS: usize = 256;

/// Matches receiver reports to the sender reports that were sent, and passes the results to the
/// circuit breakers.
#[derive(Debug, Default)]
pub struct Monitor {
    pub breaker: Breaker,
    /// The middle 32 bits of the NTP timestamp and the send time of each recent sender report.
    sender_reports: VecDeque<(u32, Nanos)>,
    /// For each SSRC, the send time of the newest sender report that a report block has referenced.
    acknowledged: BTreeMap<u32, Nanos>,
    receiver: Option<u32>,
}

impl Monitor {
    pub fn sender_report_sent(&mut self, now: Nanos, ntp_time: u64) {
        self.sender_reports.truncate(KEPT_REPORTS - 1);
        self.sender_reports
            .push_front(((ntp_time >> 16) as u32, now));
    }

    /// Returns the send time of the sender report that `block` references in its LSR field.
    fn departure(&self, block: &ReportBlock) -> Option<Nanos> {
        self.sender_reports
            .iter()
            .find(|(time, _)| *time == block.last_sender_report_timestamp())
            .map(|&(_, sent)| sent)
    }

    pub fn round_trip(&self, now: Nanos, block: &ReportBlock) -> Option<Nanos> {
        let held = (Nanos::from(block.delay_since_last_sender_report_timestamp()) * SECOND) >> 16;
        now.checked_sub(self.departure(block)? + held)
    }

    /// Whether `block` references an older sender report than an earlier block did. In that case
    /// the network has delivered a late duplicate of the sender report or of the receiver report,
    /// and the measured delay is not a valid round-trip time.
    fn is_stale(&mut self, block: &ReportBlock) -> bool {
        let Some(sent) = self.departure(block) else {
            return false;
        };
        if self.acknowledged.len() == MAX_STREAMS && !self.acknowledged.contains_key(&block.ssrc())
        {
            self.acknowledged.pop_first();
        }
        let newest = self.acknowledged.entry(block.ssrc()).or_default();
        *newest = sent.max(*newest);
        sent < *newest
    }

    pub fn receive(&mut self, now: Nanos, packet: &Packet) -> Result<(), Trip> {
        match packet {
            Packet::Rr(report) => return self.reports(now, report.ssrc(), report.report_blocks()),
            Packet::Sr(report) => return self.reports(now, report.ssrc(), report.report_blocks()),
            Packet::TransportFeedback(feedback) => {
                self.breaker.feedback(now, feedback.media_ssrc())
            }
            Packet::PayloadFeedback(feedback) => self.breaker.feedback(now, feedback.media_ssrc()),
            Packet::Bye(bye) if bye.ssrcs().any(|ssrc| Some(ssrc) == self.receiver) => {
                self.breaker.receiver_left()
            }
            _ => {}
        }
        Ok(())
    }

    fn reports<'a>(
        &mut self,
        now: Nanos,
        from: u32,
        blocks: impl Iterator<Item = ReportBlock<'a>>,
    ) -> Result<(), Trip> {
        self.receiver = Some(from);
        self.breaker.receiver_heard();
        for block in blocks {
            let report = Report {
                ssrc: block.ssrc(),
                fraction_lost: block.fraction_lost(),
                highest_sequence_number: block.extended_sequence_number(),
                round_trip: if self.is_stale(&block) {
                    None
                } else {
                    self.round_trip(now, &block)
                },
            };
            self.breaker.report(now, report)?;
        }
        Ok(())
    }
}
