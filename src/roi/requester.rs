// SPDX-License-Identifier: MPL-2.0

//! A receiver's newest request, repeated until the sender's answer shows that it has arrived.

use std::time::{Duration, Instant};

use rtppro_engine::roi::selection::{RegionIds, select};
use rtppro_engine::roi::{Request, feedback};

use super::reader::AnswerReader;

/// The wait after the first send. Each later one is longer by as much.
const FIRST_WAIT: Duration = Duration::from_millis(100);
const MAX_WAIT: Duration = Duration::from_secs(2);
/// Each early packet puts off the session's next report, without which a sender stops.
const MAX_EARLY_SPAN: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error(
    "A region request cannot be sent: the caps have no rtcp-fb-ack field for its kind, or it comes to no region or too many"
)]
pub struct NotNegotiated;

#[derive(Debug, Default)]
pub struct Requester {
    pub reader: AnswerReader,
    /// Which kinds of request were negotiated.
    pub allowed: [bool; 3],
    request: Option<Request>,
    sends: u32,
    /// When to send it next; `None` once it is answered.
    due: Option<Instant>,
    /// When the first early packet since the last regular one left.
    early_since: Option<Instant>,
}

impl Requester {
    pub fn set(&mut self, request: Request) {
        self.request = Some(request);
        self.restart();
    }

    /// The sender does not know the request, or no longer.
    pub fn restart(&mut self) {
        self.sends = 0;
        self.due = self.request.as_ref().map(|_| Instant::now());
    }

    /// An RTCP packet leaves.
    pub fn note_packet(&mut self, is_early: bool) {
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

    /// The sender has changed what it sends. It may have forgotten a receiver that it could not hear.
    pub fn note_answer(&mut self, units_per_metre: f64) {
        let answer = self
            .expected(units_per_metre)
            .zip(self.reader.answers.sent.as_ref());
        if self.due.is_none() && answer.is_some_and(|(expected, sent)| expected != *sent) {
            self.restart();
        }
    }

    /// The FMT and FCI to send now, if any.
    pub fn take_message(
        &mut self,
        units_per_metre: f64,
    ) -> Result<Option<(u8, Vec<u8>)>, NotNegotiated> {
        let Some(request) = self.request.as_ref().filter(|_| self.is_due()) else {
            return Ok(None);
        };
        self.due = None;
        // More regions than were asked for may be another receiver's, or a lost request.
        let answer = &self.reader.answers.sent;
        if self.sends > 0 && answer.is_some() && *answer == self.expected(units_per_metre) {
            return Ok(None);
        }
        // Later caps may allow what cannot be expressed now.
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
