// SPDX-License-Identifier: MPL-2.0

//! From the payloaders through `rtpbin` to the sockets, as the session description says.

use std::net::{IpAddr, SocketAddr};

use gst::prelude::*;

use super::branch::Branch;
use super::properties::SinkProperties;
use super::stats::Stats;
use super::{history, tail};
use crate::base::rtp_session::RtpSession;
use crate::base::transport::BreakerMode;
use crate::base::transport::REPORT_INTERVAL;
use crate::base::transport::address::{address_of, local_address};
use crate::base::transport::error::{Error, Result, failed};
use crate::sdp::Session;
use crate::sdp::model::{Connection, Media};
use crate::session::stock::{self, add_row, link, make, pad};
use crate::session::workarounds;

/// Where one RTP session goes.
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

pub struct Network<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub properties: &'a SinkProperties,
    pub stats: &'a Stats,
}

impl Network<'_> {
    fn interface(&self, address: IpAddr) -> Option<&str> {
        self.properties
            .multicast_iface
            .as_deref()
            .filter(|_| address.is_multicast())
    }

    fn add_sink(&self, socket: &gst::Element, to: SocketAddr) -> Result<gst::Element> {
        let sink = stock::reply_sink(socket, to.is_ipv6())?;
        sink.emit_by_name::<()>("add", &[&to.ip().to_string(), &i32::from(to.port())]);
        sink.set_property("ttl-mc", self.properties.ttl_mc as i32);
        if let Some(interface) = self.interface(to.ip()) {
            sink.set_property("multicast-iface", interface);
        }
        Ok(sink)
    }

    /// The element that gives all RTCP: what comes to `socket`, and what is sent to a multicast group.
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
        // The group also has our own RTCP, and on a shared port our RTP.
        pad(&group, "src")?.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
            let is_foreign = |buffer: &gst::Buffer| {
                stock::origin(buffer).is_some_and(|from| i32::from(from.port()) != own_port)
            };
            stock::pass_if(
                info.buffer()
                    .is_some_and(|buffer| stock::is_rtcp(buffer) && is_foreign(buffer)),
            )
        });
        add_row(self.bin, &[group, funnel.clone()])?;
        socket.link(&funnel).map_err(failed)?;
        Ok(funnel)
    }

    /// The elements between the payloaders and the `rtpbin`. Retransmission is among them, which
    /// leaves the signal `request-aux-sender` to the application.
    fn filters(&self, media: &[&Media], is_multicast: bool) -> Result<Vec<gst::Element>> {
        let mut row = Vec::new();
        if media.len() > 1 {
            row.push(make("rtpfunnel")?);
            workarounds::state_clock_rates(&pad(&row[0], "src")?);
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
        row.push(breaker);
        if let Some(map) = stock::retransmission_map(media) {
            let history = history::new(&map)?;
            self.stats.watch_retransmissions(&pad(&history, "src")?);
            row.push(history);
        }
        Ok(row)
    }

    fn add_session(&self, id: u32, to: Destination, branches: &[&Branch]) -> Result<RtpSession> {
        let Self { bin, rtpbin, .. } = *self;
        let media: Vec<_> = branches.iter().map(|branch| &branch.media).collect();
        let caps = gst::Caps::new_empty_simple("application/x-rtcp");
        let socket = stock::listen(
            local_address(Some(to.rtp.ip()), to.rtp.is_ipv6()),
            0,
            None,
            &caps,
        )?;
        let rtcp_input = self.add_rtcp_input(&socket, to.rtcp, &caps)?;
        let rtp_sink = self.add_sink(&socket, to.rtp)?;
        let rtcp_sink = self.add_sink(&socket, to.rtcp)?;
        rtp_sink.set_property("name", format!("rtp_{id}"));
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
        add_row(bin, &filters)?;
        link(
            &filters[filters.len() - 1],
            "src",
            rtpbin,
            &format!("send_rtp_sink_{id}"),
        )?;
        link(rtpbin, &format!("send_rtp_src_{id}"), &rtp_sink, "sink")?;
        link(rtpbin, &format!("send_rtcp_src_{id}"), &rtcp_sink, "sink")?;
        stock::link_input(&rtcp_input, rtpbin, &format!("recv_rtcp_sink_{id}"))?;
        for branch in branches {
            add_row(bin, &branch.row)?;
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

        let mut session = stock::internal_session(rtpbin, id, &media, REPORT_INTERVAL)?;
        let payloaders = branches.iter().map(|branch| pad(branch.payloader(), "src"));
        workarounds::name_all_in_bye(&mut session, payloaders.collect::<Result<_>>()?);
        self.stats.watch_reports(&mut session);
        Ok(session)
    }

    /// Makes one RTP session for each destination. They must be kept while they run.
    pub fn connect(&self, branches: &[Branch], session: &Session) -> Result<Vec<RtpSession>> {
        let mut sessions: Vec<(Destination, Vec<&Branch>)> = Vec::new();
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
