// SPDX-License-Identifier: MPL-2.0

//! Hands region requests to every component, and pauses the video of atlases that nobody wants.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::branch::Branch;
use crate::bitstream::nal::Syntax;
use crate::bitstream::v3c::{Content, HeaderField};
use crate::elements::base::lock;
use crate::elements::base::roi_properties::RegionProperties;
use crate::elements::roi::events::{Action, RequestEvent};
use crate::roi::selection::{Component, MAX_RECEIVERS, Selection};

#[derive(Default)]
struct State {
    selection: Selection,
    unwanted_atlases: BTreeSet<u8>,
    payloaders: Vec<gst::Element>,
    /// The requests that wait, by receiver: for the payloaders to exist, and with `independent-slices`
    /// for the next group of frames. Before that the atlas could resume a tile that the video cannot.
    waiting: BTreeMap<Option<u32>, gst::Event>,
    is_prompt: bool,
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

    fn apply_waiting(&self) {
        let waiting = std::mem::take(&mut lock(&self.0).waiting);
        for event in waiting.into_values() {
            self.apply(&event);
        }
    }

    /// From now on no request waits for [`Self::settle`].
    pub fn stop_waiting(&self) {
        lock(&self.0).is_prompt = true;
        self.apply_waiting();
    }

    /// Acts on the requests that wait, and returns the tiles of `atlas` that nobody then wants.
    pub fn settle(&self, atlas: u8) -> BTreeSet<u16> {
        self.apply_waiting();
        let selection = &lock(&self.0).selection;
        Component {
            syntax: Syntax::Atlas,
            atlas,
        }
        .unwanted_ids(selection.table(), &selection.wanted())
    }

    /// Returns whether `event` was a request.
    pub fn take(&self, event: &gst::Event) -> bool {
        if let (
            Some(request),
            State {
                waiting,
                is_prompt: false,
                ..
            },
        ) = (RequestEvent::of(event), &mut *lock(&self.0))
        {
            if waiting.len() < MAX_RECEIVERS || waiting.contains_key(&request.receiver) {
                waiting.insert(request.receiver, event.clone());
            }
            return true;
        }
        self.apply(event)
    }

    fn apply(&self, event: &gst::Event) -> bool {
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
