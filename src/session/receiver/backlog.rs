// SPDX-License-Identifier: MPL-2.0

//! Limits the amount of data that accumulates in the jitter buffers when downstream is too slow.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;

use crate::base::{lock, log};

const MAX_BACKLOG: u64 = 32 << 20;
/// The minimum number of bytes counted per packet. `udpsrc` allocates this much even for a short
/// packet.
const MIN_PACKET_ALLOCATION: usize = 1500;

#[derive(Debug, Default)]
struct State {
    /// The total size in bytes of all packets admitted so far. Each packet carries the running
    /// total, including its own size, in its `offset_end` field.
    admitted: u64,
    /// The running total up to which packets have left the jitter buffers. The backlog is `admitted
    /// - taken`.
    taken: u64,
    is_dropping: bool,
    has_warned: bool,
}

/// Tracks the bytes queued between the sockets and the depayloaders, and drops incoming packets
/// above [`MAX_BACKLOG`].
#[derive(Debug)]
pub struct BacklogLimiter {
    muxer: gst::Element,
    state: Mutex<State>,
}

impl BacklogLimiter {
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

    /// Adds an incoming packet to the backlog, or returns `None` if the packet must be dropped.
    /// Once the limit is exceeded, dropping continues until the backlog has fallen to half the
    /// limit, so that complete groups of frames can pass afterwards.
    pub fn admit(&self, packet: &mut gst::BufferRef) -> Option<()> {
        let mut state = lock(&self.state);
        let limit = if state.is_dropping {
            MAX_BACKLOG / 2
        } else {
            MAX_BACKLOG
        };
        let is_over = state.admitted - state.taken > limit;
        let is_dropping = is_over && self.is_muxer_busy();
        if std::mem::replace(&mut state.is_dropping, is_dropping) != is_dropping {
            let action = if is_dropping {
                "is too slow, so packets are discarded"
            } else {
                "has caught up"
            };
            log::debug!(self.muxer, "Downstream {action}");
        }
        if !state.is_dropping {
            // If the backlog is over the limit while the muxer is idle, downstream is not the
            // cause. The counted packets were discarded or are held under another limit, so reset
            // the backlog.
            state.taken = if is_over { state.admitted } else { state.taken };
            state.admitted += packet.size().max(MIN_PACKET_ALLOCATION) as u64;
            packet.set_offset_end(state.admitted);
            return Some(());
        }
        if !std::mem::replace(&mut state.has_warned, true) {
            drop(state);
            let limit = MAX_BACKLOG >> 20;
            gst::element_warning!(
                self.muxer,
                gst::ResourceError::Read,
                ("Downstream is too slow: the queued data exceeds the limit of {limit} MiB, so packets are dropped")
            );
        }
        None
    }

    /// Removes a packet that leaves its jitter buffer, and all packets admitted before it, from the
    /// backlog.
    pub fn take(&self, packet: &gst::BufferRef) {
        let state = &mut *lock(&self.state);
        if (state.taken..=state.admitted).contains(&packet.offset_end()) {
            state.taken = packet.offset_end();
        }
    }
}
