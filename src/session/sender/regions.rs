// SPDX-License-Identifier: MPL-2.0

//! Hands region requests to every component, and pauses the video of atlases that nobody wants.
//! The union of the requests also goes upstream, where `rtpv3csrc` asks its own sender for it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::v3c::{Content, HeaderField};
use rtppro_engine::roi::relay::upstream_request;
use rtppro_engine::roi::selection::{Component, MAX_RECEIVERS, Selection};
use rtppro_engine::roi::{Region, Request};

use super::branch::Branch;
use crate::base::roi_properties::RegionProperties;
use crate::base::{CAT, lock};
use crate::events::{self, Action, RequestEvent};

/// The element upstream, for which this sink is one receiver.
struct Upstream {
    pad: glib::WeakRef<gst::Pad>,
    id: u32,
    request: Request,
}

impl Upstream {
    fn push(&self, event: gst::Event) {
        if let Some(pad) = self.pad.upgrade() {
            pad.push_event(event);
        }
    }

    fn push_action(&self, action: Action) {
        let receiver = Some(self.id);
        self.push(RequestEvent { receiver, action }.event());
    }
}

#[derive(Default)]
struct State {
    /// In a relay, the regions of the sender that the stream comes from.
    upstream_table: Vec<Region>,
    selection: Selection,
    unwanted_atlases: BTreeSet<u8>,
    payloaders: Vec<gst::Element>,
    /// The requests that wait, by receiver: for the payloaders to exist, and with `independent-slices`
    /// for the next group of frames. Before that the atlas could resume a tile that the video cannot.
    waiting: BTreeMap<Option<u32>, gst::Event>,
    is_prompt: bool,
}

#[derive(Default)]
pub struct Regions {
    state: Mutex<State>,
    /// It is locked before the state, and keeps the requests of two threads in order.
    upstream: Mutex<Option<Upstream>>,
}

impl Regions {
    pub fn configure(&self, properties: &RegionProperties) {
        let mut state = lock(&self.state);
        // The payloaders report a bad table.
        if let Ok(table) = properties.table() {
            state.selection.set_table(table, properties.units_per_metre);
            state.unwanted_atlases = state.selection.unwanted_atlases();
        }
        for payloader in &state.payloaders {
            payloader.set_property("regions", &properties.regions);
            payloader.set_property("units-per-metre", properties.units_per_metre);
        }
        drop(state);
        self.ask_upstream();
    }

    /// Announces this sink to whatever is upstream of its `pad`.
    pub fn join_upstream(&self, pad: &gst::Pad) {
        let upstream = Upstream {
            pad: pad.downgrade(),
            id: glib::random_int(),
            request: Request::All,
        };
        upstream.push(events::relay_joined(upstream.id));
        *lock(&self.upstream) = Some(upstream);
    }

    /// Withdraws the request of this sink.
    pub fn leave_upstream(&self) {
        let upstream = lock(&self.upstream).take();
        if let Some(upstream) = upstream {
            upstream.push_action(Action::Withdraw);
        }
    }

    pub fn upstream_table(&self) -> Vec<Region> {
        lock(&self.state).upstream_table.clone()
    }

    pub fn set_upstream_table(&self, table: Vec<Region>) {
        lock(&self.state).upstream_table = table;
        self.ask_upstream();
    }

    /// Sends the union of the receivers' requests upstream, if it has changed.
    fn ask_upstream(&self) {
        let Some(upstream) = &mut *lock(&self.upstream) else {
            return;
        };
        let state = lock(&self.state);
        let selection = &state.selection;
        let request = upstream_request(
            selection.table(),
            &selection.wanted(),
            &state.upstream_table,
        );
        drop(state);
        if request != upstream.request {
            gst::debug!(CAT, "The receivers together now want {request:?}");
            upstream.request = request.clone();
            upstream.push_action(Action::Request(request));
        }
    }

    pub fn clear(&self) {
        *lock(&self.state) = State::default();
    }

    fn apply_waiting(&self) {
        let waiting = std::mem::take(&mut lock(&self.state).waiting);
        for event in waiting.into_values() {
            self.apply(&event);
        }
    }

    /// From now on no request waits for [`Self::settle`].
    pub fn stop_waiting(&self) {
        lock(&self.state).is_prompt = true;
        self.apply_waiting();
    }

    /// Acts on the requests that wait, and returns the tiles of `atlas` that nobody then wants.
    pub fn settle(&self, atlas: u8) -> BTreeSet<u16> {
        self.apply_waiting();
        let selection = &lock(&self.state).selection;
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
        ) = (RequestEvent::of(event), &mut *lock(&self.state))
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
        let mut state = lock(&self.state);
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
        self.ask_upstream();
        true
    }

    fn gate_video(self: &Arc<Self>, branch: &Branch) {
        let this = Arc::clone(self);
        let atlas = branch.source.header.get(HeaderField::AtlasId).unwrap_or(0);
        let paused = Mutex::new(false);
        branch
            .source
            .pad
            .add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                let is_delta = info
                    .buffer()
                    .is_some_and(|buffer| buffer.flags().contains(gst::BufferFlags::DELTA_UNIT));
                let mut paused = lock(&paused);
                *paused =
                    lock(&this.state).unwanted_atlases.contains(&atlas) || (*paused && is_delta);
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
            lock(&self.state)
                .payloaders
                .extend(branch.row.first().cloned());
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
