// SPDX-License-Identifier: MPL-2.0

//! Implements `PacketSink`, the interface through which a packetizer outputs packets and sets caps.

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPHeaderExtension};
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_engine::{CLOCK_RATE, PacketSink, Payload, SendError, Timing};

use super::extensions::HeaderExtensions;
use super::negotiation::Negotiation;
use super::packets::PacketWriter;
use super::{Description, FeedbackControl, PayFormat, Settings};
use crate::base::NegotiationError;
use crate::base::{ChangeTracked, Warnings};

/// The `PacketSink` of a payloader element. It borrows the element's state for the duration of one
/// call into the packetizer.
pub struct PayloaderPacketSink<'a, F: PayFormat> {
    pub control: &'a F::FeedbackControl,
    pub extensions: &'a ChangeTracked<Vec<RTPHeaderExtension>>,
    pub element: &'a RTPBasePayload,
    pub negotiation: &'a mut Negotiation<F>,
    pub settings: &'a Settings<F>,
    pub packets: &'a mut PacketWriter,
    pub first_sequence_number: &'a mut Option<u32>,
    pub warnings: &'a mut Warnings,
    /// The input buffer. It is taken once the header overhead of its packets has been computed.
    pub frame: Option<&'a gst::Buffer>,
    /// The flow error to return if the packetizer stops with `SendError::Stopped`.
    pub flow: gst::FlowError,
}

/// Posts a negotiation error and returns `NotNegotiated`. If the source pad is flushing, this
/// returns `Flushing` and posts nothing.
pub fn not_negotiated(element: &RTPBasePayload, cause: &NegotiationError) -> gst::FlowError {
    if element
        .src_pad()
        .pad_flags()
        .contains(gst::PadFlags::FLUSHING)
    {
        return gst::FlowError::Flushing;
    }
    gst::element_error!(
        element,
        gst::CoreError::Negotiation,
        ("Cannot negotiate: {cause}")
    );
    gst::FlowError::NotNegotiated
}

impl<F: PayFormat> PayloaderPacketSink<'_, F> {
    fn stop(&mut self, flow: gst::FlowError) -> SendError {
        self.flow = flow;
        SendError::Stopped
    }

    fn set_sizes(&mut self, frame: &gst::Buffer) {
        let extensions = self.packets.extensions.get_or_insert_with(|| {
            let caps = self.element.src_pad().current_caps();
            caps.as_ref()
                .and_then(|caps| caps.structure(0))
                .map_or_else(HeaderExtensions::default, |fields| {
                    self.first_sequence_number
                        .get_or_insert_with(|| fields.get("seqnum-offset").unwrap_or(0));
                    HeaderExtensions::new(
                        fields,
                        &[self.control.extensions(), self.extensions.get()].concat(),
                    )
                })
        });
        let extensions = extensions.reserved_size(frame);
        let has_sources = extensions > 0 || self.element.is_source_info_enabled();
        let sources = if has_sources {
            self.element.source_count(frame) as usize
        } else {
            0
        };
        self.packets
            .set_sizes(self.element.mtu() as usize, extensions + 4 * sources);
    }
}

impl<F: PayFormat> PacketSink<Description<F>> for PayloaderPacketSink<'_, F> {
    fn announce(&mut self, description: Description<F>) -> Result<(), SendError> {
        if !self.negotiation.is_done()
            || self.negotiation.description.as_ref() != Some(&description)
        {
            self.negotiation.description = Some(description);
            self.packets.extensions = None;
            self.packets
                .push(self.element)
                .map_err(|flow| self.stop(flow))?;
            let applied = self.negotiation.apply(self.element, self.settings);
            applied.map_err(|cause| self.stop(not_negotiated(self.element, &cause)))?;
        }
        if let Some(frame) = self.frame.take() {
            self.control
                .announce(self.element, self.negotiation.description.as_ref());
            self.set_sizes(frame);
        }
        Ok(())
    }

    #[inline]
    fn max_payload(&self) -> usize {
        self.packets.max_payload()
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        let event = self
            .element
            .sink_pad()
            .sticky_event::<gst::event::Segment>(0);
        let segment = event
            .and_then(|event| event.segment().downcast_ref::<gst::ClockTime>().cloned())
            .unwrap_or_default();
        let scaled = self.element.is_scale_rtptime();
        Box::new(move |time| {
            let time = gst::ClockTime::from_nseconds(time);
            let on_clock = if scaled {
                segment.to_running_time(time)
            } else {
                segment.to_stream_time(time)
            };
            Rate::per_second(CLOCK_RATE).count_in(on_clock.unwrap_or(time).nseconds())
        })
    }

    fn overhead(&self) -> usize {
        self.packets.overhead()
    }

    #[inline]
    fn sequence_number(&self) -> u32 {
        self.first_sequence_number
            .unwrap_or(0)
            .wrapping_add(self.packets.count as u32)
    }

    #[inline]
    fn send_with(
        &mut self,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        self.packets
            .send(self.element, len, timing, fill)
            .map_err(|flow| self.stop(flow))
    }

    fn warn(&mut self, text: &str) {
        self.warnings.post(self.element, text);
    }
}
