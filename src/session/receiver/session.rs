// SPDX-License-Identifier: MPL-2.0

//! A session that is set up: it leads each source from the `rtpbin` to its lane.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::time::MILLISECOND;
use rtppro_bitstream::{be16, be32};
use rtppro_session::align::SourceId;

use super::backlog::Backlog;
use super::lane::Lane;
use super::nacks::Nacks;
use super::plan::Plan;
use super::properties::SrcProperties;
use super::repair::{self, Outcome};
use super::routes::Routes;
use super::stats::Stats;
use super::timeline::Timeline;
use super::transport::{Network, Transport};
use super::wake::Waker;
use crate::base::nal::SpecChoice;
use crate::base::transport::error::{Result, failed};
use crate::base::{CAT, lock};
use crate::sdp::Session;
use crate::session::stock::{self, make, pad};

/// What a session is built on, and outlives it.
pub struct Parts<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub muxer: &'a gst::Element,
    pub stats: &'a Stats,
    pub waker: &'a Waker,
}

/// What the streaming threads share.
struct Streams {
    plans: Vec<Plan>,
    /// By stream.
    lanes: Mutex<Vec<Vec<Lane>>>,
    /// By RTP session.
    nacks: Vec<Nacks>,
    routes: Arc<Mutex<Routes>>,
    timeline: Arc<Timeline>,
    backlog: Arc<Backlog>,
    stats: Stats,
    waker: Waker,
    muxer: gst::Element,
    spec: SpecChoice,
}

/// The pad on which the `rtpbin` gives the packets of one SSRC and payload type.
struct SourcePad {
    id: SourceId,
    payload_type: u8,
    stream: Option<usize>,
    /// The sequence number of the last packet, and the count of restarts in its offset.
    last: Option<(u16, u64)>,
}

impl Streams {
    /// Builds the lanes of `stream` that it lacks of `count`.
    fn add_lanes(&self, stream: usize, count: usize) -> Result<()> {
        let lanes = &mut lock(&self.lanes)[stream];
        while lanes.len() < count {
            let bin = self
                .muxer
                .parent()
                .and_downcast::<gst::Bin>()
                .ok_or_else(|| failed("no bin"))?;
            let new = Lane::new(&self.plans[stream], &bin, &self.muxer, self.spec, None)?;
            for element in &new.elements {
                element.sync_state_with_parent().map_err(failed)?;
            }
            lanes.push(new);
        }
        Ok(())
    }

    /// Links a source's pad to the lane that it holds, in place of whatever is linked there.
    fn link(&self, pad: &gst::Pad, id: SourceId, payload_type: u8) -> Option<usize> {
        let (stream, lane) = lock(&self.routes).route(id)?;
        self.add_lanes(stream, lane + 1).ok()?;
        let input = lock(&self.lanes)[stream][lane].input(payload_type)?.clone();
        input.peer().and_then(|old| old.unlink(&input).ok());
        pad.link(&input).ok()?;
        self.waker.wake();
        Some(stream)
    }

    /// Times and counts a packet that leaves its jitter buffer. `None` drops it.
    fn forward(
        &self,
        pad: &gst::Pad,
        source: &mut SourcePad,
        packet: &mut gst::Buffer,
    ) -> Option<()> {
        // A sender may get its lane back from one that took it during a pause.
        if !pad.is_linked() {
            source.stream = self.link(pad, source.id, source.payload_type);
        }
        let stream = source.stream?;
        let mut header = [0; 8];
        packet.copy_to_slice(0, &mut header).ok()?;
        let number = be16(&header, 2)?;
        let timestamp = be32(&header, 4)?;
        self.backlog.take(packet);
        let Some(time) = self.timeline.time(source.id, timestamp) else {
            gst::debug!(
                CAT,
                obj = pad,
                "Discarded packet {number}: the next packet contradicts its timestamp {timestamp}"
            );
            self.stats.discard(stream);
            return None;
        };
        let last = source.last.replace((number, packet.offset()));
        let step = last.map(|(last, _)| number.wrapping_sub(last));
        self.stats.packet(stream, packet.size(), step);
        let packet = packet.make_mut();
        if last.is_some_and(|(_, restarts)| restarts != packet.offset()) {
            packet.set_flags(gst::BufferFlags::DISCONT);
        } else if step == Some(1) {
            // A socket flags its first packet, which need not be the stream's first.
            packet.unset_flags(gst::BufferFlags::DISCONT);
        }
        packet.set_pts(time);
        packet.set_dts(None);
        // A pad that is not linked, or no longer, must not stop the session.
        pad.is_linked().then_some(())
    }

    fn follow(self: &Arc<Self>, pad: &gst::Pad) -> Option<()> {
        let numbers: Vec<u32> = pad
            .name()
            .strip_prefix("recv_rtp_src_")?
            .split('_')
            .filter_map(|number| number.parse().ok())
            .collect();
        let [session, ssrc, payload_type] = numbers[..] else {
            return None;
        };
        let id = (session, ssrc);
        let payload_type = payload_type as u8;
        let this = Arc::downgrade(self);
        let state = Mutex::new(SourcePad {
            id,
            payload_type,
            stream: self.link(pad, id, payload_type),
            last: None,
        });
        pad.add_probe(gst::PadProbeType::BUFFER, move |pad, info| {
            let passed = this
                .upgrade()
                .zip(info.buffer_mut())
                .and_then(|(this, packet)| this.forward(pad, &mut lock(&state), packet));
            stock::pass_if(passed.is_some())
        });
        // A gap would be on the jitter buffer's timeline.
        pad.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, |_, info| {
            match info.event() {
                Some(event)
                    if event.type_() == gst::EventType::Gap
                        || event.has_name("GstRTPPacketLost") =>
                {
                    gst::PadProbeReturn::Handled
                }
                _ => gst::PadProbeReturn::Ok,
            }
        });
        Some(())
    }

    fn caps(&self, session: u32, payload_type: u32) -> Option<gst::Caps> {
        let formats = self
            .plans
            .iter()
            .filter(|plan| plan.session == session)
            .flat_map(|plan| &plan.formats);
        formats
            .into_iter()
            .find(|format| u32::from(format.payload_type) == payload_type)
            .map(|format| format.caps.clone().into())
    }

    fn aux_receiver(&self, session: u32, latency: u32) -> Option<Result<gst::Element>> {
        let plans: Vec<_> = self
            .plans
            .iter()
            .filter(|plan| plan.session == session)
            .collect();
        let routes = Arc::clone(&self.routes);
        let stats = self.stats.clone();
        let count = move |ssrc, outcome| {
            let stream = lock(&routes).stream_of((session, ssrc));
            match (stream, outcome) {
                (Some(stream), Outcome::Repaired) => stats.retransmission(stream),
                (Some(stream), Outcome::Discarded) => stats.discard(stream),
                (None, _) => {}
            }
        };
        Some(repair::aux_receiver(
            session,
            &plans,
            u64::from(latency) * MILLISECOND,
            self.nacks.get(session as usize)?.clone(),
            count,
        ))
    }
}

/// Dropping it leaves the session, and takes its handlers off the `rtpbin`.
pub struct Receiver {
    streams: Arc<Streams>,
    /// The element that region requests leave through.
    pub feedback: Option<gst::Element>,
    transports: Vec<Transport>,
    rtpbin: gst::Element,
    handlers: Vec<glib::SignalHandlerId>,
    output_probe: Option<gst::PadProbeId>,
}

impl Receiver {
    pub fn new(parts: &Parts, session: &Session, properties: &SrcProperties) -> Result<Self> {
        let Parts {
            bin, rtpbin, muxer, ..
        } = *parts;
        let plans = Plan::all(session)?;
        let asking = plans.iter().position(Plan::takes_requests);
        let feedback = asking.map(|_| make("rtproifeedback")).transpose()?;
        let lane = |(index, plan)| {
            Ok(vec![Lane::new(
                plan,
                bin,
                muxer,
                properties.spec,
                feedback.clone().filter(|_| asking == Some(index)),
            )?])
        };
        let keys: Vec<_> = plans.iter().map(Plan::key).collect();
        let is_alone = matches!(&keys[..], [only] if only.lanes == 1);
        parts
            .stats
            .start(plans.iter().map(|plan| plan.media.mid.clone()));
        let streams = Arc::new(Streams {
            lanes: Mutex::new(plans.iter().enumerate().map(lane).collect::<Result<_>>()?),
            routes: Arc::new(Mutex::new(Routes::new(keys, parts.waker.clone()))),
            timeline: Arc::new(Timeline::new(
                bin.upcast_ref(),
                session.common_timeline || is_alone,
            )),
            backlog: Arc::new(Backlog::new(muxer)),
            stats: parts.stats.clone(),
            waker: parts.waker.clone(),
            muxer: muxer.clone(),
            spec: properties.spec,
            nacks: plans.iter().map(|_| Nacks::default()).collect(),
            plans,
        });
        let mut this = Self {
            streams: Arc::clone(&streams),
            feedback,
            transports: Vec::new(),
            rtpbin: rtpbin.clone(),
            handlers: Vec::new(),
            output_probe: None,
        };
        this.connect(properties.latency)?;
        let Streams {
            plans,
            routes,
            timeline,
            ..
        } = &*streams;
        let network = Network {
            bin,
            rtpbin,
            session,
            plans,
            interface: properties.multicast_iface.as_deref(),
            routes,
            timeline,
            backlog: &streams.backlog,
        };
        network.check_ports()?;
        for (id, _) in (0..).zip(plans).filter(|(id, plan)| plan.session == *id) {
            this.transports
                .push(network.listen(id, &streams.nacks[id as usize])?);
        }
        Ok(this)
    }

    fn connect(&mut self, latency: u32) -> Result<()> {
        let streams = Arc::clone(&self.streams);
        self.handlers.push(
            self.rtpbin
                .connect("request-pt-map", false, move |arguments| {
                    let [session, payload_type] =
                        [1, 2].map(|index| arguments[index].get().unwrap_or(u32::MAX));
                    Some(streams.caps(session, payload_type).to_value())
                }),
        );
        // An application that has connected to this signal comes first.
        let streams = Arc::clone(&self.streams);
        self.handlers.push(
            self.rtpbin
                .connect("request-aux-receiver", false, move |arguments| {
                    let made =
                        streams.aux_receiver(arguments[1].get().unwrap_or(u32::MAX), latency);
                    let warn = |cause: &_| {
                        gst::element_warning!(
                            streams.muxer,
                            gst::CoreError::MissingPlugin,
                            ("Lost packets are not asked for. {cause}")
                        )
                    };
                    Some(made.and_then(|made| made.inspect_err(warn).ok()).to_value())
                }),
        );
        let streams = Arc::clone(&self.streams);
        self.handlers
            .push(self.rtpbin.connect_pad_added(move |_, pad| {
                streams.follow(pad);
            }));
        let timeline = Arc::clone(&self.streams.timeline);
        self.output_probe = pad(&self.streams.muxer, "src")?.add_probe(
            gst::PadProbeType::BUFFER,
            move |_, info| {
                if let Some(buffer) = info.buffer_mut().map(gst::Buffer::make_mut) {
                    buffer.set_pts(buffer.pts().map(|time| timeline.running_time(time)));
                }
                gst::PadProbeReturn::Ok
            },
        );
        Ok(())
    }

    pub fn routes(&self) -> &Mutex<Routes> {
        &self.streams.routes
    }

    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.streams.timeline
    }

    /// Has the muxer wait for each source from the time that it is heard.
    pub fn add_lanes(&self) -> Result<()> {
        for stream in 0..self.streams.plans.len() {
            let count = lock(self.routes()).lanes_heard(stream);
            self.streams.add_lanes(stream, count)?;
        }
        Ok(())
    }

    /// Frees the jitter buffers of sources that have gone. That waits for their threads, so it is
    /// put off while one may be blocked in the muxer.
    pub fn forget_gone(&self) {
        if self.streams.backlog.is_muxer_busy() {
            return;
        }
        let gone = std::mem::take(&mut lock(self.routes()).forgotten);
        for id in gone {
            self.streams.timeline.forget(id);
            self.rtpbin
                .emit_by_name::<()>("clear-ssrc", &[&id.0, &id.1]);
        }
    }

    /// The streams of which no packet has arrived, in the SDP's terms.
    pub fn unheard(&self) -> Vec<String> {
        let routes = lock(self.routes());
        let plans = self.streams.plans.iter().enumerate();
        plans
            .filter(|(stream, _)| routes.lanes_heard(*stream) == 0)
            .map(|(_, plan)| plan.place())
            .collect()
    }

    /// Ends every stream, after what is still in the jitter buffers.
    pub fn end(&self) {
        self.streams.timeline.release();
        for transport in &self.transports {
            transport.leave();
            transport.packets.send_event(gst::event::Eos::new());
        }
    }

    /// Ends the inputs that have no pad on the `rtpbin`, and returns whether any is still awaited.
    /// With `may_wait`, those whose first packet may be in a jitter buffer are.
    pub fn end_unlinked(&self, may_wait: bool) -> bool {
        let mut is_awaited = false;
        let mut idle = Vec::new();
        for (stream, lanes) in lock(&self.streams.lanes).iter().enumerate() {
            let heard = lock(self.routes()).lanes_heard(stream);
            if may_wait && lanes.iter().filter(|lane| lane.is_linked()).count() < heard {
                is_awaited = true;
            } else {
                idle.extend(
                    lanes
                        .iter()
                        .flat_map(|lane| &lane.inputs)
                        .map(|(_, pad)| pad.clone())
                        .filter(|pad| !pad.is_linked()),
                );
            }
        }
        // The event may wait for downstream, and this thread must be free to stop.
        for input in idle {
            self.streams.muxer.call_async(move |_| {
                input.send_event(gst::event::Eos::new());
            });
        }
        is_awaited
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.streams.timeline.release();
        for transport in &self.transports {
            transport.leave();
        }
        for handler in self.handlers.drain(..) {
            self.rtpbin.disconnect(handler);
        }
        if let Some((pad, probe)) = self
            .streams
            .muxer
            .static_pad("src")
            .zip(self.output_probe.take())
        {
            pad.remove_probe(probe);
        }
    }
}
