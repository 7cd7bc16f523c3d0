// SPDX-License-Identifier: MPL-2.0

//! Writes RTP packets directly into the send buffer, and sends them paced by the pipeline clock.

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;
use rtppro_bitstream::time::Nanos;
use rtppro_engine::{Payload, SendError, Timing};
use rtppro_session::pacer::Pacer;
use rtppro_udp::{Batch, Route, SendSocket};

use super::properties::LinkProperties;
use super::reporter::{PathCounts, Reporter, timestamp};
use crate::base::Warnings;
use crate::base::transport::error::{Error, Result};

pub const HEADER_LEN: usize = 12;
const VERSION_2: u8 = 0x80;

/// The mapping from the timestamps within a frame to the pipeline clock.
#[derive(Debug, Default)]
pub struct Timebase {
    pub clock: Option<gst::Clock>,
    pub base_time: Nanos,
    /// A reference timestamp in the frame, and the corresponding running time.
    pub anchor: (Nanos, Nanos),
}

pub struct PacketWriter {
    outlets: Vec<(SendSocket, Route)>,
    batch: Batch,
    pub reporter: Reporter,
    pub pacer: Pacer,
    pub warnings: Warnings,
    pub mtu: usize,
    payload_type: u8,
    ssrc: u32,
    pub sequence_number: u32,
    timebase: Timebase,
    /// The time of the last packet and its RTP timestamp, cached to avoid repeating the conversion.
    stamp: Option<(Nanos, u32)>,
    max_burst: usize,
    /// The number of bytes sent since the last pacing wait.
    burst: usize,
    payload_len: usize,
    /// Whether packets are built but discarded instead of being sent.
    pub is_muted: bool,
    /// The flow error to return upstream when sending has aborted the packetizer.
    pub flow: gst::FlowError,
}

impl PacketWriter {
    pub fn new(
        routes: Vec<Route>,
        reporter: Reporter,
        properties: &LinkProperties,
    ) -> Result<Self> {
        let open = |route: Route| match SendSocket::new(&route, properties.offload) {
            Ok(outlet) => Ok((outlet, route)),
            Err(cause) => Err(Error::Send {
                to: route.to,
                cause,
            }),
        };
        reporter.ledger().counts.paths = vec![PathCounts::default(); routes.len()];
        Ok(Self {
            outlets: routes.into_iter().map(open).collect::<Result<_>>()?,
            batch: Batch::new(properties.max_burst as usize),
            reporter,
            pacer: Pacer::default(),
            warnings: Warnings::default(),
            mtu: properties.mtu as usize,
            payload_type: properties.pt as u8,
            ssrc: 0,
            sequence_number: glib::random_int() & 0x7fff,
            timebase: Timebase::default(),
            stamp: None,
            max_burst: properties.max_burst as usize,
            burst: 0,
            payload_len: 0,
            is_muted: false,
            flow: gst::FlowError::Error,
        })
    }

    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        self.outlets.iter().map(|(_, route)| route)
    }

    /// Starts a new frame. `pads` requests RTP padding to equal packet sizes, which is applied only
    /// if a socket can use UDP segmentation offload (GSO).
    pub fn begin_frame(&mut self, timebase: Timebase, pads: bool) {
        self.batch.pads = pads
            && self
                .outlets
                .iter()
                .any(|(outlet, _)| outlet.segments(self.mtu));
        self.timebase = timebase;
        self.stamp = None;
        self.burst = self.max_burst;
        if !self.is_muted {
            self.ssrc = self.reporter.join();
        }
    }

    pub fn running_time(&self) -> Option<Nanos> {
        Some(
            self.timebase
                .clock
                .as_ref()?
                .time()
                .nseconds()
                .saturating_sub(self.timebase.base_time),
        )
    }

    #[inline]
    fn timestamp(&mut self, time: Nanos) -> u32 {
        if let Some((_, timestamp)) = self.stamp.filter(|stamp| stamp.0 == time) {
            return timestamp;
        }
        let Timebase {
            base_time, anchor, ..
        } = self.timebase;
        let running_time = (anchor.1 + time).saturating_sub(anchor.0);
        self.stamp
            .insert((
                time,
                timestamp(self.reporter.timestamp_offset(), base_time, running_time),
            ))
            .1
    }

    #[inline]
    pub fn write(
        &mut self,
        sink: &BaseSink,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> std::result::Result<(), SendError> {
        if !self.batch.has_room(HEADER_LEN + len) {
            self.flush(sink)?;
        }
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[VERSION_2, u8::from(timing.marker) << 7 | self.payload_type]);
        header[2..4].copy_from_slice(&(self.sequence_number as u16).to_be_bytes());
        header[4..8].copy_from_slice(&self.timestamp(timing.time).to_be_bytes());
        header[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        let mut packet = Payload(self.batch.push(HEADER_LEN + len));
        packet.put(&header);
        fill(&mut packet);
        self.sequence_number = self.sequence_number.wrapping_add(1);
        self.payload_len += len;
        Ok(())
    }

    /// Waits until the batch of written packets is due, and then sends the batch.
    pub fn flush(&mut self, sink: &BaseSink) -> std::result::Result<(), SendError> {
        let result = if self.is_muted || self.batch.is_empty() {
            Ok(())
        } else {
            self.wait(sink).and_then(|()| self.send(sink))
        };
        self.batch.clear();
        self.payload_len = 0;
        result.map_err(|flow| {
            self.flow = flow;
            SendError::Stopped
        })
    }

    fn wait(&mut self, sink: &BaseSink) -> std::result::Result<(), gst::FlowError> {
        let (Some(due), Some(mut now)) = (self.pacer.due(), self.running_time()) else {
            return Ok(());
        };
        self.burst += self.batch.len();
        if self.burst > self.max_burst {
            self.burst = self.batch.len();
            if due > now {
                // Pausing also interrupts the clock wait. The rest of the frame is still sent in
                // that case, because the receiver already has its first packets.
                let (waited, _) = sink.wait_clock(gst::ClockTime::from_nseconds(due));
                if waited.is_err()
                    && sink
                        .sink_pad()
                        .pad_flags()
                        .contains(gst::PadFlags::FLUSHING)
                {
                    return Err(gst::FlowError::Flushing);
                }
                now = self.running_time().unwrap_or(due);
            }
        }
        self.pacer.sent(now, self.payload_len);
        Ok(())
    }

    fn send(&mut self, sink: &BaseSink) -> std::result::Result<(), gst::FlowError> {
        let count = self.batch.count();
        let len = self.batch.len();
        if let Err(trip) = self.reporter.note_sent(count, len, self.payload_len) {
            gst::element_error!(
                sink,
                gst::ResourceError::Write,
                ("The RTP circuit breaker has stopped the stream: {trip}")
            );
            return Err(gst::FlowError::Error);
        }
        for (index, (outlet, route)) in self.outlets.iter_mut().enumerate() {
            let result = outlet.send(&self.batch);
            if let Err(cause) = &result {
                self.warnings.post(
                    sink,
                    &format!("Packets to {} were not sent: {cause}", route.to),
                );
            }
            let counts = &mut self.reporter.ledger().counts;
            counts.padding += if index == 0 {
                self.batch.padding() as u64
            } else {
                0
            };
            let path = &mut counts.paths[index];
            path.offload = outlet.segments(self.mtu);
            match result {
                Ok(()) => {
                    path.packets += count as u64;
                    path.bytes += len as u64;
                }
                Err(_) => path.refused += count as u64,
            }
        }
        Ok(())
    }
}
