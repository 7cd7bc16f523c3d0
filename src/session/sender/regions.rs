// SPDX-License-Identifier: MPL-2.0

//! Forwards the receivers' region-of-interest requests to the payloaders, and pauses the video of
//! atlases that no receiver has requested.
//!
//! The union of all requests is also sent upstream. In a relay, the upstream `rtpv3csrc` passes
//! that request on to the original sender.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::v3c::{Content, HeaderField};
use rtppro_engine::roi::relay::upstream_request;
use rtppro_engine::roi::selection::{Component, MAX_RECEIVERS, Selection};
use rtppro_engine::roi::{Region, Request};

use super::branch::PayBranch;
use crate::base::roi_properties::RegionProperties;
use crate::base::{lock, log};
use crate::events::{self, Action, RequestEvent};

/// The state for sending region requests upstream, where this sink counts as one receiver with the
/// identifier `id`.
struct UpstreamRequester {
    pad: glib::WeakRef<gst::Pad>,
    id: u32,
    request: Request,
}

impl UpstreamRequester {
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
    /// In a relay, the region table of the original sender. Empty otherwise.
    upstream_table: Vec<Region>,
    selection: Selection,
    unwanted_atlases: BTreeSet<u8>,
    payloaders: Vec<gst::Element>,
    /// The latest pending request of each receiver. Requests are deferred until the payloaders
    /// exist. With `independent-slices` they are also deferred until the next group of frames,
    /// because otherwise the atlas could resume a tile before the video can.
    pending: BTreeMap<Option<u32>, gst::Event>,
    /// Whether requests are applied on arrival instead of being deferred.
    applies_immediately: bool,
}

/// Collects the region-of-interest requests of all receivers and applies them to the sent streams.
#[derive(Default)]
pub struct RegionRequestHandler {
    state: Mutex<State>,
    /// Lock this mutex before `state`. Holding it keeps upstream requests from different threads in
    /// order.
    upstream: Mutex<Option<UpstreamRequester>>,
}

impl RegionRequestHandler {
    pub fn configure(&self, properties: &RegionProperties) {
        let mut state = lock(&self.state);
        // An invalid region table is ignored here, because the payloaders report it.
        if let Ok(table) = properties.table() {
            state.selection.set_table(table, properties.units_per_metre);
            state.unwanted_atlases = state.selection.unwanted_atlases();
        }
        for payloader in &state.payloaders {
            payloader.set_property("regions", &properties.regions);
            payloader.set_property("units-per-metre", properties.units_per_metre);
        }
        drop(state);
        self.send_upstream_request();
    }

    /// Sends an event upstream from the bin's sink pad `pad` to register this sink as a relay.
    pub fn join_upstream(&self, pad: &gst::Pad) {
        let upstream = UpstreamRequester {
            pad: pad.downgrade(),
            id: glib::random_int(),
            request: Request::All,
        };
        upstream.push(events::relay_joined(upstream.id));
        *lock(&self.upstream) = Some(upstream);
    }

    /// Withdraws the region request that this sink has sent upstream.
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
        self.send_upstream_request();
    }

    /// Sends the union of the receivers' requests upstream, if it has changed.
    fn send_upstream_request(&self) {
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
            if let Some(pad) = upstream.pad.upgrade() {
                log::debug!(pad, "The receivers together now want {request:?}");
            }
            upstream.request = request.clone();
            upstream.push_action(Action::Request(request));
        }
    }

    pub fn clear(&self) {
        *lock(&self.state) = State::default();
    }

    fn apply_pending(&self) {
        let pending = std::mem::take(&mut lock(&self.state).pending);
        for event in pending.into_values() {
            self.apply(&event);
        }
    }

    /// Applies all pending requests. Later requests are applied on arrival, without waiting for
    /// [`Self::start_group`].
    pub fn stop_deferring(&self) {
        lock(&self.state).applies_immediately = true;
        self.apply_pending();
    }

    /// Applies the pending requests at the start of a group of frames, and returns the IDs of the
    /// tiles of `atlas` that no receiver wants.
    pub fn start_group(&self, atlas: u8) -> BTreeSet<u16> {
        self.apply_pending();
        let selection = &lock(&self.state).selection;
        Component {
            syntax: Syntax::Atlas,
            atlas,
        }
        .unwanted_ids(selection.table(), &selection.wanted())
    }

    /// Applies or defers the region request in `event`. Returns `false` if `event` is not a region
    /// request.
    pub fn take(&self, event: &gst::Event) -> bool {
        if let (
            Some(request),
            State {
                pending,
                applies_immediately: false,
                ..
            },
        ) = (RequestEvent::of(event), &mut *lock(&self.state))
        {
            if pending.len() < MAX_RECEIVERS || pending.contains_key(&request.receiver) {
                pending.insert(request.receiver, event.clone());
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
            // A rejected request is not reported here, because the payloaders count ignored
            // requests.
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
        self.send_upstream_request();
        true
    }

    /// Installs a probe that drops video frames while no receiver wants their atlas. The video
    /// resumes at the next keyframe.
    fn gate_video(self: &Arc<Self>, branch: &PayBranch) {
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

    pub fn attach(self: &Arc<Self>, branch: &PayBranch) {
        if branch.source.is(Content::Video) {
            return self.gate_video(branch);
        }
        if !branch.source.is(Content::Vps) && !branch.source.is(Content::CommonAtlas) {
            lock(&self.state)
                .payloaders
                .extend(branch.chain.first().cloned());
        }
        if let Some(feedback) = branch
            .chain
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
