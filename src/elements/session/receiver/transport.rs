// SPDX-License-Identifier: MPL-2.0

//! From the sockets through `rtpbin` to the streams, and RTCP back to the sender.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::RTPBuffer;
use rtcp_types::Packet;

use super::branch::{self, Plan};
use super::routes::Routes;
use super::rtcp::{Replies, is_rtcp};
use crate::elements::base::lock;
use crate::elements::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::elements::session::stock::{self, Result, failed, link};
use crate::sdp::Session;

/// A session that is set up. Dropping it leaves, and takes its handlers off the rtpbin.
pub struct Receiver {
    pub routes: Arc<Mutex<Routes>>,
    /// Where each stream's packets go in.
    inputs: Vec<gst::Pad>,
    /// Each stream's line and port, in words.
    places: Vec<String>,
    /// The one that region requests leave through.
    pub feedback: Option<gst::Element>,
    sources: Vec<gst::Element>,
    sessions: Vec<(RtpSession, Arc<Replies>)>,
    rtpbin: gst::Element,
    handlers: Vec<glib::SignalHandlerId>,
}

/// Links `pad` to `input`, in place of whatever is linked there.
fn take_over(pad: &gst::Pad, input: &gst::Pad) {
    input.peer().and_then(|old| old.unlink(input).ok());
    pad.link(input).ok();
}

impl Receiver {
    pub fn new(
        bin: &gst::Bin,
        rtpbin: &gst::Element,
        muxer: &gst::Element,
        session: &Session,
        interface: Option<&str>,
    ) -> Result<Self> {
        let plans: Vec<_> = session
            .streams()
            .into_iter()
            .map(|stream| Plan::new(stream, session))
            .collect::<Result<_>>()?;
        if plans.is_empty() {
            return Err("The SDP has no V3C or V-DMC stream".into());
        }
        // Streams with one address and port are one RTP session, named after the first of them.
        let place = |plan: &Plan| (plan.stream.address.clone(), plan.stream.port);
        let ids: Vec<u32> = plans
            .iter()
            .map(|plan| {
                plans
                    .iter()
                    .position(|other| place(other) == place(plan))
                    .unwrap_or(0) as u32
            })
            .collect();
        let keys = plans
            .iter()
            .zip(&ids)
            .map(|(plan, &id)| plan.key(session, id))
            .collect();
        let routes = Arc::new(Mutex::new(Routes::new(keys, session.common_timeline)));
        let (inputs, sources, sessions, handlers) = Default::default();
        let mut this = Self {
            routes,
            inputs,
            places: plans
                .iter()
                .map(|plan| {
                    format!(
                        "line {} (port {})",
                        session.media[plan.stream.index].line.unwrap_or(0),
                        plan.stream.port
                    )
                })
                .collect(),
            feedback: None,
            sources,
            sessions,
            rtpbin: rtpbin.clone(),
            handlers,
        };

        let asking = plans.iter().position(Plan::takes_requests);
        for (index, plan) in plans.iter().enumerate() {
            let input = plan.build(&plans, bin, muxer, asking == Some(index))?;
            branch::align(&input, index, Arc::clone(&this.routes));
            this.feedback = input
                .parent_element()
                .filter(|_| asking == Some(index))
                .or(this.feedback.take());
            this.inputs.push(input);
        }
        this.connect_rtpbin(
            ids.iter()
                .copied()
                .zip(plans.iter().map(|plan| plan.caps.clone()))
                .collect(),
        );
        for (_, &id) in ids
            .iter()
            .enumerate()
            .filter(|&(index, &id)| index == id as usize)
        {
            let members: Vec<_> = plans
                .iter()
                .zip(&ids)
                .filter(|(_, other)| **other == id)
                .map(|(plan, _)| plan)
                .collect();
            this.listen(bin, id, &members, session, interface)?;
        }
        Ok(this)
    }

    fn connect_rtpbin(&mut self, formats: Vec<(u32, gst::Structure)>) {
        self.handlers.push(
            self.rtpbin
                .connect("request-pt-map", false, move |arguments| {
                    let [id, payload_type] = [1, 2].map(|index| arguments[index].get::<u32>().ok());
                    let found = formats.iter().find(|(session, caps)| {
                        Some(*session) == id
                            && caps.get::<i32>("payload").ok().map(|n| n as u32) == payload_type
                    });
                    Some(
                        found
                            .map(|(_, caps)| gst::Caps::from(caps.clone()))
                            .to_value(),
                    )
                }),
        );
        let (routes, inputs) = (Arc::clone(&self.routes), self.inputs.clone());
        self.handlers
            .push(self.rtpbin.connect_pad_added(move |_, pad| {
                let name = pad.name();
                let numbers: Vec<u32> = name
                    .strip_prefix("recv_rtp_src_")
                    .unwrap_or_default()
                    .split('_')
                    .filter_map(|n| n.parse().ok())
                    .collect();
                let [id, ssrc, _] = numbers[..] else {
                    return;
                };
                let input = lock(&routes)
                    .stream_of(id, ssrc)
                    .map(|stream| (stream, inputs[stream].clone()));
                input.iter().for_each(|(_, input)| take_over(pad, input));
                let routes = Arc::clone(&routes);
                pad.add_probe(gst::PadProbeType::BUFFER, move |pad, _| {
                    // A sender may get its stream back from one that took it during a pause.
                    if let Some((stream, input)) = &input
                        && !pad.is_linked()
                        && lock(&routes).is_held_by(*stream, ssrc)
                    {
                        take_over(pad, input);
                    }
                    // What is not linked, or no longer, must not stop the session.
                    if pad.is_linked() {
                        gst::PadProbeReturn::Ok
                    } else {
                        gst::PadProbeReturn::Drop
                    }
                });
            }));
    }

    fn listen(
        &mut self,
        bin: &gst::Bin,
        id: u32,
        members: &[&Plan],
        session: &Session,
        interface: Option<&str>,
    ) -> Result<()> {
        let media: Vec<_> = members
            .iter()
            .map(|plan| &session.media[plan.stream.index])
            .collect();
        let (port, line) = (members[0].stream.port, session.transport_of(media[0]));
        let connection = session.connection_of(line);
        let is_ipv6 = connection.is_some_and(|connection| connection.is_ipv6);
        let stated: Option<IpAddr> = connection.and_then(|connection| connection.host.parse().ok());
        let address = stated
            .filter(IpAddr::is_multicast)
            .unwrap_or(stock::local_address(stated, is_ipv6));
        let is_plain = !line.protocol.contains("SAVP");
        let (rtp, rtcp) = if !is_plain {
            ("application/x-srtp", "application/x-srtcp")
        } else {
            ("application/x-rtp", "application/x-rtcp")
        };

        let packets = stock::listen(address, port, interface, &gst::Caps::new_empty_simple(rtp))?;
        bin.add(&packets).map_err(failed)?;
        self.sources.push(packets.clone());
        link(
            &packets,
            "src",
            &self.rtpbin,
            &format!("recv_rtp_sink_{id}"),
        ).map_err(|cause| if is_plain { cause } else { "The SDP asks for SRTP: give the rtpbin its decoders, in request-rtp-decoder and request-rtcp-decoder".into() })?;
        let mut reports = packets.clone();
        if !line.rtcp_mux {
            let above = port
                .checked_add(1)
                .ok_or("Port 65535 has none above it for RTCP")?;
            reports = stock::listen(
                address,
                above,
                interface,
                &gst::Caps::new_empty_simple(rtcp),
            )?;
            bin.add(&reports).map_err(failed)?;
            link(
                &reports,
                "src",
                &self.rtpbin,
                &format!("recv_rtcp_sink_{id}"),
            )?;
        }
        let replies = stock::reply_sink(&reports, address.is_ipv6())?;
        bin.add(&replies).map_err(failed)?;
        link(
            &self.rtpbin,
            &format!("send_rtcp_src_{id}"),
            &replies,
            "sink",
        )?;

        let replies = Arc::new(Replies::new(replies, is_plain));
        for source in std::iter::once(&packets).chain((!line.rtcp_mux).then_some(&reports)) {
            let (routes, replies) = (Arc::clone(&self.routes), Arc::clone(&replies));
            source
                .static_pad("src")
                .ok_or_else(|| failed("no pad"))?
                .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                    let admitted = info.buffer().is_some_and(|buffer| match is_rtcp(buffer) {
                        true => replies.admit(buffer, id, &routes).is_some(),
                        false => RTPBuffer::from_buffer_readable(buffer)
                            .is_ok_and(|packet| lock(&routes).admit(id, &packet)),
                    });
                    if admitted {
                        gst::PadProbeReturn::Ok
                    } else {
                        gst::PadProbeReturn::Drop
                    }
                });
        }
        let (mut internal, routes) = (
            stock::internal_session(
                &self.rtpbin,
                id,
                &media,
                members.iter().any(|plan| plan.takes_requests()),
            )?,
            Arc::clone(&self.routes),
        );
        internal.on_receiving(move |buffer| {
            let mut routes = lock(&routes);
            for_each_rtcp(buffer, |packet| match packet {
                Packet::Bye(bye) => bye.ssrcs().for_each(|ssrc| routes.bye(id, ssrc)),
                Packet::Rr(report) => drop(routes.report(id, report.ssrc())),
                Packet::Sr(report) => {
                    if let Some(stream) = routes.report(id, report.ssrc()) {
                        routes.aligner.sender_report(
                            stream,
                            report.ntp_timestamp(),
                            report.rtp_timestamp(),
                        );
                    }
                }
                _ => {}
            });
        });
        self.sessions.push((internal, replies));
        Ok(())
    }

    fn leave(&self) {
        for (session, replies) in &self.sessions {
            replies.leave(session.object());
        }
    }

    /// The streams of which no packet has arrived, in the SDP's terms.
    pub fn unheard(&self) -> Vec<&str> {
        let routes = lock(&self.routes);
        let streams = self.places.iter().enumerate();
        streams
            .filter(|(stream, _)| !routes.has_heard(*stream))
            .map(|(_, place)| place.as_str())
            .collect()
    }

    /// Ends every stream, after what is still in the jitter buffers.
    pub fn end(&self) {
        self.leave();
        for source in &self.sources {
            source.send_event(gst::event::Eos::new());
        }
    }

    /// Ends the streams that have no pad on the rtpbin, and returns whether any is still awaited.
    /// With `patience`, those whose first packet may be in a jitter buffer are.
    pub fn end_unlinked(&self, patience: bool) -> bool {
        let mut awaited = false;
        for (stream, input) in self
            .inputs
            .iter()
            .enumerate()
            .filter(|(_, input)| !input.is_linked())
        {
            if patience && lock(&self.routes).has_heard(stream) {
                awaited = true;
            } else {
                input.send_event(gst::event::Eos::new());
            }
        }
        awaited
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.leave();
        self.handlers
            .drain(..)
            .for_each(|handler| self.rtpbin.disconnect(handler));
    }
}
