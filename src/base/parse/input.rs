// SPDX-License-Identifier: MPL-2.0

//! A sink pad probe that preprocesses a parser's input. It reassembles subframes into frames when
//! downstream wants whole frames, and restores the size prefix that a container has stripped.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::BaseParse;
use gst_base::prelude::*;
use rtppro_bitstream::time::Rate;

use super::ParseFormat;
use crate::base::subframes::{FrameAssembler, has_subframe_alignment, peer_prefers_subframes};
use crate::base::{Latency, Warnings, lock, rate_of};

#[derive(Default)]
struct State {
    assembler: Option<FrameAssembler>,
    lacks_size_prefix: bool,
    warnings: Warnings,
    latency: Latency,
}

impl State {
    fn event<F: ParseFormat>(&mut self, element: &BaseParse, event: &gst::Event) {
        match event.view() {
            gst::EventView::Caps(caps) => {
                let Some(fields) = caps.caps().structure(0) else {
                    return;
                };
                let assembles =
                    has_subframe_alignment(fields) && !peer_prefers_subframes(element.src_pad());
                self.assembler = assembles.then(|| self.assembler.take().unwrap_or_default());
                self.lacks_size_prefix = F::lacks_size_prefix(fields);
                let rate = fields
                    .get("framerate")
                    .ok()
                    .and_then(rate_of)
                    .unwrap_or(Rate::FALLBACK);
                self.latency
                    .set(element, if assembles { rate.time_of(1) } else { 0 });
            }
            gst::EventView::FlushStop(_) | gst::EventView::StreamStart(_) => {
                if let Some(assembler) = &mut self.assembler {
                    *assembler = FrameAssembler::default();
                }
            }
            _ => {}
        }
    }

    /// Preprocesses `buffer` in place. Returns `false` if the buffer was consumed as a subframe and
    /// there is no complete frame to parse yet.
    fn buffer(&mut self, element: &BaseParse, buffer: &mut gst::Buffer) -> bool {
        if self.lacks_size_prefix {
            let size = gst::Memory::from_slice((buffer.size() as u32).to_be_bytes());
            buffer.make_mut().prepend_memory(size);
        }
        let Some(assembler) = &mut self.assembler else {
            return true;
        };
        let frame = assembler.push(buffer);
        if std::mem::take(&mut assembler.has_dropped) {
            self.warnings.post(
                element,
                "A frame was dropped: its last part is missing, or it is too large",
            );
        }
        frame.map(|frame| *buffer = frame).is_some()
    }
}

pub fn attach<F: ParseFormat>(element: &BaseParse) {
    let state = State::default();
    state.latency.report_on(element.src_pad());
    let state = Mutex::new(state);
    let kinds = gst::PadProbeType::PUSH
        | gst::PadProbeType::BUFFER
        | gst::PadProbeType::EVENT_DOWNSTREAM
        | gst::PadProbeType::EVENT_FLUSH;
    element.sink_pad().add_probe(kinds, move |pad, info| {
        let Some(element) = pad.parent().and_downcast::<BaseParse>() else {
            return gst::PadProbeReturn::Ok;
        };
        if let Some(event) = info.event().filter(|event| event.is_serialized()) {
            lock(&state).event::<F>(&element, event);
        }
        if info
            .buffer_mut()
            .is_none_or(|buffer| lock(&state).buffer(&element, buffer))
        {
            gst::PadProbeReturn::Ok
        } else {
            gst::PadProbeReturn::Handled
        }
    });
}
