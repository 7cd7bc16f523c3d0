// SPDX-License-Identifier: MPL-2.0

//! Reads the sockets of one RTP session, and queues the depayloaded frames for output.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use gst::prelude::*;
use rtp_types::RtpPacket;
use rtppro_bitstream::Error::Missing;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_engine::Depacketizer;
use rtppro_session::merge::Merger;
use rtppro_session::reorder::Packet;
use rtppro_session::reports::{self, LocalSource};
use rtppro_udp::RecvBuffer;

use super::depayloader::{Depayloader, LinkFormat};
use super::path::Path;
use super::queue::Entry;
use super::shared::Shared;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::{Warnings, lock, log};
use crate::link::member::{new_member, next_report, now};
use crate::sdp::Session;
use crate::{apv::depay::Apv, vc2::depay::Vc2};

/// The minimum duration of stream data that a socket buffer must hold, to avoid loss while the
/// receiving thread is not scheduled.
const LEAST_BUFFER: Nanos = 10 * MILLISECOND;
const REMEDY: &str =
    "Raise the limit, as with sysctl -w net.core.rmem_max=67108864, or the property buffer-size";

pub const RTP: mio::Token = mio::Token(0);
pub const RTCP: mio::Token = mio::Token(1);

pub trait Receiver: Send {
    /// Processes the packets that have arrived, and returns the time of the next call if no more
    /// arrive. `has_rtcp` says that an RTCP socket is readable too.
    fn step(&mut self, element: &gst::Element, has_rtcp: bool) -> Result<Nanos>;
    /// Returns the arrival time of the sender's most recent packet.
    fn heard(&self) -> Option<Nanos>;
    fn has_left(&self) -> bool;
    /// Flushes all buffered packets and frames to the output queue.
    fn drain(&mut self, element: &gst::Element);
}

pub fn open(
    element: &gst::Element,
    session: &Session,
    shared: &Arc<Shared>,
    registry: &mio::Registry,
) -> Result<Box<dyn Receiver>> {
    let link = session
        .link(&super::depayloader::ENCODINGS)
        .map_err(Error::BadSdp)?;
    let mut paths = Path::open_all(&link.paths, &shared.properties.get().link)?;
    for (index, path) in paths.iter().enumerate() {
        for (inlet, protocol) in path.inlets.iter().zip(["RTP", "RTCP"]) {
            let address = inlet.socket.local_addr().map_err(Error::Receive)?;
            log::debug!(
                element,
                "Listening on {} for {protocol} of path {index} ({}, payload type {}), with a socket buffer of {} bytes",
                address,
                link.format.encoding,
                path.payload_type,
                inlet.buffer_size
            );
        }
    }
    for (inlet, token) in paths
        .iter_mut()
        .flat_map(|path| path.inlets.iter_mut().zip([RTP, RTCP]))
    {
        registry
            .register(&mut inlet.socket, token, mio::Interest::READABLE)
            .map_err(failed)?;
    }
    Ok(
        if link.format.encoding == super::depayloader::ENCODINGS[0] {
            Box::new(FormatReceiver::<Apv>::new(
                element,
                &link.format,
                paths,
                shared,
            )?)
        } else {
            Box::new(FormatReceiver::<Vc2>::new(
                element,
                &link.format,
                paths,
                shared,
            )?)
        },
    )
}

/// Why a packet was discarded before it reached the merger.
#[derive(Debug, Clone, Copy, thiserror::Error)]
enum Rejection {
    #[error("the source filter of the SDP excludes its sender {0}")]
    Filtered(SocketAddr),
    #[error("it has the payload type {found}, but the SDP says {expected}")]
    PayloadType { found: u8, expected: u8 },
}

struct FormatReceiver<F: LinkFormat> {
    category: gst::DebugCategory,
    shared: Arc<Shared>,
    paths: Vec<Path>,
    slab: RecvBuffer,
    merger: Merger,
    depayloader: Depayloader<F>,
    latency: Nanos,
    member: LocalSource,
    report_due: Nanos,
    /// The time of the last RTCP report, and the number of bytes received up to that time.
    reported: (Nanos, u64),
    has_rtcp: bool,
    plays: u32,
    strays: u64,
    last_rejection: Option<Rejection>,
    /// The counts of rejected packets and of packets from unknown SSRCs when they were last logged.
    logged_strays: (u64, u64),
    /// The SSRC that was last logged for each network path.
    logged_ssrcs: Vec<Option<u32>>,
    overruns: Vec<u64>,
    has_failed: Vec<bool>,
    warnings: Warnings,
}

impl<F: LinkFormat> FormatReceiver<F> {
    fn new(
        element: &gst::Element,
        format: &crate::sdp::model::Format,
        paths: Vec<Path>,
        shared: &Arc<Shared>,
    ) -> Result<Self> {
        let properties = shared.properties.get();
        let mut depayloader = Depayloader::<F>::new(format, &properties)?;
        depayloader.out.logger = log::logger(element);
        let latency = properties.link.latency();
        Ok(Self {
            category: log::own_category(element),
            shared: Arc::clone(shared),
            slab: RecvBuffer::default(),
            merger: Merger::new(
                paths.len(),
                latency,
                depayloader.clock_rate,
                F::Depacketizer::opens_stream,
            ),
            depayloader,
            latency,
            member: new_member(),
            report_due: next_report(now()),
            reported: (now(), 0),
            has_rtcp: true,
            plays: 0,
            strays: 0,
            last_rejection: None,
            logged_strays: (0, 0),
            logged_ssrcs: vec![None; paths.len()],
            overruns: vec![0; paths.len()],
            has_failed: vec![false; paths.len()],
            warnings: Warnings::default(),
            paths,
        })
    }

    /// Reads packets from socket `inlet` of path `index`. Returns whether more may be waiting.
    fn read(&mut self, index: usize, inlet: usize) -> Result<bool> {
        let Self {
            paths,
            slab,
            merger,
            depayloader,
            ..
        } = self;
        let path = &mut paths[index];
        let has_more = path.inlets[inlet].receive(slab).map_err(Error::Receive)?;
        let arrival = now();
        for (data, origin) in slab.packets() {
            if !path.filter.admits(origin.ip()) {
                self.strays += 1;
                self.last_rejection = Some(Rejection::Filtered(origin));
            } else if inlet > 0 || reports::is_rtcp(data) {
                read_rtcp(data, origin, merger.ssrc(index), path, merger, depayloader);
            } else if let Ok(rtp) = RtpPacket::parse(data) {
                let payload = rtp.payload();
                let sequence_number = rtp.sequence_number();
                let packet = Packet {
                    payload,
                    sequence_number,
                    timestamp: rtp.timestamp(),
                    marker: rtp.marker_bit(),
                    arrival,
                };
                if rtp.payload_type() == path.payload_type {
                    merger.push(index, rtp.ssrc(), packet, depayloader)
                } else {
                    self.strays += 1;
                    self.last_rejection = Some(Rejection::PayloadType {
                        found: rtp.payload_type(),
                        expected: path.payload_type,
                    });
                }
            } else {
                depayloader.out.malformed(Missing("RTP header"));
            }
        }
        Ok(has_more)
    }

    fn follow_element(&mut self, element: &gst::Element) -> Result<()> {
        if self.shared.properties.take_change() {
            self.depayloader.configure(&self.shared.properties.get())?;
        }
        if self.depayloader.packets == 0 {
            self.depayloader.out.in_subframes = self.shared.in_subframes.load(Ordering::Relaxed);
        }
        let plays = self.shared.plays.load(Ordering::Acquire);
        if std::mem::replace(&mut self.plays, plays) != plays {
            self.depayloader.resume();
        }
        // If the element has no clock, running time is counted from this first measurement.
        let offset = &mut self.depayloader.running_offset;
        let is_playing = self.shared.is_playing.load(Ordering::Relaxed);
        let measured = element
            .current_running_time()
            .map(|time| time.nseconds() as i64 - now() as i64);
        *offset = is_playing.then(|| measured.or(*offset).unwrap_or(-(now() as i64)));
        Ok(())
    }

    fn log_new_senders(&mut self, element: &gst::Element) {
        for (index, logged) in self.logged_ssrcs.iter_mut().enumerate() {
            let ssrc = self.merger.ssrc(index);
            if let Some(ssrc) = ssrc.filter(|_| std::mem::replace(logged, ssrc) != ssrc) {
                log::debug!(element, "Accepted SSRC {ssrc:#010x} on path {index}");
            }
        }
    }

    /// Logs the counts of rejected packets and packets from unknown SSRCs. These can be very
    /// numerous, so only one line is logged per RTCP report interval.
    fn log_strays(&mut self, element: &gst::Element) {
        let counts = (self.strays, self.merger.strays());
        let (rejected, strays) = std::mem::replace(&mut self.logged_strays, counts);
        if let Some(reason) = self.last_rejection.take() {
            let count = counts.0 - rejected;
            log::debug!(
                element,
                "Discarded {count} packets, the last because {reason}"
            );
        }
        match (
            counts.1.saturating_sub(strays),
            self.merger.rejected_ssrc.take(),
        ) {
            (0, _) => {}
            (count, Some(ssrc)) => log::debug!(
                element,
                "Discarded {count} packets of a second sender, the last with SSRC {ssrc:#010x}"
            ),
            (count, None) => log::debug!(
                element,
                "Discarded {count} packets whose sequence number or timestamp is far from the stream's"
            ),
        }
    }

    fn deliver(&mut self, element: &gst::Element) {
        self.log_new_senders(element);
        let is_playing = self.depayloader.running_offset.is_some();
        let mut stale = 0;
        let frames: Vec<_> = self.depayloader.take().collect();

        if !is_playing && !frames.is_empty() {
            log::debug!(
                element,
                "Dropped {} buffers: the element is paused",
                frames.len()
            );
        }
        // Update the statistics first, so that they include any frame the application sees.
        self.publish();
        for (buffer, caps) in frames.into_iter().filter(|_| is_playing) {
            gst::log!(
                self.category,
                obj = element,
                "Received {} bytes at {}",
                buffer.size(),
                buffer.pts().display()
            );
            stale += self.shared.queue.push(
                Entry {
                    buffer,
                    caps,
                    queued: now(),
                },
                self.latency,
            );
        }
        let out = &mut self.depayloader.out;
        if stale > 0 {
            log::debug!(
                element,
                "Dropped {stale} frames that have waited too long for downstream"
            );
            out.statistics.frames_dropped += stale;
            out.statistics.frames_out = out.statistics.frames_out.saturating_sub(stale);
            out.warn(
                "Frames were dropped, because downstream takes them more slowly than they arrive"
                    .into(),
            );
        }
        for text in out.warnings.drain(..) {
            self.warnings.post(element, &text);
        }
        for (index, (told, health)) in self
            .has_failed
            .iter_mut()
            .zip(&self.merger.health)
            .enumerate()
        {
            if std::mem::replace(told, health.has_failed) != health.has_failed {
                let state = if health.has_failed { "down" } else { "up" };
                log::debug!(element, "Path {index} is {state}");
                let fields = gst::Structure::builder("GstRtpProPath")
                    .field("path", index as u32)
                    .field("address", self.paths[index].address.to_string())
                    .field("up", !health.has_failed);
                element
                    .post_message(
                        gst::message::Element::builder(fields.build())
                            .src(element)
                            .build(),
                    )
                    .ok();
            }
        }
    }

    fn publish(&self) {
        let mut counts = lock(&self.shared.counts);
        let own = &self.depayloader;
        counts.frames = own.statistics();
        counts.packets = own.packets;
        counts.bytes = own.bytes;
        counts.lost = own.lost;
        counts.strays = self.strays + self.merger.strays();
        counts.paths.clear();
        counts.paths.extend(
            self.merger
                .health
                .iter()
                .copied()
                .zip(self.overruns.iter().copied()),
        );
    }

    fn check_buffers(&mut self, now: Nanos) {
        let (then, bytes) = std::mem::replace(&mut self.reported, (now, self.depayloader.bytes));
        let rate =
            (self.depayloader.bytes - bytes) as f64 / (now - then).max(10 * LEAST_BUFFER) as f64;
        for (path, overruns) in self.paths.iter().zip(&mut self.overruns) {
            let size = path.inlets[0].buffer_size;
            let needed = (rate * LEAST_BUFFER as f64) as usize;
            if size < needed {
                let megabits = (rate * SECOND as f64 / 125_000.0) as u64;
                self.depayloader.out.warn(format!(
                    "The system grants a socket buffer of {size} bytes, but {megabits} Mbit/s need at least {needed}. {REMEDY}"
                ));
            }
            // Query the kernel's socket drop counter only after a loss, because the query is slow.
            let has_lost = self.merger.health.iter().any(|health| health.lost > 0)
                || self.depayloader.out.statistics.frames_dropped > 0;
            if has_lost && std::mem::replace(overruns, path.inlets[0].drops()) < *overruns {
                self.depayloader.out.warn(format!(
                    "The system has dropped packets, because the socket buffer of {size} bytes was full. {REMEDY}"
                ));
            }
        }
    }

    fn report(&mut self, now: Nanos, leaves: bool) {
        let block = self.depayloader.reception.take_block(now);
        for (index, path) in self.paths.iter().enumerate() {
            let own = self.merger.ssrc(index).or(self.merger.ssrc(0)).map(&block);
            path.reply(&self.member.receiver_report(own, leaves));
        }
    }
}

fn read_rtcp<F: LinkFormat>(
    data: &[u8],
    origin: SocketAddr,
    sender: Option<u32>,
    path: &mut Path,
    merger: &mut Merger,
    depayloader: &mut Depayloader<F>,
) {
    for packet in reports::packets(data) {
        match packet {
            // Accept sender reports even before any RTP has arrived. The sender's circuit breakers
            // need receiver reports to learn that its packets are not getting through.
            rtcp_types::Packet::Sr(report) if sender.is_none_or(|ssrc| ssrc == report.ssrc()) => {
                path.reply_to = Some(origin);
                depayloader
                    .reception
                    .sender_report(now(), report.ntp_timestamp());
            }
            rtcp_types::Packet::Bye(bye) => {
                for ssrc in bye.ssrcs() {
                    merger.bye(ssrc);
                }
            }
            _ => {}
        }
    }
}

impl<F: LinkFormat> Receiver for FormatReceiver<F> {
    fn step(&mut self, element: &gst::Element, has_rtcp: bool) -> Result<Nanos> {
        self.follow_element(element)?;
        let began = now();
        let mut has_more = false;
        for index in 0..self.paths.len() {
            has_more |= self.read(index, 0)?;
        }
        let is_report_due = began >= self.report_due;
        // Read RTCP after RTP, so that a BYE is not handled before the packets that preceded it.
        self.has_rtcp |= has_rtcp;
        if self.has_rtcp && (!has_more || is_report_due) {
            self.has_rtcp = false;
            for index in 0..self.paths.len() {
                self.has_rtcp |= self.paths[index].inlets.len() > 1 && self.read(index, 1)?;
            }
        }
        // A missing packet may still be in a socket buffer. While there is more to read, postpone
        // declaring packets lost, by at most the latency.
        let settled = if has_more {
            began.saturating_sub(self.latency)
        } else {
            began
        };
        self.merger.expire(settled, &mut self.depayloader);
        let silence_ends =
            |this: &Self| Some(this.merger.heard()? + this.depayloader.silence_timeout()?);
        if silence_ends(self).is_some_and(|end| end <= settled) {
            self.depayloader.handle_silence();
        }
        if is_report_due {
            self.report_due = next_report(began);
            self.report(now(), false);
            self.check_buffers(began);
            self.log_strays(element);
        }
        self.deliver(element);
        let deadlines = [
            (has_more || self.has_rtcp).then_some(0),
            self.merger.deadline(),
            silence_ends(self),
        ];
        Ok(deadlines
            .into_iter()
            .flatten()
            .fold(self.report_due, Nanos::min))
    }

    fn heard(&self) -> Option<Nanos> {
        self.merger.heard()
    }

    fn has_left(&self) -> bool {
        self.merger.has_left()
    }

    fn drain(&mut self, element: &gst::Element) {
        self.merger.drain(&mut self.depayloader);
        self.depayloader.drain();
        self.check_buffers(now());
        self.log_strays(element);
        self.deliver(element);
    }
}

impl<F: LinkFormat> Drop for FormatReceiver<F> {
    fn drop(&mut self) {
        self.report(now(), true);
    }
}
