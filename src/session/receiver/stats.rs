// SPDX-License-Identifier: MPL-2.0

//! Per-stream packet statistics of `rtpv3csrc`.

use std::sync::{Arc, Mutex};

use crate::base::lock;
use crate::session::stock::statistics;

/// A sequence number jump of this size or more is not counted as packet loss (RFC 3550, appendix
/// A.1).
const MAX_DROPOUT: u16 = 3000;

#[derive(Debug, Default)]
struct StreamCounters {
    mid: Option<String>,
    packets: u64,
    bytes: u64,
    lost: u64,
    retransmitted: u64,
    discarded: u64,
}

/// A shared handle to the counters of all received streams.
#[derive(Debug, Clone, Default)]
pub struct ReceiverStats(Arc<Mutex<Vec<StreamCounters>>>);

impl ReceiverStats {
    pub fn start(&self, mids: impl Iterator<Item = Option<String>>) {
        *lock(&self.0) = mids
            .map(|mid| StreamCounters {
                mid,
                ..StreamCounters::default()
            })
            .collect();
    }

    /// Counts a packet that leaves the jitter buffer. `step` is the difference between its sequence
    /// number and that of the previous packet from the same source, so a step above 1 means loss.
    pub fn packet(&self, stream: usize, len: usize, step: Option<u16>) {
        if let Some(counts) = lock(&self.0).get_mut(stream) {
            counts.packets += 1;
            counts.bytes += len as u64;
            counts.lost += step
                .filter(|step| (1..MAX_DROPOUT).contains(step))
                .map_or(0, |step| u64::from(step) - 1);
        }
    }

    pub fn retransmission(&self, stream: usize) {
        if let Some(counts) = lock(&self.0).get_mut(stream) {
            counts.retransmitted += 1;
        }
    }

    /// Counts a packet that was discarded because it is a duplicate, arrived too late, or has a
    /// corrupted header.
    pub fn discard(&self, stream: usize) {
        if let Some(counts) = lock(&self.0).get_mut(stream) {
            counts.discarded += 1;
        }
    }

    /// Builds the value of the `stats` property from the packet counters and the muxer's
    /// statistics, which are passed in `frames`.
    pub fn structure(&self, frames: &gst::StructureRef) -> gst::Structure {
        let names = [
            "packets",
            "bytes",
            "packets-lost",
            "packets-retransmitted",
            "packets-discarded",
        ];
        let mut all = statistics(
            names,
            lock(&self.0).iter().map(|counts| {
                let numbers = [
                    counts.packets,
                    counts.bytes,
                    counts.lost,
                    counts.retransmitted,
                    counts.discarded,
                ];
                (counts.mid.clone(), numbers)
            }),
        );
        for (name, value) in frames {
            all.set_value(name, value.clone());
        }
        all
    }
}
