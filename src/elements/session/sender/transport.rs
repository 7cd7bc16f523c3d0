// SPDX-License-Identifier: MPL-2.0

//! From the demuxer's pads through payloaders and `rtpbin` to the sockets.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Mutex;

use gst::prelude::*;
use gst_rtp::prelude::*;

use rtcp_types::{Bye, Packet, RtcpPacketWriterExt};

use super::describe::Source;
use super::properties::SinkProperties;
use crate::bitstream::v3c::Content;
use crate::elements::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::elements::base::{header_extension, lock};
use crate::elements::session::breaker::Mode;
use crate::elements::session::stock::{self, Result, add_row, element_prefix, failed, link, make};
use crate::engine::CLOCK_RATE;
use crate::roi::answers;
use crate::sdp::Session;
use crate::sdp::model::{MID_URI, Media};

/// The stock video payloaders leave no room for a header extension: its header, and a MID.
const MID_ROOM: u32 = 12;
const MOST_IN_BYE: usize = 31;
const BYE_WAIT: gst::ClockTime = gst::ClockTime::from_mseconds(300);

/// The elements of one stream, not yet in the bin.
pub struct Branch {
    pub source: Source,
    /// The payloader is the first.
    pub row: Vec<gst::Element>,
}

impl Branch {
    pub fn new(
        source: Source,
        media: &Media,
        properties: &SinkProperties,
        timestamp_offset: u32,
    ) -> Result<Self> {
        let prefix = element_prefix(source.encoding, Some(source.header)).unwrap_or_default();
        let payloader = make(&format!("{prefix}pay"))?;
        let payload_type = media
            .formats
            .first()
            .map_or(96, |format| format.payload_type);
        payloader.set_property("name", format!("pay_{}", source.pad.name()));
        payloader.set_property("pt", u32::from(payload_type));
        payloader.set_property("timestamp-offset", timestamp_offset);
        payloader.set_property(
            "mtu",
            properties.mtu
                - if source.is(Content::Video) && properties.bundle {
                    MID_ROOM
                } else {
                    0
                },
        );
        if source.encoding == "V3C" {
            payloader.set_property("spec", properties.spec);
        }
        for stated in &media.extensions {
            let extension =
                header_extension(&stated.uri).ok_or_else(|| stock::missing("rtphdrextmid"))?;
            extension.set_id(stated.id.into());
            if stated.uri == MID_URI {
                extension.set_property("mid", &media.mid);
            }
            payloader.emit_by_name::<()>("add-extension", &[&extension]);
        }
        let mut row = vec![payloader];
        if media
            .extensions
            .iter()
            .any(|extension| answers::Kind::of_uri(&extension.uri).is_some())
        {
            row.push(make("rtproifeedback")?);
        }
        Ok(Self { source, row })
    }
}

/// Ends the RTCP stream soon after the RTP stream. `rtpsession` does so only if its BYE leaves
/// after it has noted the end of RTP, and its two threads race for that.
fn end_with(packets: &gst::Element, reports: &gst::Element) -> Option<()> {
    let reports = reports.downgrade();
    packets
        .static_pad("sink")?
        .add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
            if info
                .event()
                .is_some_and(|event| event.type_() == gst::EventType::Eos)
            {
                let (clock, reports) = (gst::SystemClock::obtain(), reports.clone());
                let end = |sink: &gst::Element| {
                    for pad in sink.sink_pads() {
                        pad.send_event(gst::event::Eos::new());
                    }
                };
                let waiting = clock.new_single_shot_id(clock.time() + BYE_WAIT);
                waiting
                    .wait_async(move |_, _, _| {
                        reports
                            .upgrade()
                            .iter()
                            .for_each(|sink| sink.call_async(end))
                    })
                    .ok();
            }
            gst::PadProbeReturn::Ok
        });
    Some(())
}

/// Has each BYE name all streams: `rtpsession` may end its RTCP after the first one's.
fn leave_together(session: &mut RtpSession, branches: &[Branch]) {
    let pads: Vec<_> = branches
        .iter()
        .filter_map(|branch| branch.row.first()?.static_pad("src"))
        .collect();
    session.on_sending(move |compound, _| {
        let mut has_bye = false;
        for_each_rtcp(compound, |packet| {
            has_bye |= matches!(packet, Packet::Bye(_))
        });
        // A BYE after a collision of SSRCs is no end. `rtpfunnel` passes on the first EOS.
        let has_ended = has_bye
            && pads
                .iter()
                .any(|pad| pad.pad_flags().contains(gst::PadFlags::EOS));
        let ssrcs: Vec<u32> = pads
            .iter()
            .filter(|_| has_ended)
            .filter_map(|pad| pad.current_caps()?.structure(0)?.get("ssrc").ok())
            .collect();
        let mut packets = Vec::new();
        for some in ssrcs.chunks(MOST_IN_BYE) {
            let mut packet = vec![0; 4 + 4 * some.len()];
            some.iter()
                .fold(Bye::builder(), |bye, &ssrc| bye.add_source(ssrc))
                .write_into(&mut packet)
                .ok()?;
            packets.extend(packet);
        }
        has_ended.then_some(packets)
    });
}

/// Tells the session each stream's clock rate, which its reports need and `rtpfunnel` hides.
fn state_clock_rates(funnel: &gst::Element) -> Option<()> {
    let stated = Mutex::new(BTreeSet::new());
    let kinds = gst::PadProbeType::BUFFER | gst::PadProbeType::BUFFER_LIST;
    funnel
        .static_pad("src")?
        .add_probe(kinds, move |pad, info| {
            let first = info
                .buffer()
                .map(|buffer| buffer.as_ref())
                .or_else(|| info.buffer_list()?.get(0));
            let packet =
                first.and_then(|first| gst_rtp::RTPBuffer::from_buffer_readable(first).ok());
            if let Some(packet) = packet.filter(|packet| lock(&stated).insert(packet.ssrc())) {
                let caps = gst::Caps::builder("application/x-rtp")
                    .field("ssrc", packet.ssrc())
                    .field("payload", i32::from(packet.payload_type()))
                    .field("clock-rate", CLOCK_RATE as i32);
                pad.peer()
                    .map(|peer| peer.send_event(gst::event::Caps::new(&caps.build())));
            }
            gst::PadProbeReturn::Ok
        })
        .map(drop)
}

pub struct Network<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub properties: &'a SinkProperties,
    pub address: IpAddr,
}

impl Network<'_> {
    fn aim(&self, sink: &gst::Element, port: u16) {
        sink.emit_by_name::<()>("add", &[&self.address.to_string(), &i32::from(port)]);
        sink.set_property("ttl-mc", self.properties.ttl_mc as i32);
        if self.address.is_multicast() && self.properties.multicast_iface.is_some() {
            sink.set_property("multicast-iface", &self.properties.multicast_iface);
        }
    }

    /// Sets up one RTP session that `input` feeds, for the lines that share its port.
    fn add_session(&self, id: u32, input: &gst::Element, media: &[&Media]) -> Result<RtpSession> {
        let Self {
            bin,
            rtpbin,
            address,
            ..
        } = *self;
        let (port, is_muxed) = media
            .first()
            .map_or((0, false), |first| (first.port, first.rtcp_mux));
        let local = stock::local_address(Some(address), address.is_ipv6());
        let reports_in = stock::listen(
            local,
            0,
            None,
            &gst::Caps::new_empty_simple("application/x-rtcp"),
        )?;
        bin.add(&reports_in).map_err(failed)?;
        let (packets, reports_out) = (
            stock::reply_sink(&reports_in, address.is_ipv6())?,
            stock::reply_sink(&reports_in, address.is_ipv6())?,
        );
        packets.set_property("sync", true);
        packets.set_property("name", format!("rtp_{id}"));
        end_with(&packets, &reports_out);
        self.aim(&packets, port);
        self.aim(&reports_out, port + u16::from(!is_muxed));

        let breaker = make("rtpcircuitbreaker")?;
        breaker.set_property(
            "mode",
            if address.is_multicast() {
                Mode::Off
            } else {
                self.properties.circuit_breaker
            },
        );
        bin.add_many([&breaker, &packets, &reports_out])
            .map_err(failed)?;
        link(&breaker, "src", rtpbin, &format!("send_rtp_sink_{id}"))?;
        link(rtpbin, &format!("send_rtp_src_{id}"), &packets, "sink")?;
        link(rtpbin, &format!("send_rtcp_src_{id}"), &reports_out, "sink")?;
        link(&reports_in, "src", rtpbin, &format!("recv_rtcp_sink_{id}"))?;
        link(input, "src", &breaker, "sink")?;

        stock::internal_session(rtpbin, id, media, false)
    }

    /// The sessions must be kept while they run.
    pub fn connect(&self, branches: &[Branch], session: &Session) -> Result<Vec<RtpSession>> {
        branches
            .iter()
            .try_for_each(|branch| add_row(self.bin, &branch.row))?;
        let ends = branches.iter().filter_map(|branch| branch.row.last());
        if self.properties.bundle {
            let funnel = make("rtpfunnel")?;
            self.bin.add(&funnel).map_err(failed)?;
            state_clock_rates(&funnel);
            let mut bundle =
                self.add_session(0, &funnel, &session.media.iter().collect::<Vec<_>>())?;
            leave_together(&mut bundle, branches);
            ends.into_iter()
                .try_for_each(|end| link(end, "src", &funnel, "sink_%u"))?;
            Ok(vec![bundle])
        } else {
            (0..)
                .zip(ends)
                .zip(&session.media)
                .map(|((id, end), media)| self.add_session(id, end, &[media]))
                .collect()
        }
    }
}
