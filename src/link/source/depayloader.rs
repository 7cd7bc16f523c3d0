// SPDX-License-Identifier: MPL-2.0

//! Feeds reordered RTP packets to the APV or VC-2 depacketizer, and timestamps the resulting
//! frames.

use rtppro_bitstream::debug;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_engine::{self as engine, Depacketizer, Output, PacketTiming, Statistics};
use rtppro_session::playout::StreamClock;
use rtppro_session::reorder::{Consumer, Packet};
use rtppro_session::reports::Reception;

use super::properties::SrcProperties;
use crate::base::depay::{DepayFormat, Format, Settings, buffer_of};
use crate::base::{NegotiationError, subframes};
use crate::sdp::model;
use crate::sdp::parameters::Parameters;
use crate::{apv::depay::Apv, vc2::depay::Vc2};

pub const ENCODINGS: [&str; 2] = [Apv::ENCODING_NAMES[0], Vc2::ENCODING_NAMES[0]];

pub trait LinkFormat: DepayFormat {
    fn properties(all: &SrcProperties) -> &Self::Properties;
}

impl LinkFormat for Apv {
    fn properties(all: &SrcProperties) -> &Self::Properties {
        &all.apv
    }
}

impl LinkFormat for Vc2 {
    fn properties(all: &SrcProperties) -> &Self::Properties {
        &all.vc2
    }
}

pub fn src_caps() -> gst::Caps {
    [Apv::src_caps(), Vc2::src_caps()].into_iter().collect()
}

pub struct Depayloader<F: DepayFormat> {
    depacketizer: F::Depacketizer,
    settings: Settings<F>,
    parameters: Parameters,
    pub out: Output<Format<F>>,
    caps: Option<(Format<F>, gst::Caps)>,
    pub clock_rate: Rate,
    clock: StreamClock,
    /// The offset from a packet's monotonic arrival time to the pipeline's running time, or `None`
    /// while the element is not playing.
    pub running_offset: Option<i64>,
    /// The timing of the most recent RTP packet.
    stamp: Option<PacketTiming>,
    epoch: u32,
    has_gap: bool,
    pub reception: Reception,
    pub packets: u64,
    pub bytes: u64,
    pub lost: u64,
}

impl<F: LinkFormat> Depayloader<F> {
    pub fn new(
        format: &model::Format,
        properties: &SrcProperties,
    ) -> Result<Self, NegotiationError> {
        let mut out = Output::new(properties.link.max_unit_size as usize);
        let settings = F::negotiate(
            F::properties(properties),
            &format.parameters,
            &mut out.warnings,
        )?;
        Ok(Self {
            depacketizer: F::Depacketizer::new(settings.clone()),
            settings,
            parameters: format.parameters.clone(),
            out,
            caps: None,
            clock_rate: Rate::new(format.clock_rate, 1)
                .unwrap_or(Rate::per_second(engine::CLOCK_RATE)),
            clock: StreamClock::default(),
            running_offset: None,
            stamp: None,
            epoch: 0,
            has_gap: false,
            reception: Reception::default(),
            packets: 0,
            bytes: 0,
            lost: 0,
        })
    }

    pub fn configure(&mut self, properties: &SrcProperties) -> Result<(), NegotiationError> {
        self.out.max_unit_size = properties.link.max_unit_size as usize;
        self.settings = F::negotiate(
            F::properties(properties),
            &self.parameters,
            &mut self.out.warnings,
        )?;
        self.depacketizer
            .configure(self.settings.clone(), &mut self.out);
        Ok(())
    }

    /// Resets the depacketizer when playback resumes after a pause. A partly received frame is
    /// dropped, because it has no valid running time.
    pub fn resume(&mut self) {
        self.depacketizer = F::Depacketizer::new(self.settings.clone());
        self.clock.restart();
        self.stamp = None;
        self.out.void();
        self.out.interrupt();
    }

    pub fn statistics(&self) -> Statistics {
        self.out.statistics
    }

    /// Returns how long after the last packet [`Self::handle_silence`] should be called to flush
    /// pending data, or `None` if no timeout is needed.
    pub fn silence_timeout(&self) -> Option<Nanos> {
        self.depacketizer.poll_timeout()
    }

    pub fn handle_silence(&mut self) {
        self.depacketizer.handle_timeout(true, &mut self.out);
    }

    pub fn drain(&mut self) {
        self.depacketizer.drain(&mut self.out);
    }

    /// The frames that are ready, each with its caps.
    pub fn take(&mut self) -> impl Iterator<Item = (gst::Buffer, gst::Caps)> {
        let in_subframes = self.out.in_subframes;
        if in_subframes {
            self.depacketizer.release_subframes(&mut self.out);
        }
        let known = &mut self.caps;
        let parameters = &self.parameters;
        self.out
            .frames
            .drain(..)
            .filter_map(move |(frame, discont)| {
                if known
                    .as_ref()
                    .is_none_or(|(format, _)| *format != frame.format)
                {
                    *known = Some((
                        frame.format.clone(),
                        subframes::aligned(F::caps(parameters, Some(&frame.format))?, in_subframes),
                    ));
                }
                Some((buffer_of(frame, discont), known.as_ref()?.1.clone()))
            })
    }
}

impl<F: LinkFormat> Consumer for Depayloader<F> {
    #[inline]
    fn packet(&mut self, packet: Packet, lost: u64) {
        let Packet {
            payload,
            sequence_number,
            timestamp,
            marker,
            ..
        } = packet;
        self.reception.packet(sequence_number, lost);
        self.packets += 1;
        self.bytes += payload.len() as u64;
        self.lost += lost;
        if lost > 0 {
            self.has_gap = true;
            debug!(
                self.out.logger,
                "Lost {lost} packets before sequence number {sequence_number}"
            );
        }
        // Skip RTP packets that contain only padding.
        if payload.is_empty() {
            return;
        }
        let after_gap = std::mem::take(&mut self.has_gap);
        self.epoch = self.epoch.wrapping_add(after_gap.into());
        let arrival = self
            .running_offset
            .map(|offset| packet.arrival.saturating_add_signed(offset));
        let time = match self.stamp {
            Some(last) if last.timestamp == timestamp => last.time,
            _ => {
                self.reception
                    .frame(timestamp, self.clock_rate.count_in(packet.arrival) as u32);
                arrival.map_or(0, |arrival| {
                    self.clock.time(timestamp, arrival, self.clock_rate)
                })
            }
        };
        let stamp = *self.stamp.insert(PacketTiming {
            timestamp,
            time,
            epoch: self.epoch,
        });
        self.out.count_received(payload.len());
        let packet = engine::Packet {
            payload,
            marker,
            sequence_number,
            stamp,
            arrival,
            after_gap,
        };
        self.depacketizer.push(packet, &mut self.out);
    }

    fn restart(&mut self) {
        self.drain();
        self.resume();
        self.has_gap = Default::default();
        self.reception = Default::default();
    }
}
