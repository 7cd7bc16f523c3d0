// SPDX-License-Identifier: MPL-2.0

//! Sends the generic NACKs of one RTP session (RFC 4585, section 6.2.1).
//!
//! `rtpsession` could, but with NACKs waiting it walks its table of sources unlocked, which a new
//! source then breaks. A session's first packets bring both at once.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use rtcp_types::{Nack, RtcpPacketWriter, TransportFeedback};
use rtppro_bitstream::be32;

use crate::base::lock;
use crate::base::rtp_session::{RtpSession, SessionObject};

/// At 4 bytes each, they fit one packet beside a report.
const MOST_AT_ONCE: usize = 200;
const MAX_WAITING: usize = 4096;

#[derive(Default)]
struct State {
    /// SSRCs and sequence numbers.
    waiting: BTreeSet<(u32, u16)>,
    session: Option<SessionObject>,
    /// One early packet may follow each regular one. More would put the reports off for ever.
    may_send_early: bool,
}

#[derive(Clone, Default)]
pub struct Nacks(Arc<Mutex<State>>);

impl Nacks {
    pub fn add(&self, ssrc: u32, number: u16) {
        let mut state = lock(&self.0);
        if state.waiting.len() < MAX_WAITING {
            state.waiting.insert((ssrc, number));
        }
        let session = std::mem::take(&mut state.may_send_early).then(|| state.session.clone());
        drop(state);
        if let Some(session) = session.flatten() {
            session.request_rtcp();
        }
    }

    fn packets(&self, own_ssrc: u32, is_early: bool) -> Option<Vec<u8>> {
        let state = &mut *lock(&self.0);
        state.may_send_early = !is_early;
        let due: Vec<_> = std::iter::from_fn(|| state.waiting.pop_first())
            .take(MOST_AT_ONCE)
            .collect();
        let mut packets = Vec::new();
        for of_one in due.chunk_by(|a, b| a.0 == b.0) {
            let numbers = of_one.iter().fold(Nack::builder(), |nack, &(_, number)| {
                nack.add_rtp_sequence(number)
            });
            let feedback = TransportFeedback::builder_owned(numbers)
                .sender_ssrc(own_ssrc)
                .media_ssrc(of_one[0].0);
            let start = packets.len();
            packets.resize(start + feedback.calculate_size().ok()?, 0);
            feedback.write_into_unchecked(&mut packets[start..]);
        }
        (!packets.is_empty()).then_some(packets)
    }

    pub fn attach(&self, session: &mut RtpSession) {
        lock(&self.0).session = Some(session.object().clone());
        let this = self.clone();
        session.on_sending(move |report, is_early| {
            let mut start = [0; 8];
            report.copy_to_slice(0, &mut start).ok()?;
            this.packets(be32(&start, 4)?, is_early)
        });
    }
}
