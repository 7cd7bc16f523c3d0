// SPDX-License-Identifier: MPL-2.0

//! Repeats a receiver's latest region request until the sender's header extensions show that the
//! request has been applied.

use std::time::{Duration, Instant};

use rtppro_engine::roi::selection::{RegionIds, select};
use rtppro_engine::roi::{Request, feedback};

use super::reader::RegionReportReader;

/// The delay before the first repeat of a request. Each further delay is longer by this amount, up
/// to `MAX_WAIT`.
const FIRST_WAIT: Duration = Duration::from_millis(100);
const MAX_WAIT: Duration = Duration::from_secs(2);
/// How long early RTCP packets may be requested without a regular packet in between. Each early
/// packet postpones the session's next report, and a sender stops if it receives no reports.
const MAX_EARLY_SPAN: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error(
    "A region request cannot be sent: the caps have no rtcp-fb-ack field for this request type, or the request selects no regions or too many"
)]
pub struct NotNegotiated;

/// Decides when a receiver sends or repeats its region request as RTCP feedback.
#[derive(Debug, Default)]
pub struct Requester {
    pub reader: RegionReportReader,
    /// Whether each request type in `feedback::KINDS` was negotiated.
    pub allowed: [bool; 3],
    request: Option<Request>,
    sends: u32,
    /// When to send the request next. `None` once the sender has confirmed the request.
    due: Option<Instant>,
    /// When the first early RTCP packet since the last regular RTCP packet was sent.
    early_since: Option<Instant>,
}

impl Requester {
    pub fn set(&mut self, request: Request) {
        self.request = Some(request);
        self.restart();
    }

    /// Makes the request due immediately. Call this when the sender has not received the request,
    /// or may have discarded it.
    pub fn restart(&mut self) {
        self.sends = 0;
        self.due = self.request.as_ref().map(|_| Instant::now());
    }

    /// Records that the session is sending an early or a regular RTCP packet.
    pub fn on_rtcp_sent(&mut self, is_early: bool) {
        self.early_since = is_early.then(|| self.early_since.unwrap_or_else(Instant::now));
    }

    pub fn wants_early_packet(&self) -> bool {
        self.is_due()
            && self
                .early_since
                .is_none_or(|since| since.elapsed() < MAX_EARLY_SPAN)
    }

    fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now())
    }

    fn expected(&self, units_per_metre: f64) -> Option<RegionIds> {
        match (self.request.as_ref()?, &self.reader.answers.table[..]) {
            (Request::Regions(ids), []) => Some(ids.iter().copied().collect()),
            (request, table) => {
                Some(select(request, table, units_per_metre)).filter(|ids| !ids.is_empty())
            }
        }
    }

    /// Resends a confirmed request if the regions being sent no longer match it. The sender may
    /// have timed out this receiver and discarded its request.
    pub fn on_sent_regions_changed(&mut self, units_per_metre: f64) {
        let answer = self
            .expected(units_per_metre)
            .zip(self.reader.answers.sent.as_ref());
        if self.due.is_none() && answer.is_some_and(|(expected, sent)| expected != *sent) {
            self.restart();
        }
    }

    /// Returns the feedback message type (FMT) and the feedback control information (FCI) of the
    /// request, if the request is due to be sent.
    pub fn take_message(
        &mut self,
        units_per_metre: f64,
    ) -> Result<Option<(u8, Vec<u8>)>, NotNegotiated> {
        let Some(request) = self.request.as_ref().filter(|_| self.is_due()) else {
            return Ok(None);
        };
        self.due = None;
        // Only an exact match confirms the request. Additional regions may have been requested by
        // another receiver, but may also mean that this request was lost.
        let answer = &self.reader.answers.sent;
        if self.sends > 0 && answer.is_some() && *answer == self.expected(units_per_metre) {
            return Ok(None);
        }
        // If the request cannot be expressed with the negotiated feedback types, retry later,
        // because new caps may allow it.
        self.due = Some(Instant::now() + MAX_WAIT);
        let request = feedback::expressed(
            request,
            self.allowed,
            &self.reader.answers.table,
            units_per_metre,
        )
        .ok_or(NotNegotiated)?;
        self.sends = self.sends.saturating_add(1);
        self.due = Some(Instant::now() + MAX_WAIT.min(FIRST_WAIT * self.sends));
        Ok(Some(feedback::write(&request)))
    }
}
