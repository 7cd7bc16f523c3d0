// SPDX-License-Identifier: MPL-2.0

//! The running session of `rtpv3csrc`, which links each source pad of `rtpbin` to the depayloader
//! branch of its stream.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::time::MILLISECOND;
use rtppro_bitstream::{be16, be32};
use rtppro_session::align::SourceId;

use super::backlog::BacklogLimiter;
use super::branch::DepayBranch;
use super::nacks::NackSender;
use super::properties::SrcProperties;
use super::repair::{self, PacketOutcome};
use super::routes::SourceRouter;
use super::stats::ReceiverStats;
use super::stream_config::StreamConfig;
use super::timeline::Timeline;
use super::transport::{Transport, TransportBuilder};
use super::wake::Waker;
use crate::base::nal::SpecChoice;
use crate::base::transport::error::{Result, failed};
use crate::base::{lock, log};
use crate::sdp::Session;
use crate::session::stock::{self, make, pad};

/// The elements and shared state of the bin that a session uses and that outlive the session.
pub struct BinResources<'a> {
    pub bin: &'a gst::Bin,
    pub rtpbin: &'a gst::Element,
    pub muxer: &'a gst::Element,
    pub stats: &'a ReceiverStats,
    pub waker: &'a Waker,
}

/// The session state that is shared between the streaming threads.
struct SharedState {
    configs: Vec<StreamConfig>,
    /// The depayloader branches, indexed by stream.
    branches: Mutex<Vec<Vec<DepayBranch>>>,
    /// The NACK senders, indexed by RTP session ID.
    nacks: Vec<NackSender>,
    routes: Arc<Mutex<SourceRouter>>,
    timeline: Arc<Timeline>,
    backlog: Arc<BacklogLimiter>,
    stats: ReceiverStats,
    waker: Waker,
    muxer: gst::Element,
    spec: SpecChoice,
}

/// The state of an `rtpbin` source pad, which outputs the packets of one SSRC and payload type.
struct SourcePadState {
    id: SourceId,
    payload_type: u8,
    stream: Option<usize>,
    /// The sequence number of the previous packet, and the sequence number restart count that the
    /// repair element stored in that packet's buffer offset.
    last: Option<(u16, u64)>,
}

impl SharedState {
    /// Creates and starts depayloader branches until `stream` has `count` of them.
    fn add_branches(&self, stream: usize, count: usize) -> Result<()> {
        let branches = &mut lock(&self.branches)[stream];
        while branches.len() < count {
            let bin = self
                .muxer
                .parent()
                .and_downcast::<gst::Bin>()
                .ok_or_else(|| failed("the muxer has no parent bin"))?;
            let new = DepayBranch::new(&self.configs[stream], &bin, &self.muxer, self.spec, None)?;
            for element in &new.elements {
                element.sync_state_with_parent().map_err(failed)?;
            }
            branches.push(new);
        }
        Ok(())
    }

    /// Links an `rtpbin` source pad to the depayloader branch assigned to its SSRC, replacing any
    /// pad that is already linked to the branch. Returns the index of the stream.
    fn link(&self, pad: &gst::Pad, id: SourceId, payload_type: u8) -> Option<usize> {
        let (stream, branch) = lock(&self.routes).route(id)?;
        self.add_branches(stream, branch + 1).ok()?;
        let input = lock(&self.branches)[stream][branch]
            .input(payload_type)?
            .clone();
        input.peer().and_then(|old| old.unlink(&input).ok());
        pad.link(&input).ok()?;
        self.waker.wake();
        Some(stream)
    }

    /// Timestamps and counts a packet that leaves its jitter buffer. Returns `None` if the packet
    /// must be dropped.
    fn forward(
        &self,
        pad: &gst::Pad,
        source: &mut SourcePadState,
        packet: &mut gst::Buffer,
    ) -> Option<()> {
        // Try to relink, because a sender can regain its branch from another SSRC that took the
        // branch over during a pause.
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
            log::debug!(
                pad,
                "Discarded packet {number}: the next packet contradicts its timestamp {timestamp}"
            );
            self.stats.discard(stream);
            return None;
        };
        let last = source.last.replace((number, packet.offset()));
        let step = last.map(|(last, _)| number.wrapping_sub(last));
        if let Some(step @ 2..0x8000) = step {
            log::debug!(
                pad,
                "Lost {} packets of SSRC {:#010x} before sequence number {number}",
                step - 1,
                source.id.1
            );
        }
        self.stats.packet(stream, packet.size(), step);
        let packet = packet.make_mut();
        if last.is_some_and(|(_, restarts)| restarts != packet.offset()) {
            packet.set_flags(gst::BufferFlags::DISCONT);
        } else if step == Some(1) {
            // `udpsrc` sets DISCONT on the first packet that it receives. After reordering, that
            // packet need not be the first of the stream.
            packet.unset_flags(gst::BufferFlags::DISCONT);
        }
        packet.set_pts(time);
        packet.set_dts(None);
        // Drop the packet if the pad is unlinked, because a not-linked flow error would stop the
        // session.
        pad.is_linked().then_some(())
    }

    /// Links a new `recv_rtp_src` pad of `rtpbin` to its branch, and installs the probes that
    /// timestamp its packets.
    fn on_pad_added(self: &Arc<Self>, pad: &gst::Pad) -> Option<()> {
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
        let state = Mutex::new(SourcePadState {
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
        // Drop gap and packet-lost events. Their timestamps are on the jitter buffer's timeline,
        // not on the senders' timeline that the muxer uses.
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
            .configs
            .iter()
            .filter(|config| config.session == session)
            .flat_map(|config| &config.formats);
        formats
            .into_iter()
            .find(|format| u32::from(format.payload_type) == payload_type)
            .map(|format| format.caps.clone().into())
    }

    fn aux_receiver(&self, session: u32, latency: u32) -> Option<Result<gst::Element>> {
        let configs: Vec<_> = self
            .configs
            .iter()
            .filter(|config| config.session == session)
            .collect();
        let routes = Arc::clone(&self.routes);
        let stats = self.stats.clone();
        let count = move |ssrc, outcome| {
            let stream = lock(&routes).stream_of((session, ssrc));
            match (stream, outcome) {
                (Some(stream), PacketOutcome::Repaired) => stats.retransmission(stream),
                (Some(stream), PacketOutcome::Discarded) => stats.discard(stream),
                (None, _) => {}
            }
        };
        Some(repair::aux_receiver(
            session,
            &configs,
            u64::from(latency) * MILLISECOND,
            self.nacks.get(session as usize)?.clone(),
            count,
        ))
    }
}

/// A running receive session. Dropping the `Receiver` leaves the RTP sessions and disconnects its
/// signal handlers from `rtpbin`.
pub struct Receiver {
    streams: Arc<SharedState>,
    /// The `rtproifeedback` element that sends region requests, if the SDP offers that feedback.
    pub feedback: Option<gst::Element>,
    transports: Vec<Transport>,
    rtpbin: gst::Element,
    handlers: Vec<glib::SignalHandlerId>,
    output_probe: Option<gst::PadProbeId>,
}

impl Receiver {
    pub fn new(
        resources: &BinResources,
        session: &Session,
        properties: &SrcProperties,
    ) -> Result<Self> {
        let BinResources {
            bin, rtpbin, muxer, ..
        } = *resources;
        let configs = StreamConfig::all(session)?;
        let feedback_stream = configs
            .iter()
            .position(StreamConfig::offers_region_feedback);
        let feedback = feedback_stream
            .map(|_| make("rtproifeedback"))
            .transpose()?;
        let branch = |(index, config)| {
            Ok(vec![DepayBranch::new(
                config,
                bin,
                muxer,
                properties.spec,
                feedback.clone().filter(|_| feedback_stream == Some(index)),
            )?])
        };
        let keys: Vec<_> = configs.iter().map(StreamConfig::key).collect();
        let is_alone = matches!(&keys[..], [only] if only.branches == 1);
        resources
            .stats
            .start(configs.iter().map(|config| config.media.mid.clone()));
        let streams = Arc::new(SharedState {
            branches: Mutex::new(
                configs
                    .iter()
                    .enumerate()
                    .map(branch)
                    .collect::<Result<_>>()?,
            ),
            routes: Arc::new(Mutex::new(SourceRouter::new(
                keys,
                resources.waker.clone(),
                log::logger(resources.bin),
            ))),
            timeline: Arc::new(Timeline::new(
                bin.upcast_ref(),
                session.common_timeline || is_alone,
            )),
            backlog: Arc::new(BacklogLimiter::new(muxer)),
            stats: resources.stats.clone(),
            waker: resources.waker.clone(),
            muxer: muxer.clone(),
            spec: properties.spec,
            nacks: configs.iter().map(|_| NackSender::default()).collect(),
            configs,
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
        let SharedState {
            configs,
            routes,
            timeline,
            ..
        } = &*streams;
        let builder = TransportBuilder {
            bin,
            rtpbin,
            session,
            configs,
            interface: properties.multicast_iface.as_deref(),
            routes,
            timeline,
            backlog: &streams.backlog,
        };
        builder.check_ports()?;
        for (id, _) in (0..)
            .zip(configs)
            .filter(|(id, config)| config.session == *id)
        {
            this.transports
                .push(builder.listen(id, &streams.nacks[id as usize])?);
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
        // If the application has also connected to this signal, its handler takes priority.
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
                            ("Retransmission of lost packets cannot be requested. {cause}")
                        )
                    };
                    Some(made.and_then(|made| made.inspect_err(warn).ok()).to_value())
                }),
        );
        let streams = Arc::clone(&self.streams);
        self.handlers
            .push(self.rtpbin.connect_pad_added(move |_, pad| {
                streams.on_pad_added(pad);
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

    pub fn routes(&self) -> &Mutex<SourceRouter> {
        &self.streams.routes
    }

    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.streams.timeline
    }

    /// Creates a depayloader branch for every sender seen so far. The muxer then waits for a
    /// sender's data from the moment that its first packet arrives.
    pub fn add_branches(&self) -> Result<()> {
        for stream in 0..self.streams.configs.len() {
            let count = lock(self.routes()).assigned_branch_count(stream);
            self.streams.add_branches(stream, count)?;
        }
        Ok(())
    }

    /// Frees the jitter buffers of expired SSRCs. Freeing a jitter buffer joins its thread, so this
    /// is postponed while such a thread may be blocked in the muxer.
    pub fn remove_expired_sources(&self) {
        if self.streams.backlog.is_muxer_busy() {
            return;
        }
        let expired = std::mem::take(&mut lock(self.routes()).expired);
        for id in expired {
            self.streams.timeline.forget(id);
            self.rtpbin
                .emit_by_name::<()>("clear-ssrc", &[&id.0, &id.1]);
        }
    }

    /// Returns the SDP line number and port of each stream that has not received any packet.
    pub fn streams_without_packets(&self) -> Vec<String> {
        let routes = lock(self.routes());
        let configs = self.streams.configs.iter().enumerate();
        configs
            .filter(|(stream, _)| routes.assigned_branch_count(*stream) == 0)
            .map(|(_, config)| config.sdp_position())
            .collect()
    }

    /// Leaves the RTP sessions and sends EOS on every stream, behind the packets that are still in
    /// the jitter buffers.
    pub fn end(&self) {
        self.streams.timeline.release();
        for transport in &self.transports {
            transport.leave();
            transport.packets.send_event(gst::event::Eos::new());
        }
    }

    /// Sends EOS to the depayloader branches that are not linked to an `rtpbin` pad.
    ///
    /// If `may_wait` is true, a stream is skipped if its first packet may still be in a jitter
    /// buffer. Returns whether any stream was skipped.
    pub fn end_unlinked(&self, may_wait: bool) -> bool {
        let mut is_awaited = false;
        let mut idle = Vec::new();
        for (stream, branches) in lock(&self.streams.branches).iter().enumerate() {
            let assigned = lock(self.routes()).assigned_branch_count(stream);
            if may_wait && branches.iter().filter(|branch| branch.is_linked()).count() < assigned {
                is_awaited = true;
            } else {
                idle.extend(
                    branches
                        .iter()
                        .flat_map(|branch| &branch.inputs)
                        .map(|(_, pad)| pad.clone())
                        .filter(|pad| !pad.is_linked()),
                );
            }
        }
        // Send EOS from another thread. The event may block downstream, and the worker thread must
        // remain able to stop.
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
