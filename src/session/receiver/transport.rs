// SPDX-License-Identifier: MPL-2.0

//! Connects the UDP sockets of one RTP session to `rtpbin`, and sends RTCP back to the sender.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::RTPBuffer;
use rtcp_types::Packet;
use rtppro_bitstream::be32;

use super::backlog::BacklogLimiter;
use super::nacks::NackSender;
use super::return_path::RtcpReturnPath;
use super::routes::SourceRouter;
use super::srtp_streams;
use super::stream_config::StreamConfig;
use super::timeline::Timeline;
use crate::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::base::transport::REPORT_INTERVAL;
use crate::base::transport::address::listening_address;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::{lock, log};
use crate::sdp::Session;
use crate::session::stock::{self, link, pad};

/// Opens the sockets of each RTP session of `rtpv3csrc`, and holds the state that those sessions
/// share.
pub struct TransportBuilder<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub session: &'a Session,
    pub configs: &'a [StreamConfig],
    pub interface: Option<&'a str>,
    pub routes: &'a Arc<Mutex<SourceRouter>>,
    pub timeline: &'a Arc<Timeline>,
    pub backlog: &'a Arc<BacklogLimiter>,
}

/// The network side of one RTP session: its RTP socket, its `rtpbin` session and its RTCP return
/// path.
pub struct Transport {
    /// The `udpsrc` for RTP.
    pub packets: gst::Element,
    session: RtpSession,
    return_path: Arc<RtcpReturnPath>,
}

impl Transport {
    pub fn leave(&self) {
        self.return_path.leave(self.session.object());
    }
}

/// Decides which RTP and RTCP packets may enter `rtpsession`. With SRTP, the filter only sees
/// packets that the decoder has authenticated.
struct PacketFilter {
    id: u32,
    routes: Arc<Mutex<SourceRouter>>,
    timeline: Arc<Timeline>,
    backlog: Arc<BacklogLimiter>,
    return_path: Arc<RtcpReturnPath>,
    /// Whether each stream is sparse, indexed by stream.
    sparse: Vec<bool>,
    /// Whether the sender is known to receive RTCP on the socket from which it sends RTP.
    has_one_socket: bool,
}

impl PacketFilter {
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
        self.return_path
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
                self.return_path.set_initial_destination(buffer);
            }
        }
        Some(())
    }

    /// Processes the BYE packets and sender reports in RTCP that `rtpsession` has accepted. With
    /// SRTP, the RTCP has already been decrypted.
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

impl TransportBuilder<'_> {
    fn add_source(&self, address: IpAddr, port: u16, caps: &str) -> Result<gst::Element> {
        let source = stock::listen(
            address,
            port,
            self.interface,
            &gst::Caps::new_empty_simple(caps),
        )?;
        log::debug!(self.bin, "Listening on port {port} of {address} for {caps}");
        self.bin.add(&source).map_err(failed)?;
        Ok(source)
    }

    /// Returns an error if the RTCP port of one media description is the RTP port of another.
    pub fn check_ports(&self) -> Result<()> {
        let lines = || {
            self.configs
                .iter()
                .map(|config| self.session.transport_of(&config.media))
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

    pub fn listen(&self, id: u32, nacks: &NackSender) -> Result<Transport> {
        let members: Vec<_> = self
            .configs
            .iter()
            .filter(|config| config.session == id)
            .collect();
        let media: Vec<_> = members.iter().map(|config| &config.media).collect();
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
            // With RTP and RTCP on one port, the SRTP decoder outputs the RTCP on a separate pad.
            // Requesting the RTCP sink pad makes `rtpbin` link that decoder pad.
            self.rtpbin
                .request_pad_simple(&format!("recv_rtcp_sink_{id}"))
                .ok_or(Error::NoDecoders)?;
        }
        let sink = stock::sink_sharing_socket(&sources[sources.len() - 1], rtcp_address.is_ipv6())?;
        self.bin.add(&sink).map_err(failed)?;
        link(self.rtpbin, &format!("send_rtcp_src_{id}"), &sink, "sink")?;
        let repairs = stock::retransmission_map(&media).is_some();
        let return_path = Arc::new(RtcpReturnPath::new(sink, !line.is_secure()));
        let filter = Arc::new(PacketFilter {
            id,
            routes: Arc::clone(self.routes),
            timeline: Arc::clone(self.timeline),
            backlog: Arc::clone(self.backlog),
            return_path: Arc::clone(&return_path),
            sparse: self.configs.iter().map(StreamConfig::is_sparse).collect(),
            has_one_socket: sources.len() == 1 || self.session.common_timeline,
        });
        for source in &sources {
            srtp_streams::limit(&pad(source, "src")?, id, self.routes);
        }
        // Install the packet filter downstream of any SRTP decoder, so that a forged packet cannot
        // change the receiver's state.
        let session_element = self
            .rtpbin
            .emit_by_name::<Option<gst::Element>>("get-session", &[&id])
            .ok_or_else(|| failed("rtpbin has no session"))?;
        let inputs =
            ["recv_rtp_sink", "recv_rtcp_sink"].map(|name| session_element.static_pad(name));
        for input in inputs.into_iter().flatten() {
            let filter = Arc::clone(&filter);
            input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                stock::pass_if(
                    info.buffer_mut()
                        .and_then(|buffer| filter.admit(buffer.make_mut()))
                        .is_some(),
                )
            });
        }
        let interval = match members.iter().any(|config| config.offers_region_feedback()) {
            _ if repairs => stock::RTX_REPORT_INTERVAL,
            true => stock::FEEDBACK_REPORT_INTERVAL,
            false => REPORT_INTERVAL,
        };
        let mut session = stock::configure_session(self.rtpbin, id, &media, interval)?;
        if repairs {
            nacks.attach(&mut session);
        }
        session.on_receiving(move |buffer| filter.read_rtcp(buffer));
        Ok(Transport {
            packets: sources.swap_remove(0),
            session,
            return_path,
        })
    }
}
