// SPDX-License-Identifier: MPL-2.0

//! The element: which buffer to take next, and how long to wait for a stream.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;

use super::pad::MuxPad;
use crate::bitstream::time::{MILLISECOND, Nanos};
use crate::bitstream::v3c::{Content, Muxer};
use crate::elements::base::v3c_caps as caps;
use crate::elements::base::{Metadata, Warnings, element_class, lock, pad_template};

/// In a live pipeline, buffers are taken this often even if some pad has none.
const POLL_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(20);
/// There a stream may lag the others by this and the latency before it is passed over.
const MAX_LAG: Nanos = 200 * MILLISECOND;

#[derive(Default)]
struct State {
    muxer: Muxer,
    warnings: Warnings,
}

#[derive(Default)]
pub struct Imp {
    state: Mutex<State>,
    /// The aggregator holds its own locks while it asks for the next time, so that cannot ask for it.
    latency: Mutex<gst::ClockTime>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cMux";
    type Type = super::V3cMux;
    type ParentType = gst_base::Aggregator;
    type Interfaces = (gst::ChildProxy,);
}

fn templates() -> Vec<gst::PadTemplate> {
    let inputs: gst::Caps = Content::ALL
        .into_iter()
        .filter(|&content| content != Content::CommonAtlas)
        .map(caps::of_content)
        .collect();
    let sink = gst::PadTemplate::with_gtype(
        "sink_%u",
        gst::PadDirection::Sink,
        gst::PadPresence::Request,
        &inputs,
        MuxPad::static_type(),
    );
    vec![
        sink.expect("the template's name suits its presence"),
        pad_template("src", gst::PadPresence::Always, &caps::sample_stream()),
    ]
}

impl Imp {
    fn pads(&self) -> Vec<MuxPad> {
        self.obj()
            .sink_pads()
            .into_iter()
            .filter_map(|pad| pad.downcast().ok())
            .collect()
    }

    /// Takes the earliest buffer that is waiting, and returns whether there was one.
    fn take_next(&self, pads: &[MuxPad], state: &mut State) -> Result<bool, gst::FlowError> {
        let waiting = pads
            .iter()
            .enumerate()
            .filter_map(|(index, pad)| Some((pad.time_of(&pad.peek_buffer()?), index)));
        let Some((source, buffer)) = waiting
            .min()
            .and_then(|(_, index)| Some((index, pads[index].pop_buffer()?)))
        else {
            return Ok(false);
        };
        match pads[source].feed(&buffer, source, &mut state.muxer) {
            Ok(true) => {}
            Ok(false) => state.warnings.post(
                &*self.obj(),
                "A frame was dropped: its NAL unit lengths do not add up",
            ),
            Err(cause) => {
                gst::element_imp_error!(
                    self,
                    gst::StreamError::Mux,
                    (
                        "Cannot write the stream of {}: {cause}",
                        pads[source].name()
                    )
                );
                return Err(gst::FlowError::NotNegotiated);
            }
        }
        Ok(true)
    }

    fn check_end(&self, state: &mut State) -> Result<(), gst::FlowError> {
        match (state.muxer.has_started(), state.muxer.dropped_frames) {
            (_, 0) => {}
            (true, count) => state.warnings.post(&*self.obj(), &format!("{count} frames were dropped: they came before the first whole group, or after their own")),
            (false, _) => {
                let cause = "no group of frames began with a V3C parameter set and a random access point in every component";
                gst::element_imp_error!(self, gst::StreamError::Mux, ("Nothing could be written: {cause}"));
                return Err(gst::FlowError::Error);
            }
        }
        Err(gst::FlowError::Eos)
    }
}

impl AggregatorImpl for Imp {
    fn aggregate(&self, timeout: bool) -> Result<gst::FlowSuccess, gst::FlowError> {
        let (element, pads) = (self.obj(), self.pads());
        let latency = element.latency();
        *lock(&self.latency) = latency.unwrap_or_default();
        let state = &mut *lock(&self.state);
        // Without a timeout every pad has a buffer, but only until one is taken.
        while self.take_next(&pads, state)? && timeout {}

        let slowest = pads
            .iter()
            .filter(|pad| !pad.is_eos())
            .map(|pad| pad.progress().unwrap_or(0))
            .min();
        let lead = pads.iter().filter_map(MuxPad::progress).max().unwrap_or(0);
        let overdue = latency.map_or(0, |latency| {
            lead.saturating_sub(latency.nseconds() + MAX_LAG)
        });
        match slowest {
            Some(slowest) => state.muxer.write_until(slowest.max(overdue)),
            None => state.muxer.finish(),
        }
        for (time, data) in state.muxer.output.drain(..) {
            let mut buffer = gst::Buffer::from_mut_slice(data);
            buffer
                .make_mut()
                .set_pts(gst::ClockTime::from_nseconds(time));
            element.finish_buffer(buffer)?;
        }
        slowest
            .map_or_else(|| self.check_end(state), |_| Ok(()))
            .map(|()| gst::FlowSuccess::Ok)
    }

    fn next_time(&self) -> Option<gst::ClockTime> {
        Some(
            (self.obj().current_running_time()? + POLL_INTERVAL)
                .saturating_sub(*lock(&self.latency)),
        )
    }

    fn sink_event(&self, pad: &gst_base::AggregatorPad, event: gst::Event) -> bool {
        if let (gst::EventView::Caps(event), Some(pad)) =
            (event.view(), pad.downcast_ref::<MuxPad>())
        {
            pad.set_caps(event.caps_owned());
        }
        self.parent_sink_event(pad, event)
    }

    fn negotiate(&self) -> bool {
        self.obj().set_src_caps(&caps::sample_stream());
        true
    }

    fn flush(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        *lock(&self.state) = State::default();
        for pad in self.pads() {
            pad.reset();
            pad.current_caps()
                .into_iter()
                .for_each(|caps| pad.set_caps(caps));
        }
        self.parent_flush()
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.state) = State::default();
        self.pads().iter().for_each(MuxPad::reset);
        self.parent_stop()
    }
}

impl ObjectImpl for Imp {}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    element_class!(
        Metadata {
            long_name: "V3C muxer",
            description: "Writes V3C or V-DMC components as a sample stream"
        },
        "Codec/Muxer",
        templates()
    );

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        caps: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let pad = self.parent_request_new_pad(template, name, caps)?;
        self.obj().child_added(&pad, &pad.name());
        Some(pad)
    }

    fn release_pad(&self, pad: &gst::Pad) {
        self.obj().child_removed(pad, &pad.name());
        self.parent_release_pad(pad);
    }
}

impl ChildProxyImpl for Imp {
    fn child_by_name(&self, name: &str) -> Option<glib::Object> {
        self.obj().static_pad(name).map(Cast::upcast)
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        self.pads()
            .into_iter()
            .nth(index as usize)
            .map(Cast::upcast)
    }

    fn children_count(&self) -> u32 {
        self.obj().num_sink_pads().into()
    }
}
