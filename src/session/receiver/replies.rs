// SPDX-License-Identifier: MPL-2.0

//! The way back to a sender: RTCP goes to where the sender's came from.

use std::net::SocketAddr;
use std::sync::Mutex;

use gst::prelude::*;

use crate::base::lock;
use crate::base::rtp_session::SessionObject;
use crate::session::{stock, workarounds};

#[derive(Default)]
struct Peer {
    address: Option<SocketAddr>,
    has_been_left: bool,
}

pub struct Replies {
    /// A `multiudpsink`.
    sink: gst::Element,
    /// Without SRTP, which a packet that is made here would bypass.
    is_plain: bool,
    peer: Mutex<Peer>,
}

impl Replies {
    pub fn new(sink: gst::Element, is_plain: bool) -> Self {
        Self {
            sink,
            is_plain,
            peer: Mutex::default(),
        }
    }

    fn send_to(&self, peer: &mut Peer, address: SocketAddr) {
        if !peer.has_been_left && peer.address.replace(address) != Some(address) {
            self.sink.emit_by_name::<()>("clear", &[]);
            self.sink.emit_by_name::<()>(
                "add",
                &[&address.ip().to_string(), &i32::from(address.port())],
            );
        }
    }

    /// Replies to where this RTP packet came from until the sender's RTCP comes, so that a
    /// session's first packets can be asked for again.
    pub fn start_with(&self, packet: &gst::BufferRef) {
        let peer = &mut *lock(&self.peer);
        if peer.address.is_none()
            && let Some(from) = stock::origin(packet)
        {
            self.send_to(peer, from);
        }
    }

    /// Whether this RTCP packet is the sender's. If so, replies go to where it came from.
    pub fn admit(&self, packet: &gst::BufferRef, has_senders_ssrc: bool) -> bool {
        let (peer, Some(from)) = (&mut *lock(&self.peer), stock::origin(packet)) else {
            return false;
        };
        if has_senders_ssrc {
            self.send_to(peer, from);
        }
        // It may be under an SSRC that is no stream's, such as that of retransmissions.
        peer.address == Some(from) || peer.has_been_left
    }

    /// Says BYE, once, and sends nothing after it.
    pub fn leave(&self, session: &SessionObject) {
        let bye = workarounds::receiver_bye(session);
        let mut peer = lock(&self.peer);
        peer.has_been_left = true;
        if let Some((address, bye)) = peer.address.take().filter(|_| self.is_plain).zip(bye) {
            self.sink.emit_by_name::<()>("clear", &[]);
            stock::send_beside(&self.sink, &bye, address);
        }
    }
}
