// SPDX-License-Identifier: MPL-2.0

//! Bounds the packets that gather in the jitter buffers when downstream is too slow.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;

use crate::base::lock;

const MAX_BACKLOG: u64 = 32 << 20;
/// What `udpsrc` allocates for a packet, however short.
const LEAST_COST: usize = 1500;

#[derive(Debug, Default)]
struct State {
    /// The bytes of all packets so far. Each has the sum up to itself as its end offset.
    admitted: u64,
    taken: u64,
    is_dropping: bool,
    has_warned: bool,
}

#[derive(Debug)]
pub struct Backlog {
    muxer: gst::Element,
    state: Mutex<State>,
}

impl Backlog {
    pub fn new(muxer: &gst::Element) -> Self {
        Self {
            muxer: muxer.clone(),
            state: Mutex::default(),
        }
    }

    pub fn is_muxer_busy(&self) -> bool {
        let pads = self.muxer.sink_pads();
        pads.iter()
            .filter_map(|pad| pad.downcast_ref::<gst_base::AggregatorPad>())
            .any(|pad| pad.has_buffer())
    }

    /// `None` drops the packet. That goes on until half of the backlog is gone, so that whole groups pass after it.
    pub fn admit(&self, packet: &mut gst::BufferRef) -> Option<()> {
        let mut state = lock(&self.state);
        let limit = if state.is_dropping {
            MAX_BACKLOG / 2
        } else {
            MAX_BACKLOG
        };
        let is_over = state.admitted - state.taken > limit;
        state.is_dropping = is_over && self.is_muxer_busy();
        if !state.is_dropping {
            // With an idle muxer, those packets have been discarded or wait under another limit.
            state.taken = if is_over { state.admitted } else { state.taken };
            state.admitted += packet.size().max(LEAST_COST) as u64;
            packet.set_offset_end(state.admitted);
            return Some(());
        }
        if !std::mem::replace(&mut state.has_warned, true) {
            drop(state);
            let limit = MAX_BACKLOG >> 20;
            gst::element_warning!(
                self.muxer,
                gst::ResourceError::Read,
                ("Downstream is too slow: past the limit of {limit} MiB that wait for it, packets are dropped")
            );
        }
        None
    }

    /// The packet leaves its jitter buffer.
    pub fn take(&self, packet: &gst::BufferRef) {
        let state = &mut *lock(&self.state);
        if (state.taken..=state.admitted).contains(&packet.offset_end()) {
            state.taken = packet.offset_end();
        }
    }
}
