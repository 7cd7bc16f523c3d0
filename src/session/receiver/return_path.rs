// SPDX-License-Identifier: MPL-2.0

//! Directs the receiver's RTCP to the source address of the sender's RTCP (symmetric RTCP).

use std::net::SocketAddr;
use std::sync::Mutex;

use gst::prelude::*;

use crate::base::rtp_session::SessionObject;
use crate::base::{lock, log};
use crate::session::{stock, workarounds};

/// The sender's RTCP address, and whether this receiver has left the session.
#[derive(Default)]
struct Peer {
    address: Option<SocketAddr>,
    has_left: bool,
}

/// Learns the sender's address from incoming packets and makes it the destination of outgoing RTCP.
pub struct RtcpReturnPath {
    /// The `multiudpsink` that sends the receiver's RTCP.
    sink: gst::Element,
    /// Whether the session runs without SRTP. The BYE built in [`Self::leave`] would bypass the
    /// SRTP encoder, so it is sent only in unencrypted sessions.
    is_unencrypted: bool,
    peer: Mutex<Peer>,
}

impl RtcpReturnPath {
    pub fn new(sink: gst::Element, is_unencrypted: bool) -> Self {
        Self {
            sink,
            is_unencrypted,
            peer: Mutex::default(),
        }
    }

    fn send_to(&self, peer: &mut Peer, address: SocketAddr) {
        if !peer.has_left && peer.address.replace(address) != Some(address) {
            log::debug!(self.sink, "Sending RTCP to {address}");
            self.sink.emit_by_name::<()>("clear", &[]);
            self.sink.emit_by_name::<()>(
                "add",
                &[&address.ip().to_string(), &i32::from(address.port())],
            );
        }
    }

    /// Uses the source address of an RTP packet as the RTCP destination until RTCP arrives from the
    /// sender. This allows retransmission requests for the first packets of a session.
    pub fn set_initial_destination(&self, packet: &gst::BufferRef) {
        let peer = &mut *lock(&self.peer);
        if peer.address.is_none()
            && let Some(from) = stock::source_address(packet)
        {
            self.send_to(peer, from);
        }
    }

    /// Returns whether to accept an RTCP packet: it must come from the sender's address, unless
    /// this receiver has already left the session. If `has_senders_ssrc` is true, the packet's
    /// source address first becomes the new RTCP destination.
    pub fn admit(&self, packet: &gst::BufferRef, has_senders_ssrc: bool) -> bool {
        let (peer, Some(from)) = (&mut *lock(&self.peer), stock::source_address(packet)) else {
            return false;
        };
        if has_senders_ssrc {
            self.send_to(peer, from);
        }
        // Compare addresses rather than SSRCs, because the sender may use an SSRC that belongs to
        // no media stream, such as its RTX SSRC.
        peer.address == Some(from) || peer.has_left
    }

    /// Leaves an unencrypted session by sending one RTCP BYE and no further RTCP. With SRTP, no BYE
    /// is sent.
    pub fn leave(&self, session: &SessionObject) {
        let bye = workarounds::receiver_bye(session);
        let mut peer = lock(&self.peer);
        peer.has_left = true;
        if let Some((address, bye)) = peer.address.take().filter(|_| self.is_unencrypted).zip(bye) {
            self.sink.emit_by_name::<()>("clear", &[]);
            stock::send_on_socket(&self.sink, &bye, address);
        }
    }
}
