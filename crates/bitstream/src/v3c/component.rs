// SPDX-License-Identifier: MPL-2.0

//! Numbers the access units of one component in output order.

use std::collections::{BTreeSet, VecDeque};

use super::frames::Frame;
use crate::nal::{OrderCount, OrderCounter};
use crate::video::Order;

/// A picture that has not been output after this many later ones is output by force.
const MAX_WAITING: usize = 64;

/// An access unit whose place in its group of frames is known.
#[derive(Debug)]
pub struct Numbered {
    pub data: Vec<u8>,
    pub random_access: bool,
    pub index: u64,
    /// The lowest index from this access unit on, which is when it must be decoded.
    pub decode_index: u64,
}

/// Numbers atlas, basemesh and displacement frames by their order counts, which may leave gaps.
#[derive(Debug, Default)]
pub struct FrameNumbers {
    counter: OrderCounter,
    /// An index, and the order count that it stands for.
    anchor: Option<(u64, i64)>,
    /// The index after the highest so far.
    pub end: u64,
}

impl FrameNumbers {
    /// `starts`, for MIV, has the frames at which the video has random access points. An MIV
    /// atlas may skip frames, and only those points tell where its own belong.
    pub fn number(
        &mut self,
        frames: Vec<Frame<Option<OrderCount>>>,
        starts: Option<&BTreeSet<u64>>,
    ) -> Vec<Numbered> {
        let counts: Vec<_> = frames
            .iter()
            .map(|frame| Some(self.counter.next(frame.order?)))
            .collect();
        let mut indices = Vec::with_capacity(frames.len());
        for (at, frame) in frames.iter().enumerate() {
            // Some encoders restart the count at a random access point and some do not.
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
        let numbered = frames.into_iter().zip(indices).rev().map(|(frame, index)| {
            decode_index = decode_index.min(index);
            Numbered {
                data: frame.data,
                random_access: frame.random_access,
                index,
                decode_index,
            }
        });
        let mut numbered: Vec<_> = numbered.collect();
        numbered.reverse();
        numbered
    }
}

#[derive(Debug)]
struct Waiting {
    frame: Frame<Order>,
    count: i64,
    index: Option<u64>,
}

/// Numbers pictures as a decoder would output them. Their order counts may have any step.
#[derive(Debug, Default)]
pub struct PictureNumbers {
    counter: OrderCounter,
    queue: VecDeque<Waiting>,
    /// The index after the highest so far.
    pub end: u64,
}

impl PictureNumbers {
    /// How many pictures have been pushed.
    pub fn count(&self) -> u64 {
        self.end + self.queue.iter().filter(|p| p.index.is_none()).count() as u64
    }

    pub fn push(&mut self, frame: Frame<Order>, out: &mut Vec<Numbered>) {
        let order = frame.order;
        if order.restarts || order.count.is_none() {
            self.release(0, out);
        }
        self.queue.push_back(Waiting {
            frame,
            count: order.count.map_or(0, |count| self.counter.next(count)),
            index: None,
        });
        let overdue = self.queue.len() > MAX_WAITING;
        self.release(if overdue { 0 } else { order.reorder }, out);
    }

    /// Numbers all but `keep` pictures, and gives those that no unnumbered one precedes.
    pub fn release(&mut self, keep: usize, out: &mut Vec<Numbered>) {
        let mut open: Vec<_> = self
            .queue
            .iter_mut()
            .filter(|p| p.index.is_none())
            .collect();
        open.sort_by_key(|picture| picture.count);
        let due = open.len().saturating_sub(keep);
        for picture in &mut open[..due] {
            picture.index = Some(self.end);
            self.end += 1;
        }

        while let Some(index) = self.queue.front().and_then(|picture| picture.index) {
            let lowest = self.queue.iter().filter_map(|picture| picture.index).min();
            out.extend(self.queue.pop_front().map(|picture| Numbered {
                data: picture.frame.data,
                random_access: picture.frame.random_access,
                index,
                decode_index: lowest.unwrap_or(index),
            }));
        }
    }
}
