// SPDX-License-Identifier: MPL-2.0

//! Connects the APV or VC-2 packetizer to the sink's RTP packet writer.

use gst_base::BaseSink;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_engine::{CLOCK_RATE, PacketSink, Packetizer, Payload, SendError, Timing};

use super::properties::SinkProperties;
use super::wire::{HEADER_LEN, PacketWriter};
use crate::base::pay::{Context, Description, PayFormat, Settings};
use crate::base::{NegotiationError, subframes};
use crate::sdp::model::Format;
use crate::sdp::parameters::Parameters;
use crate::{apv::pay::Apv, vc2::pay::Vc2};

trait LinkFormat: PayFormat {
    /// Whether the format's packets vary in size, and so need RTP padding to be sent with UDP GSO.
    const NEEDS_PADDING: bool;

    fn properties(all: &SinkProperties) -> &Self::Properties;
}

impl LinkFormat for Apv {
    const NEEDS_PADDING: bool = false;

    fn properties(all: &SinkProperties) -> &Self::Properties {
        &all.apv
    }
}

impl LinkFormat for Vc2 {
    const NEEDS_PADDING: bool = true;

    fn properties(all: &SinkProperties) -> &Self::Properties {
        &all.vc2
    }
}

pub fn sink_caps() -> gst::Caps {
    [Apv::sink_caps(), Vc2::sink_caps()].into_iter().collect()
}

pub trait Payloader: Send {
    fn configure(
        &mut self,
        properties: &SinkProperties,
        input: &gst::StructureRef,
    ) -> Result<(), NegotiationError>;
    fn needs_padding(&self) -> bool;
    /// Extracts the format parameters for the SDP from a frame, without sending the frame.
    fn preview(&mut self, data: &[u8], sink: &BaseSink, wire: &mut PacketWriter);
    /// The format for the SDP, if it is known and has changed since the last call.
    fn take_format(&mut self) -> Option<Format>;
    fn send(
        &mut self,
        data: &[u8],
        time: Nanos,
        sink: &BaseSink,
        wire: &mut PacketWriter,
    ) -> Result<(), SendError>;
    fn flush(&mut self);
    fn resend_configuration(&mut self);
}

pub fn new(
    properties: &SinkProperties,
    input: &gst::StructureRef,
) -> Result<Box<dyn Payloader>, NegotiationError> {
    Ok(
        if Apv::sink_caps()
            .iter()
            .any(|apv| apv.name() == input.name())
        {
            Box::new(Of::<Apv>::new(properties, input)?)
        } else {
            Box::new(Of::<Vc2>::new(properties, input)?)
        },
    )
}

struct Of<F: PayFormat> {
    packetizer: F::Packetizer,
    properties: F::Properties,
    input: gst::Structure,
    payload_type: u8,
    settings: Settings<F>,
    description: Option<Description<F>>,
    described: Option<Description<F>>,
}

fn context<'a, F: PayFormat>(
    properties: &'a F::Properties,
    input: &'a gst::StructureRef,
    peer: &'a Parameters,
) -> Context<'a, F> {
    Context {
        properties,
        input,
        peer,
        reordered: false,
        max_ptime: None,
        running: None,
    }
}

impl<F: LinkFormat> Of<F> {
    fn new(all: &SinkProperties, input: &gst::StructureRef) -> Result<Self, NegotiationError> {
        let properties = F::properties(all).clone();
        Ok(Self {
            packetizer: F::Packetizer::default(),
            settings: F::negotiate(&context(&properties, input, &Parameters::default()))?,
            properties,
            input: input.to_owned(),
            payload_type: all.link.pt as u8,
            description: None,
            described: None,
        })
    }
}

impl<F: LinkFormat> Payloader for Of<F> {
    fn configure(
        &mut self,
        properties: &SinkProperties,
        input: &gst::StructureRef,
    ) -> Result<(), NegotiationError> {
        let Self {
            properties,
            input,
            settings,
            ..
        } = Self::new(properties, input)?;
        // The frame rate in the SDP may have changed.
        self.described.take_if(|_| input != self.input);
        self.properties = properties;
        self.input = input;
        self.settings = settings;
        Ok(())
    }

    fn needs_padding(&self) -> bool {
        F::NEEDS_PADDING
    }

    fn preview(&mut self, data: &[u8], sink: &BaseSink, wire: &mut PacketWriter) {
        let mut packets = Packets {
            sink,
            wire,
            description: &mut self.description,
            is_preview: true,
        };
        // Errors are ignored here, because they are reported when the frame is actually sent.
        F::Packetizer::default()
            .packetize_subframe(data, 0, &self.settings, &mut packets)
            .ok();
    }

    fn take_format(&mut self) -> Option<Format> {
        if self.description.is_none() || self.description == self.described {
            return None;
        }
        self.described = self.description.clone();
        let none = Parameters::default();
        let mut parameters = Parameters::default();
        for parameter in F::parameters(
            &context(&self.properties, &self.input, &none),
            &self.settings,
            self.description.as_ref(),
        ) {
            parameters.set(&parameter.name, &parameter.value.to_string());
        }
        Some(Format {
            payload_type: self.payload_type,
            encoding: F::ENCODING_NAMES[0].into(),
            clock_rate: CLOCK_RATE,
            parameters,
        })
    }

    fn send(
        &mut self,
        data: &[u8],
        time: Nanos,
        sink: &BaseSink,
        wire: &mut PacketWriter,
    ) -> Result<(), SendError> {
        let mut packets = Packets {
            sink,
            wire,
            description: &mut self.description,
            is_preview: false,
        };
        let result = if subframes::has_subframe_alignment(&self.input) {
            self.packetizer
                .packetize_subframe(data, time, &self.settings, &mut packets)
        } else {
            self.packetizer
                .packetize(data, time, &self.settings, &mut packets)
        };
        wire.flush(sink).and(result)
    }

    fn flush(&mut self) {
        self.packetizer.flush();
    }

    fn resend_configuration(&mut self) {
        self.packetizer.resend_configuration();
    }
}

/// An adapter through which the packetizer writes its RTP packets to the sink's `PacketWriter`.
struct Packets<'a, D> {
    sink: &'a BaseSink,
    wire: &'a mut PacketWriter,
    description: &'a mut Option<D>,
    is_preview: bool,
}

impl<D> PacketSink<D> for Packets<'_, D> {
    fn announce(&mut self, description: D) -> Result<(), SendError> {
        *self.description = Some(description);
        if self.is_preview {
            Err(SendError::Stopped)
        } else {
            Ok(())
        }
    }

    #[inline]
    fn max_payload(&self) -> usize {
        self.wire.mtu - HEADER_LEN
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        Box::new(|time| Rate::per_second(CLOCK_RATE).count_in(time))
    }

    fn overhead(&self) -> usize {
        HEADER_LEN
    }

    #[inline]
    fn sequence_number(&self) -> u32 {
        self.wire.sequence_number
    }

    #[inline]
    fn send_with(
        &mut self,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        self.wire.write(self.sink, len, timing, fill)
    }

    fn warn(&mut self, text: &str) {
        self.wire.warnings.post(self.sink, text);
    }
}
