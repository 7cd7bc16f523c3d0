// SPDX-License-Identifier: MPL-2.0

//! What has been received of each stream.

use std::sync::{Arc, Mutex};

use crate::base::lock;
use crate::session::stock::statistics;

/// A larger jump in the sequence numbers is no loss (RFC 3550, appendix A.1).
const MAX_DROPOUT: u16 = 3000;

#[derive(Debug, Default)]
struct Counts {
    mid: Option<String>,
    packets: u64,
    bytes: u64,
    lost: u64,
    retransmitted: u64,
    discarded: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Stats(Arc<Mutex<Vec<Counts>>>);

impl Stats {
    pub fn start(&self, mids: impl Iterator<Item = Option<String>>) {
        *lock(&self.0) = mids
            .map(|mid| Counts {
                mid,
                ..Counts::default()
            })
            .collect();
    }

    /// A packet leaves the jitter buffer. `step` is its number less that of its source's last.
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

    /// A packet is a duplicate, is too late, or has a corrupted header.
    pub fn discard(&self, stream: usize) {
        if let Some(counts) = lock(&self.0).get_mut(stream) {
            counts.discarded += 1;
        }
    }

    /// `frames` are the muxer's statistics.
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
