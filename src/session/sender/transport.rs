// SPDX-License-Identifier: MPL-2.0

//! Links the payloaders through `rtpbin` to the UDP sinks, using the addresses and ports in the
//! SDP.

use std::net::{IpAddr, SocketAddr};

use gst::prelude::*;

use super::branch::PayBranch;
use super::properties::SinkProperties;
use super::stats::SenderStats;
use super::{history, tail};
use crate::base::log;
use crate::base::rtp_session::RtpSession;
use crate::base::transport::BreakerMode;
use crate::base::transport::REPORT_INTERVAL;
use crate::base::transport::address::{address_of, local_address};
use crate::base::transport::error::{Error, Result, failed};
use crate::sdp::Session;
use crate::sdp::model::{Connection, Media};
use crate::session::stock::{self, add_chain, link, make, pad};
use crate::session::workarounds;

/// The name of each sink for RTP packets begins with this, and ends with the number of its session.
const RTP_SINK_PREFIX: &str = "rtp_";

/// The RTP and RTCP destination addresses of one RTP session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Destination {
    rtp: SocketAddr,
    rtcp: SocketAddr,
}

impl Destination {
    fn of(session: &Session, media: &Media) -> Result<Self> {
        let line = session.transport_of(media);
        let resolve = |connection: Option<&Connection>| {
            address_of(connection.map(|connection| &connection.host[..]))
        };
        Ok(Self {
            rtp: (resolve(session.connection_of(line))?, line.port).into(),
            rtcp: (
                resolve(session.rtcp_connection_of(line))?,
                line.rtcp_port().ok_or(Error::NoRtcpPort)?,
            )
                .into(),
        })
    }
}

/// Creates the sockets and the RTP sessions of `rtpv3csink`.
pub struct TransportBuilder<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub properties: &'a SinkProperties,
    pub stats: &'a SenderStats,
}

impl TransportBuilder<'_> {
    fn interface(&self, address: IpAddr) -> Option<&str> {
        self.properties
            .multicast_iface
            .as_deref()
            .filter(|_| address.is_multicast())
    }

    fn add_sink(&self, socket: &gst::Element, to: SocketAddr) -> Result<gst::Element> {
        let sink = stock::sink_sharing_socket(socket, to.is_ipv6())?;
        sink.emit_by_name::<()>("add", &[&to.ip().to_string(), &i32::from(to.port())]);
        sink.set_property("ttl-mc", self.properties.ttl_mc as i32);
        if let Some(interface) = self.interface(to.ip()) {
            sink.set_property("multicast-iface", interface);
        }
        Ok(sink)
    }

    /// Adds the `udpsrc` `socket` to the bin and returns the element that outputs all incoming
    /// RTCP. For a multicast destination, that element is a funnel that merges the RTCP from
    /// `socket` with the RTCP sent to the multicast group.
    fn add_rtcp_input(
        &self,
        socket: &gst::Element,
        to: SocketAddr,
        caps: &gst::Caps,
    ) -> Result<gst::Element> {
        self.bin.add(socket).map_err(failed)?;
        if !to.ip().is_multicast() {
            return Ok(socket.clone());
        }
        let group = stock::listen(to.ip(), to.port(), self.interface(to.ip()), caps)?;
        let funnel = make("funnel")?;
        let own_port = socket.property::<i32>("port");
        // The multicast group also delivers this sender's own RTCP, and its RTP if RTP and RTCP
        // share a port. Pass only RTCP from other participants.
        pad(&group, "src")?.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let is_foreign = |buffer: &gst::Buffer| {
                stock::source_address(buffer).is_some_and(|from| i32::from(from.port()) != own_port)
            };
            stock::pass_if(
                info.buffer()
                    .is_some_and(|buffer| stock::is_rtcp(buffer) && is_foreign(buffer)),
            )
        });
        add_chain(self.bin, &[group, funnel.clone()])?;
        socket.link(&funnel).map_err(failed)?;
        Ok(funnel)
    }

    /// Creates the elements between the payloaders and `rtpbin`: an `rtpfunnel` for bundled
    /// streams, the circuit breaker, and an `rtprtxsend` if retransmission is in use. Placing
    /// `rtprtxsend` here leaves the `request-aux-sender` signal of `rtpbin` free for the
    /// application.
    fn filters(&self, media: &[&Media], is_multicast: bool) -> Result<Vec<gst::Element>> {
        let mut chain = Vec::new();
        if media.len() > 1 {
            chain.push(make("rtpfunnel")?);
            workarounds::announce_clock_rates(&pad(&chain[0], "src")?);
        }
        let breaker = make("rtpcircuitbreaker")?;
        breaker.set_property(
            "mode",
            if is_multicast {
                BreakerMode::Off
            } else {
                self.properties.circuit_breaker
            },
        );
        chain.push(breaker);
        if let Some(map) = stock::retransmission_map(media) {
            let history = history::new(&map)?;
            self.stats.watch_retransmissions(&pad(&history, "src")?);
            chain.push(history);
        }
        Ok(chain)
    }

    fn add_session(&self, id: u32, to: Destination, branches: &[&PayBranch]) -> Result<RtpSession> {
        let Self { bin, rtpbin, .. } = *self;
        let media: Vec<_> = branches.iter().map(|branch| &branch.media).collect();
        let caps = gst::Caps::new_empty_simple("application/x-rtcp");
        let socket = stock::listen(
            local_address(Some(to.rtp.ip()), to.rtp.is_ipv6()),
            0,
            None,
            &caps,
        )?;
        log::debug!(
            bin,
            "RTP session {id} sends from port {} to {}, and its RTCP to {}",
            socket.property::<i32>("port"),
            to.rtp,
            to.rtcp
        );
        let rtcp_input = self.add_rtcp_input(&socket, to.rtcp, &caps)?;
        let rtp_sink = self.add_sink(&socket, to.rtp)?;
        let rtcp_sink = self.add_sink(&socket, to.rtcp)?;
        rtp_sink.set_property("name", format!("{RTP_SINK_PREFIX}{id}"));
        bin.add_many([&rtp_sink, &rtcp_sink]).map_err(failed)?;
        workarounds::end_rtcp_with_rtp(&pad(&rtp_sink, "sink")?, &rtcp_sink);
        tail::repeat_at_end(&rtcp_sink, to.rtcp);
        let repaired = media.iter().flat_map(|media| media.retransmissions());
        tail::repeat(
            &rtp_sink,
            repaired.map(|(original, _)| original).collect(),
            to.rtp,
        );

        let filters = self.filters(&media, to.rtp.ip().is_multicast())?;
        add_chain(bin, &filters)?;
        link(
            &filters[filters.len() - 1],
            "src",
            rtpbin,
            &format!("send_rtp_sink_{id}"),
        )?;
        link(rtpbin, &format!("send_rtp_src_{id}"), &rtp_sink, "sink")?;
        link(rtpbin, &format!("send_rtcp_src_{id}"), &rtcp_sink, "sink")?;
        stock::link_rtcp_input(&rtcp_input, rtpbin, &format!("recv_rtcp_sink_{id}"))?;
        for branch in branches {
            add_chain(bin, &branch.chain)?;
            link(
                branch.last(),
                "src",
                &filters[0],
                if branches.len() > 1 {
                    "sink_%u"
                } else {
                    "sink"
                },
            )?;
        }

        let mut session = stock::configure_session(rtpbin, id, &media, REPORT_INTERVAL)?;
        let payloaders = branches.iter().map(|branch| pad(branch.payloader(), "src"));
        workarounds::list_all_ssrcs_in_bye(&mut session, payloaders.collect::<Result<_>>()?);
        self.stats.watch_reports(&mut session);
        Ok(session)
    }

    /// Creates one RTP session for each destination address and port. The caller must keep the
    /// returned handles for as long as the sessions run.
    pub fn connect(&self, branches: &[PayBranch], session: &Session) -> Result<Vec<RtpSession>> {
        let mut sessions: Vec<(Destination, Vec<&PayBranch>)> = Vec::new();
        for branch in branches {
            let to = Destination::of(session, &branch.media)?;
            match sessions.iter_mut().find(|(other, _)| other.rtp == to.rtp) {
                Some((_, members)) => members.push(branch),
                None => sessions.push((to, vec![branch])),
            }
        }
        (0..)
            .zip(sessions)
            .map(|(id, (to, members))| self.add_session(id, to, &members))
            .collect()
    }
}

/// Keeps the RTP sinks of `bin` playing while the bin is paused, and returns them to the bin's
/// control at its next state change.
///
/// A paused sink would block a frame that had already passed the pacer. Flushes end at the pacer, so
/// a seek would then wait for that frame for ever.
pub fn keep_rtp_sinks_playing(bin: &gst::Bin, transition: gst::StateChange) {
    if transition.current() == transition.next() {
        return;
    }
    for child in bin.children() {
        if !child.name().starts_with(RTP_SINK_PREFIX) {
            continue;
        }
        if transition == gst::StateChange::PlayingToPaused {
            child.set_locked_state(true);
        } else if child.is_locked_state() {
            // A sink repeats its EOS message only if it changes from PAUSED to PLAYING.
            child.set_state(gst::State::Paused).ok();
            child.set_locked_state(false);
        }
    }
}
