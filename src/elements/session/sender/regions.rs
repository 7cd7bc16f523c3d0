// SPDX-License-Identifier: MPL-2.0

//! Hands region requests to every component, and pauses the video of atlases that nobody wants.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::branch::Branch;
use crate::bitstream::v3c::{Content, HeaderField};
use crate::elements::base::lock;
use crate::elements::base::roi_properties::RegionProperties;
use crate::elements::roi::events::{Action, RequestEvent};
use crate::roi::selection::Selection;

#[derive(Default)]
struct State {
    selection: Selection,
    unwanted_atlases: BTreeSet<u8>,
    payloaders: Vec<gst::Element>,
}

#[derive(Default)]
pub struct Regions(Mutex<State>);

impl Regions {
    pub fn configure(&self, properties: &RegionProperties) {
        let mut state = lock(&self.0);
        // The payloaders report a bad table.
        if let Ok(table) = properties.table() {
            state.selection.set_table(table, properties.units_per_metre);
            state.unwanted_atlases = state.selection.unwanted_atlases();
        }
        for payloader in &state.payloaders {
            payloader.set_property("regions", &properties.regions);
            payloader.set_property("units-per-metre", properties.units_per_metre);
        }
    }

    pub fn clear(&self) {
        *lock(&self.0) = State::default();
    }

    /// Returns whether `event` was a request.
    pub fn take(&self, event: &gst::Event) -> bool {
        let Some(RequestEvent { receiver, action }) = RequestEvent::of(event) else {
            return false;
        };
        let mut state = lock(&self.0);
        match action {
            // The payloaders count what is ignored.
            Action::Request(request) => state
                .selection
                .request(receiver, request)
                .unwrap_or_default(),
            Action::Withdraw => state.selection.forget(receiver),
            Action::Invalid => {}
        }
        state.unwanted_atlases = state.selection.unwanted_atlases();
        let pads: Vec<_> = state
            .payloaders
            .iter()
            .filter_map(|payloader| payloader.static_pad("src"))
            .collect();
        drop(state);
        for pad in pads {
            pad.send_event(event.clone());
        }
        true
    }

    fn gate_video(self: &Arc<Self>, branch: &Branch) {
        let (this, atlas) = (
            Arc::clone(self),
            branch.source.header.get(HeaderField::AtlasId).unwrap_or(0),
        );
        let paused = Mutex::new(false);
        branch
            .source
            .pad
            .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let is_delta = info
                    .buffer()
                    .is_some_and(|buffer| buffer.flags().contains(gst::BufferFlags::DELTA_UNIT));
                let mut paused = lock(&paused);
                *paused = lock(&this.0).unwanted_atlases.contains(&atlas) || (*paused && is_delta);
                if *paused {
                    gst::PadProbeReturn::Drop
                } else {
                    gst::PadProbeReturn::Ok
                }
            });
    }

    pub fn attach(self: &Arc<Self>, branch: &Branch) {
        if branch.source.is(Content::Video) {
            return self.gate_video(branch);
        }
        if !branch.source.is(Content::Vps) && !branch.source.is(Content::CommonAtlas) {
            lock(&self.0).payloaders.extend(branch.row.first().cloned());
        }
        if let Some(feedback) = branch
            .row
            .get(1)
            .and_then(|feedback| feedback.static_pad("sink"))
        {
            let this = Arc::clone(self);
            feedback.add_probe(gst::PadProbeType::EVENT_UPSTREAM, move |_, info| {
                if info.event().is_some_and(|event| this.take(event)) {
                    gst::PadProbeReturn::Handled
                } else {
                    gst::PadProbeReturn::Ok
                }
            });
        }
    }
}
