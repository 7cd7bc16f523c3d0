// SPDX-License-Identifier: MPL-2.0

//! From the sockets of one RTP session into the `rtpbin`, and RTCP back to the sender.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::RTPBuffer;
use rtcp_types::Packet;
use rtppro_bitstream::be32;

use super::backlog::Backlog;
use super::nacks::Nacks;
use super::plan::Plan;
use super::replies::Replies;
use super::routes::Routes;
use super::srtp_streams;
use super::timeline::Timeline;
use crate::base::lock;
use crate::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::base::transport::REPORT_INTERVAL;
use crate::base::transport::address::listening_address;
use crate::base::transport::error::{Error, Result, failed};
use crate::sdp::Session;
use crate::session::stock::{self, link, pad};

/// What the transports of a session have in common.
pub struct Network<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub session: &'a Session,
    pub plans: &'a [Plan],
    pub interface: Option<&'a str>,
    pub routes: &'a Arc<Mutex<Routes>>,
    pub timeline: &'a Arc<Timeline>,
    pub backlog: &'a Arc<Backlog>,
}

pub struct Transport {
    /// The `udpsrc` for RTP.
    pub packets: gst::Element,
    session: RtpSession,
    replies: Arc<Replies>,
}

impl Transport {
    pub fn leave(&self) {
        self.replies.leave(self.session.object());
    }
}

/// Decides what enters the session. With SRTP it sees only packets that the decoder has authenticated.
struct Gate {
    id: u32,
    routes: Arc<Mutex<Routes>>,
    timeline: Arc<Timeline>,
    backlog: Arc<Backlog>,
    replies: Arc<Replies>,
    /// By stream.
    sparse: Vec<bool>,
    /// The sender is known to take RTCP on the socket that it sends RTP from.
    has_one_socket: bool,
}

impl Gate {
    fn admit(&self, buffer: &mut gst::BufferRef) -> Option<()> {
        if stock::is_rtcp(buffer) {
            return self.admit_rtcp(buffer);
        }
        self.admit_rtp(buffer)?;
        self.backlog.admit(buffer)
    }

    fn admit_rtcp(&self, buffer: &gst::BufferRef) -> Option<()> {
        let mut start = [0; 8];
        buffer.copy_to_slice(0, &mut start).ok()?;
        let source = (self.id, be32(&start, 4)?);
        let mut routes = lock(&self.routes);
        let has_senders_ssrc = routes.stream_of(source).is_some() || !routes.has_senders(self.id);
        self.replies
            .admit(buffer, has_senders_ssrc)
            .then(|| routes.admit_report(source))?
    }

    fn admit_rtp(&self, buffer: &gst::BufferRef) -> Option<()> {
        let packet = RTPBuffer::from_buffer_readable(buffer).ok()?;
        let stream = lock(&self.routes).admit(self.id, &packet)?;
        if let Some(stream) = stream {
            self.timeline.arrive(
                (self.id, packet.ssrc()),
                self.sparse[stream],
                packet.timestamp(),
                buffer,
            );
            if self.has_one_socket {
                self.replies.start_with(buffer);
            }
        }
        Some(())
    }

    /// RTCP that the session has accepted, and decrypted if need be.
    fn read_rtcp(&self, buffer: &gst::BufferRef) {
        for_each_rtcp(buffer, |packet| match packet {
            Packet::Bye(bye) => {
                for ssrc in bye.ssrcs() {
                    lock(&self.routes).bye((self.id, ssrc));
                }
            }
            Packet::Sr(report) => self.timeline.sender_report(
                (self.id, report.ssrc()),
                report.ntp_timestamp(),
                report.rtp_timestamp(),
            ),
            _ => {}
        });
    }
}

impl Network<'_> {
    fn add_source(&self, address: IpAddr, port: u16, caps: &str) -> Result<gst::Element> {
        let source = stock::listen(
            address,
            port,
            self.interface,
            &gst::Caps::new_empty_simple(caps),
        )?;
        self.bin.add(&source).map_err(failed)?;
        Ok(source)
    }

    /// Fails if one line's RTCP would come to another's RTP port.
    pub fn check_ports(&self) -> Result<()> {
        let lines = || {
            self.plans
                .iter()
                .map(|plan| self.session.transport_of(&plan.media))
        };
        for line in lines().filter(|line| !line.rtcp_mux) {
            let port = line.rtcp_port().ok_or(Error::NoRtcpPort)?;
            let host = self.session.rtcp_connection_of(line);
            if lines().any(|other| {
                other.line != line.line
                    && other.port == port
                    && self.session.connection_of(other) == host
            }) {
                return Err(Error::PortClash {
                    line: line.line.unwrap_or(0),
                    port,
                });
            }
        }
        Ok(())
    }

    pub fn listen(&self, id: u32, nacks: &Nacks) -> Result<Transport> {
        let members: Vec<_> = self
            .plans
            .iter()
            .filter(|plan| plan.session == id)
            .collect();
        let media: Vec<_> = members.iter().map(|plan| &plan.media).collect();
        let line = self.session.transport_of(media[0]);
        let (rtp, rtcp) = if line.is_secure() {
            ("application/x-srtp", "application/x-srtcp")
        } else {
            ("application/x-rtp", "application/x-rtcp")
        };
        let address = listening_address(self.session.connection_of(line));
        let mut sources = vec![self.add_source(address, line.port, rtp)?];
        link(
            &sources[0],
            "src",
            self.rtpbin,
            &format!("recv_rtp_sink_{id}"),
        )
        .map_err(|cause| {
            if line.is_secure() {
                Error::NoDecoders
            } else {
                cause
            }
        })?;
        let rtcp_address = listening_address(self.session.rtcp_connection_of(line));
        let rtcp_port = line.rtcp_port().ok_or(Error::NoRtcpPort)?;
        if (rtcp_address, rtcp_port) != (address, line.port) {
            sources.push(self.add_source(rtcp_address, rtcp_port, rtcp)?);
            link(
                &sources[1],
                "src",
                self.rtpbin,
                &format!("recv_rtcp_sink_{id}"),
            )?;
        } else if line.is_secure() {
            // The decoder sends the RTCP on this port out of another pad, which this links.
            self.rtpbin
                .request_pad_simple(&format!("recv_rtcp_sink_{id}"))
                .ok_or(Error::NoDecoders)?;
        }
        let sink = stock::reply_sink(&sources[sources.len() - 1], rtcp_address.is_ipv6())?;
        self.bin.add(&sink).map_err(failed)?;
        link(self.rtpbin, &format!("send_rtcp_src_{id}"), &sink, "sink")?;
        let repairs = stock::retransmission_map(&media).is_some();
        let replies = Arc::new(Replies::new(sink, !line.is_secure()));
        let gate = Arc::new(Gate {
            id,
            routes: Arc::clone(self.routes),
            timeline: Arc::clone(self.timeline),
            backlog: Arc::clone(self.backlog),
            replies: Arc::clone(&replies),
            sparse: self.plans.iter().map(Plan::is_sparse).collect(),
            has_one_socket: sources.len() == 1 || self.session.common_timeline,
        });
        for source in &sources {
            srtp_streams::limit(&pad(source, "src")?, id, self.routes);
        }
        // The gate stands behind any SRTP decoder, so that a forged packet changes nothing.
        let session_element = self
            .rtpbin
            .emit_by_name::<Option<gst::Element>>("get-session", &[&id])
            .ok_or_else(|| failed("rtpbin has no session"))?;
        let inputs =
            ["recv_rtp_sink", "recv_rtcp_sink"].map(|name| session_element.static_pad(name));
        for input in inputs.into_iter().flatten() {
            let gate = Arc::clone(&gate);
            input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                stock::pass_if(
                    info.buffer_mut()
                        .and_then(|buffer| gate.admit(buffer.make_mut()))
                        .is_some(),
                )
            });
        }
        let interval = match members.iter().any(|plan| plan.takes_requests()) {
            _ if repairs => stock::REPAIR_REPORT_INTERVAL,
            true => stock::FEEDBACK_REPORT_INTERVAL,
            false => REPORT_INTERVAL,
        };
        let mut session = stock::internal_session(self.rtpbin, id, &media, interval)?;
        if repairs {
            nacks.attach(&mut session);
        }
        session.on_receiving(move |buffer| gate.read_rtcp(buffer));
        Ok(Transport {
            packets: sources.swap_remove(0),
            session,
            replies,
        })
    }
}
