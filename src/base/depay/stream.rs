// SPDX-License-Identifier: MPL-2.0

//! Feeds the RTP packets of one sender to a depacketizer, and detects packet loss, SSRC changes and
//! sequence number restarts.

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use rtppro_bitstream::debug;
use rtppro_engine::{Depacketizer, Output, Packet, PacketTiming};
use rtppro_session::sequence::{Arrival, SequenceTracker, Timeline};

/// A depacketizer, with the sequence number and timestamp tracking for the SSRC that feeds it.
pub struct DepacketizerInput<D: Depacketizer> {
    pub depacketizer: D,
    pub out: Output<D::Format>,
    settings: D::Settings,
    clock_rate: u32,
    ssrc: Option<u32>,
    sequence: SequenceTracker,
    timeline: Timeline,
    /// A counter that increases at every sequence number gap and every reset.
    epoch: u32,
    /// A packet whose sequence number is far behind the expected one. It is held until the next
    /// packet shows whether the sender has restarted.
    on_probation: Option<gst::Buffer>,
    /// Whether packets were lost before a padding-only packet. The gap is reported to the
    /// depacketizer with the next packet that has a payload.
    pending_gap: bool,
}

impl<D: Depacketizer> DepacketizerInput<D> {
    pub fn new(settings: D::Settings, clock_rate: u32, max_unit_size: usize) -> Self {
        Self {
            depacketizer: D::new(settings.clone()),
            out: Output::new(max_unit_size),
            settings,
            clock_rate,
            ssrc: None,
            sequence: SequenceTracker::default(),
            timeline: Timeline::default(),
            epoch: 0,
            on_probation: None,
            pending_gap: false,
        }
    }

    pub fn configure(&mut self, settings: D::Settings, clock_rate: u32, max_unit_size: usize) {
        self.clock_rate = clock_rate;
        self.out.max_unit_size = max_unit_size;
        if settings != self.settings {
            self.settings = settings.clone();
            self.depacketizer.configure(settings, &mut self.out);
        }
    }

    /// Discards all buffered data, and resets the SSRC, sequence number and timestamp tracking.
    pub fn reset(&mut self) {
        self.depacketizer = D::new(self.settings.clone());
        self.out.void();
        self.sequence = SequenceTracker::default();
        self.ssrc = None;
        self.on_probation = None;
        self.pending_gap = false;
        self.timeline.restart();
        self.epoch = self.epoch.wrapping_add(1);
    }

    pub fn drain(&mut self) {
        self.depacketizer.drain(&mut self.out);
    }

    #[inline]
    pub fn receive(&mut self, rtp: &RTPBuffer<Readable>) {
        let ssrc = Some(rtp.ssrc());
        let is_first = self.ssrc != ssrc;
        if is_first {
            self.drain();
            self.reset();
            self.ssrc = ssrc;
            debug!(self.out.logger, "Accepted SSRC {:#010x}", rtp.ssrc());
        }
        let after_gap = match self.sequence.arrive(rtp.seq()) {
            Arrival::InOrder => {
                !is_first && rtp.buffer().flags().contains(gst::BufferFlags::DISCONT)
            }
            Arrival::Resumed => false,
            Arrival::Returned => {
                self.timeline.restart();
                true
            }
            Arrival::After(missing) => {
                debug!(
                    self.out.logger,
                    "Lost {missing} packets before sequence number {}",
                    rtp.seq()
                );
                self.out.statistics.packets_lost += u64::from(missing);
                true
            }
            Arrival::Behind => {
                debug!(
                    self.out.logger,
                    "Packet {} is far behind, and is discarded unless the next packet follows it",
                    rtp.seq()
                );
                self.on_probation = Some(rtp.buffer().to_owned());
                return;
            }
            Arrival::Restarted => {
                debug!(
                    self.out.logger,
                    "Following a jump back to sequence number {}",
                    rtp.seq()
                );
                self.timeline.restart();
                let first = self.on_probation.take();
                let first = first
                    .as_ref()
                    .and_then(|first| RTPBuffer::from_buffer_readable(first).ok());
                first.inspect(|first| self.feed(first, true)).is_none()
            }
        };
        self.feed(rtp, after_gap);
    }

    #[inline]
    fn feed(&mut self, rtp: &RTPBuffer<Readable>, after_gap: bool) {
        let after_gap = std::mem::take(&mut self.pending_gap) || after_gap;
        let payload = rtp.payload().unwrap_or_default();
        if payload.is_empty() && rtp.has_padding() {
            return self.pending_gap = after_gap;
        }
        self.epoch = self.epoch.wrapping_add(after_gap.into());
        let timestamp = rtp.timestamp();
        let buffer = rtp.buffer();
        let given = buffer.pts().or(buffer.dts()).map(gst::ClockTime::nseconds);
        let time = self.timeline.time(timestamp, given, self.clock_rate);
        self.out.count_received(payload.len());
        let packet = Packet {
            payload,
            marker: rtp.is_marker(),
            sequence_number: rtp.seq(),
            stamp: PacketTiming {
                timestamp,
                time,
                epoch: self.epoch,
            },
            arrival: buffer.dts().map(gst::ClockTime::nseconds).max(given),
            after_gap,
        };
        self.depacketizer.push(packet, &mut self.out);
        if self.out.in_subframes {
            self.depacketizer.release_subframes(&mut self.out);
        }
    }
}
