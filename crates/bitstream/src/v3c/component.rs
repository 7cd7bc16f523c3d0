// SPDX-License-Identifier: MPL-2.0

//! Assigns an output order index to each access unit of a V3C component. The timestamps are derived
//! from these indices.

use std::collections::{BTreeSet, VecDeque};

use super::frames::Frame;
use crate::nal::{OrderCount, OrderCounter};
use crate::video::PictureOrder;

/// Maximum number of queued pictures. Beyond this, all queued pictures are given an output index
/// without waiting for further reordering.
const MAX_QUEUED_PICTURES: usize = 64;

/// An access unit with its position in output order.
#[derive(Debug)]
pub struct IndexedAccessUnit {
    pub data: Vec<u8>,
    pub random_access: bool,
    /// Position in output order, counted from the start of the group of frames. Determines the PTS.
    pub index: u64,
    /// The lowest output index among this access unit and all that follow it in decoding order.
    /// Determines the DTS.
    pub decode_index: u64,
}

/// Derives the output indices of atlas, basemesh or displacement frames from their frame order
/// counts. A gap in the order counts leaves a gap in the indices.
#[derive(Debug, Default)]
pub struct FrameIndexer {
    counter: OrderCounter,
    /// An output index and the order count that maps to it. Other frames are indexed relative to
    /// this pair.
    anchor: Option<(u64, i64)>,
    /// One more than the highest output index assigned so far.
    pub end: u64,
}

impl FrameIndexer {
    /// Assigns output indices to `frames`, which are in decoding order.
    ///
    /// For MIV, `starts` holds the frame indices of the video's random access points. An MIV atlas
    /// may skip frames, so its own random access points can only be positioned by aligning them
    /// with those of the video.
    pub fn assign_indices(
        &mut self,
        frames: Vec<Frame<Option<OrderCount>>>,
        starts: Option<&BTreeSet<u64>>,
    ) -> Vec<IndexedAccessUnit> {
        let counts: Vec<_> = frames
            .iter()
            .map(|frame| Some(self.counter.next(frame.order?)))
            .collect();
        let mut indices = Vec::with_capacity(frames.len());
        for (at, frame) in frames.iter().enumerate() {
            // Only some encoders reset the order count at a random access point, so choose a new
            // anchor at each one.
            if frame.random_access || self.anchor.is_none() {
                let dependent = frames[at + 1..].iter().take_while(|f| !f.random_access);
                let lowest = counts[at..=at + dependent.count()].iter().flatten().min();
                let start = starts.and_then(|starts| starts.range(self.end..).next());
                self.anchor = Some((*start.unwrap_or(&self.end), *lowest.unwrap_or(&0)));
            }
            let (anchor, anchor_count) = self.anchor.unwrap_or_default();
            let index = match counts[at] {
                Some(count) => anchor.saturating_add_signed(count - anchor_count),
                None => self.end.max(anchor),
            };
            self.end = self.end.max(index + 1);
            indices.push(index);
        }

        let mut decode_index = u64::MAX;
        let indexed = frames.into_iter().zip(indices).rev().map(|(frame, index)| {
            decode_index = decode_index.min(index);
            IndexedAccessUnit {
                data: frame.data,
                random_access: frame.random_access,
                index,
                decode_index,
            }
        });
        let mut indexed: Vec<_> = indexed.collect();
        indexed.reverse();
        indexed
    }
}

/// A video picture in the reorder queue.
#[derive(Debug)]
struct QueuedPicture {
    frame: Frame<PictureOrder>,
    /// The picture order count.
    count: i64,
    /// The output index, once it has been assigned.
    index: Option<u64>,
}

/// Assigns consecutive output indices to video pictures, in the order in which a decoder would
/// output them. Picture order counts cannot be used as indices, because they may advance by any
/// step.
#[derive(Debug, Default)]
pub struct PictureIndexer {
    counter: OrderCounter,
    queue: VecDeque<QueuedPicture>,
    /// One more than the highest output index assigned so far.
    pub end: u64,
}

impl PictureIndexer {
    /// Returns the number of pictures pushed so far.
    pub fn count(&self) -> u64 {
        self.end + self.queue.iter().filter(|p| p.index.is_none()).count() as u64
    }

    /// Queues the next picture in decoding order, and appends the pictures that are now ready to
    /// `out`.
    pub fn push(&mut self, frame: Frame<PictureOrder>, out: &mut Vec<IndexedAccessUnit>) {
        let order = frame.order;
        if order.restarts || order.count.is_none() {
            self.release(0, out);
        }
        self.queue.push_back(QueuedPicture {
            frame,
            count: order.count.map_or(0, |count| self.counter.next(count)),
            index: None,
        });
        let is_full = self.queue.len() > MAX_QUEUED_PICTURES;
        self.release(if is_full { 0 } else { order.reorder }, out);
    }

    /// Assigns output indices in order of picture order count, until at most `keep` pictures lack
    /// one. Then moves pictures to `out` in decoding order, stopping at the first one without an
    /// index.
    pub fn release(&mut self, keep: usize, out: &mut Vec<IndexedAccessUnit>) {
        let mut unindexed: Vec<_> = self
            .queue
            .iter_mut()
            .filter(|p| p.index.is_none())
            .collect();
        unindexed.sort_by_key(|picture| picture.count);
        let output_count = unindexed.len().saturating_sub(keep);
        for picture in &mut unindexed[..output_count] {
            picture.index = Some(self.end);
            self.end += 1;
        }

        while let Some(index) = self.queue.front().and_then(|picture| picture.index) {
            let lowest = self.queue.iter().filter_map(|picture| picture.index).min();
            out.extend(self.queue.pop_front().map(|picture| IndexedAccessUnit {
                data: picture.frame.data,
                random_access: picture.frame.random_access,
                index,
                decode_index: lowest.unwrap_or(index),
            }));
        }
    }
}
