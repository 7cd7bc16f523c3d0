// SPDX-License-Identifier: MPL-2.0

//! Sends the generic NACKs of one RTP session (RFC 4585, section 6.2.1).
//!
//! The NACK support in `rtpsession` is not used. While NACKs are pending, `rtpsession` iterates
//! over its source table without holding the lock, and a new source then invalidates the iteration.
//! At the start of a session, NACKs and new sources occur at the same time.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use rtcp_types::{Nack, RtcpPacketWriter, TransportFeedback};
use rtppro_bitstream::be32;

use crate::base::lock;
use crate::base::rtp_session::{RtpSession, SessionObject};

/// The maximum number of sequence numbers requested in one compound RTCP packet. At 4 bytes per
/// NACK entry, this many fit in one packet together with a report.
const MAX_NACKS_PER_PACKET: usize = 200;
const MAX_WAITING: usize = 4096;

#[derive(Default)]
struct State {
    /// The SSRC and sequence number of each lost packet for which a NACK has yet to be sent.
    waiting: BTreeSet<(u32, u16)>,
    session: Option<SessionObject>,
    /// Whether an early RTCP packet may be requested. Only one may follow each regular RTCP packet,
    /// because more would postpone the regular reports indefinitely.
    may_send_early: bool,
}

/// Queues retransmission requests and appends them as generic NACKs to the session's outgoing RTCP.
#[derive(Clone, Default)]
pub struct NackSender(Arc<Mutex<State>>);

impl NackSender {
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
            .take(MAX_NACKS_PER_PACKET)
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
