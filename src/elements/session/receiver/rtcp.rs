// SPDX-License-Identifier: MPL-2.0

//! The way back to a sender: RTCP goes to where the sender's came from.

use std::net::SocketAddr;
use std::sync::Mutex;

use gio::prelude::*;
use rtcp_types::{Bye, Compound, ReceiverReport, RtcpPacketWriter, Sdes, SdesChunk, SdesItem};

use super::routes::Routes;
use crate::bitstream::be32;
use crate::elements::base::lock;
use crate::elements::base::rtp_session::SessionObject;

/// RTP and RTCP on one port differ in their second byte (RFC 5761).
pub fn is_rtcp(buffer: &gst::BufferRef) -> bool {
    let mut start = [0; 2];
    buffer.copy_to_slice(0, &mut start).is_ok() && (192..=223).contains(&start[1])
}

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

    /// Gives `Some` if this RTCP packet is the sender's, and then replies to where it came from.
    pub fn admit(
        &self,
        buffer: &gst::BufferRef,
        session: u32,
        routes: &Mutex<Routes>,
    ) -> Option<()> {
        let from = buffer.meta::<gst_net::NetAddressMeta>()?.addr();
        let from = SocketAddr::from(from.downcast::<gio::InetSocketAddress>().ok()?);
        let mut peer = lock(&self.peer);
        // It may be under an SSRC that is no stream's, such as that of retransmissions.
        if peer.address == Some(from) || peer.has_been_left {
            return Some(());
        }
        let mut start = [0; 8];
        buffer.copy_to_slice(0, &mut start).ok()?;
        let routes = lock(routes);
        if routes.stream_of(session, be32(&start, 4)?).is_none() && routes.has_senders(session) {
            return None;
        }
        drop(routes);
        peer.address = Some(from);
        self.sink.emit_by_name::<()>("clear", &[]);
        self.sink
            .emit_by_name::<()>("add", &[&from.ip().to_string(), &i32::from(from.port())]);
        Some(())
    }

    /// Says BYE, once, and sends nothing after it. `rtpsession` does that only for a sender.
    pub fn leave(&self, session: &SessionObject) -> Option<()> {
        let (ssrc, cname) = (session.ssrc(), session.cname().unwrap_or_default());
        let mut peer = lock(&self.peer);
        peer.has_been_left = true;
        let address = peer.address.take().filter(|_| self.is_plain)?;
        self.sink.emit_by_name::<()>("clear", &[]);
        let name = SdesChunk::builder(ssrc).add_item(SdesItem::builder(SdesItem::CNAME, &cname));
        let compound = Compound::builder()
            .add_packet(ReceiverReport::builder(ssrc))
            .add_packet(Sdes::builder().add_chunk(name))
            .add_packet(Bye::builder().add_source(ssrc));
        let mut packet = vec![0; compound.calculate_size().ok()?];
        compound.write_into_unchecked(&mut packet);
        let socket = ["socket", "socket-v6"]
            .into_iter()
            .find_map(|name| self.sink.property::<Option<gio::Socket>>(name))?;
        let to = gio::InetSocketAddress::from(address);
        socket
            .send_to(Some(&to), packet, gio::Cancellable::NONE)
            .ok()
            .map(drop)
    }
}
