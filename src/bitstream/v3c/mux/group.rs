// SPDX-License-Identifier: MPL-2.0

//! All components' frames between two boundaries: whether they decode, and how far.

use super::part::{Cut, Part, Sequel};
use crate::bitstream::time::{Nanos, SAME_TIME};

#[derive(Debug)]
pub struct Group<'a> {
    pub parts: Vec<Part<'a>>,
    pub start: Nanos,
    /// The frames that any component has data for.
    pub frames: usize,
}

/// The atlas's frames, if an encoder has padded the videos beyond them. Pictures that every video
/// has in equal number are no sign of that: the atlas may have lost its end.
fn unpadded_length(parts: &[Part], start: Nanos) -> Option<usize> {
    let counts = |of_video: bool| {
        parts
            .iter()
            .filter(move |part| !part.sparse && part.is_video() == of_video)
            .map(|part| part.frame_count(start))
    };
    let (frames, shortest, longest) = (
        counts(false).max()?,
        counts(true).min()?,
        counts(true).max()?,
    );
    let is_whole = |part: &Part| {
        !part.has_loss()
            && (!part.is_video()
                || part
                    .cuts(start, true)
                    .contains_key(&part.frame_count(start)))
    };
    (0 < frames && frames < shortest && shortest < longest && parts.iter().all(is_whole))
        .then_some(frames)
}

impl<'a> Group<'a> {
    pub fn new(mut parts: Vec<Part<'a>>, start: Nanos) -> Self {
        let longest = parts
            .iter()
            .map(|part| part.frame_count(start) / part.passes())
            .max();
        let frames = unpadded_length(&parts, start).or(longest).unwrap_or(0);
        let is_short = |part: &Part| part.frame_count(start) < frames;
        // A sender pauses the video of an atlas that nobody wants: all of it, and not that of every atlas.
        let video = || parts.iter().filter(|part| part.is_video());
        let is_paused = |part: &Part| {
            video().any(|other| !is_short(other))
                && video()
                    .filter(|other| other.atlas() == part.atlas())
                    .all(|other| is_short(other) && !other.has_loss())
        };
        let left_out: Vec<bool> = parts
            .iter()
            .map(|part| match part.sequel {
                _ if part.has_loss() || !is_short(part) => false,
                Sequel::Frame => true,
                _ if part.is_video() => is_paused(part),
                // No loss at its end can leave frames that are in order but not consecutive.
                _ => {
                    part.order_step() > Some(1) && part.frames.is_sorted_by_key(|frame| frame.time)
                }
            })
            .collect();
        for (part, left_out) in parts.iter_mut().zip(left_out) {
            part.sparse |= left_out;
            if part.sequel == Sequel::Frame && !part.has_loss() && !part.begins_after_gap() {
                part.track.order_step = part.order_step().or(part.track.order_step);
            }
            if part.sequel == Sequel::Frame && !part.has_loss() {
                part.track.is_subset = left_out;
            }
        }
        Self {
            parts,
            start,
            frames,
        }
    }

    fn is_short(&self, part: &Part) -> bool {
        !part.sparse
            && (part.frame_count(self.start) < self.frames || part.lacks_last_map(self.start))
    }

    pub fn has_loss(&self) -> bool {
        self.parts
            .iter()
            .any(|part| part.has_loss() || self.is_short(part))
    }

    /// Whether the frames of a sparse part are known up to `cut`, which leaves `count` frames.
    fn covers(&self, part: &Part, count: usize, cut: Cut) -> bool {
        let whole = &part.frames[..part.whole_len()];
        // A lost random access point is of a later group.
        let is_complete =
            whole.len() == part.frames.len() && !whole.is_empty() && !part.track.has_inter_frames;
        // Some senders give a whole group one time.
        let reaches = || match whole.last() {
            Some(last) if cut.time > self.start + SAME_TIME => last.time + SAME_TIME >= cut.time,
            _ => count <= whole.len(),
        };
        !part.has_loss() || is_complete || reaches()
    }

    /// The most frames that are whole in every component, with the access units that each part has of them.
    pub fn whole_frames(&self) -> Option<(usize, Vec<usize>)> {
        let cuts: Vec<_> = self
            .parts
            .iter()
            .map(|part| {
                (!part.sparse)
                    .then(|| part.cuts(self.start, part.has_loss() || self.is_short(part)))
            })
            .collect();
        let Some(first) = cuts.iter().flatten().next() else {
            let lens: Vec<_> = self.parts.iter().map(Part::whole_len).collect();
            return lens
                .iter()
                .copied()
                .min()
                .filter(|&count| count > 0)
                .map(|count| (count, lens));
        };
        first.iter().rev().find_map(|(&count, &cut)| {
            let len_of =
                |(part, cuts): (&Part, &Option<std::collections::BTreeMap<usize, Cut>>)| match cuts
                {
                    Some(cuts) => cuts
                        .get(&count)
                        .filter(|own| own.time.abs_diff(cut.time) <= SAME_TIME)
                        .map(|own| own.len),
                    None => self.covers(part, count, cut).then(|| {
                        let whole = part.frames[..part.whole_len()].iter();
                        let most = if part.is_video() { usize::MAX } else { count };
                        whole
                            .take(most)
                            .take_while(|frame| frame.time <= cut.time + SAME_TIME)
                            .count()
                    }),
                };
            Some((
                count,
                self.parts
                    .iter()
                    .zip(&cuts)
                    .map(len_of)
                    .collect::<Option<_>>()?,
            ))
        })
    }
}
