// SPDX-License-Identifier: MPL-2.0

//! Collects the frames of all V3C components between two group boundaries, and determines how many
//! of those frames were received completely.

use std::ops::Range;

use super::boundary::{BoundaryRule, GroupEnd};
use super::part::{ComponentFrames, NextData, TruncationPoint};
use super::state::Completeness;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, HeaderField, UnitHeader, Vps};

/// The run of frames at the start of a group that every V3C component received completely.
#[derive(Debug)]
struct CompleteFramePrefix {
    frames: usize,
    /// The number of access units that make up the complete frames, for each component in the order
    /// of `Group::parts`.
    lens: Vec<usize>,
}

#[derive(Debug)]
pub struct Group<'a> {
    pub parts: Vec<ComponentFrames<'a>>,
    pub start: Nanos,
    /// The length of the group in frames, including incomplete frames but excluding video padding.
    pub frames: usize,
    end: Nanos,
    frame_interval: Option<Nanos>,
    complete: Option<CompleteFramePrefix>,
}

/// Returns the number of atlas frames if the encoder padded the video components with extra frames,
/// or `None` otherwise. Videos that all exceed the atlas by the same amount do not count as padded,
/// because the atlas may instead have lost its last frames.
fn unpadded_length(parts: &[ComponentFrames], start: Nanos) -> Option<usize> {
    let counts = |of_video: bool| {
        parts
            .iter()
            .filter(move |part| !part.sparse && part.is_video() == of_video)
            .map(|part| part.frame_count(start))
    };
    let frames = counts(false).max()?;
    let shortest = counts(true).min()?;
    let longest = counts(true).max()?;
    let is_whole = |part: &ComponentFrames| {
        !part.has_loss() && (!part.is_video() || part.has_no_order_holes(start))
    };
    (0 < frames && frames < shortest && shortest < longest && parts.iter().all(is_whole))
        .then_some(frames)
}

impl<'a> Group<'a> {
    /// Builds a group of frames and checks it for missing data. `is_piece` means that a size or
    /// duration limit split a longer group without regard to picture reordering, so the components
    /// may legitimately contain different frames.
    pub fn new(
        parts: Vec<ComponentFrames<'a>>,
        span: Range<Nanos>,
        is_piece: bool,
        frame_interval: Option<Nanos>,
    ) -> Self {
        let start = span.start;
        let longest = parts
            .iter()
            .map(|part| part.frame_count(start) / part.passes())
            .max();
        let mut group = Self {
            frames: unpadded_length(&parts, start).or(longest).unwrap_or(0),
            parts,
            start,
            end: span.end,
            frame_interval,
            complete: None,
        };
        if !is_piece {
            group.flag_mistimed_frames();
        }
        for index in 0..group.parts.len() {
            group.parts[index].is_cut_off = !is_piece && group.is_cut_off(&group.parts[index]);
        }
        let has_false_end = !is_piece
            && group
                .parts
                .iter()
                .any(ComponentFrames::ends_in_next_sequence);
        for index in 0..group.parts.len() {
            let is_left_out = !has_false_end && group.is_left_out(&group.parts[index]);
            let part = &mut group.parts[index];
            part.sparse |= is_left_out;
            if part.follower == NextData::Frame && !part.has_loss() && !part.is_cut_off {
                part.track.is_subset = is_left_out;
                if !part.begins_after_gap() {
                    part.track.order_step = part.order_step().or(part.track.order_step);
                }
            }
        }
        group.complete = if group.has_loss() {
            group.find_complete_prefix()
        } else {
            Some(CompleteFramePrefix {
                frames: group.frames,
                lens: group.parts.iter().map(|part| part.frames.len()).collect(),
            })
        };
        group
    }

    /// Marks frames with impossible timestamps as damaged. Two rules apply: only a RASL (skipped
    /// leading) picture may precede the start of its group, and an atlas frame that starts a coded
    /// sequence must coincide with a video random access picture. The second rule is the only way
    /// to detect a wrong timestamp in an atlas that has few frames.
    fn flag_mistimed_frames(&mut self) {
        let videos = self.parts.iter().filter(|part| part.is_video());
        let pictures: Vec<_> = videos
            .flat_map(|part| &part.frames)
            .filter(|frame| frame.time > self.start + TIME_TOLERANCE)
            .map(|frame| (frame.time, frame.is_random_access()))
            .collect();
        let is_mistimed = |time: Nanos, is_sparse: bool| {
            let starts = pictures.iter().filter(|(_, is_start)| *is_start);
            let distance = starts.map(|(other, _)| other.abs_diff(time)).min();
            // An atlas that has data for every frame may start a sequence independently of the
            // video, so its timestamp is wrong only if it misses a random access picture by less
            // than one frame.
            let is_just_off = distance
                .zip(self.frame_interval)
                .is_some_and(|(distance, interval)| distance + TIME_TOLERANCE < interval);
            time > self.start + TIME_TOLERANCE
                && !pictures.is_empty()
                && distance.is_none_or(|distance| distance > TIME_TOLERANCE)
                && (is_sparse || is_just_off)
        };
        for part in &mut self.parts {
            let is_atlas = part.sparse || part.component.content() == Some(Content::Atlas);
            for frame in &mut part.frames {
                let begins_sequence = frame.is_coded_random_access()
                    && frame.order.is_some_and(|order| order.low == 0);
                frame.damaged |=
                    (is_atlas && begins_sequence && is_mistimed(frame.time, part.sparse))
                        || (!frame.skipped_leading && frame.time + TIME_TOLERANCE < self.start);
            }
        }
    }

    fn has_fewer_frames(&self, part: &ComponentFrames) -> bool {
        part.frame_count(self.start) < self.frames
    }

    /// Whether the sender paused the video component `part` because no receiver wants its atlas. A
    /// sender pauses all videos of an atlas together, and always keeps another atlas running.
    fn is_paused(&self, part: &ComponentFrames) -> bool {
        let videos = || self.parts.iter().filter(|part| part.is_video());
        videos().any(|other| !self.has_fewer_frames(other))
            && videos()
                .filter(|other| other.atlas() == part.atlas())
                .all(|other| self.has_fewer_frames(other) && !other.has_loss())
    }

    /// Whether the component `part` ends before the rest of its group of frames although no packet
    /// was lost. A seek at the sender or a wrong timestamp can cause this.
    fn is_cut_off(&self, part: &ComponentFrames) -> bool {
        if part.has_loss() || part.sparse {
            return false;
        }
        if !part.is_video() {
            return self.has_fewer_frames(part) && part.is_followed_by_mid_group_frame();
        }
        let is_auxiliary = part.component.get(HeaderField::Auxiliary) == Some(1);
        if is_auxiliary || part.is_followed_by_open_gop() || self.is_paused(part) {
            return false;
        }
        part.frames_with_all_maps(self.start) < self.frames
            || (part.skips_times(self.start, self.frame_interval)
                && !part.has_no_order_holes(self.start))
    }

    /// Whether the sender intentionally omitted frames of the component `part` from this group.
    fn is_left_out(&self, part: &ComponentFrames) -> bool {
        if part.has_loss() || part.is_cut_off || !self.has_fewer_frames(part) {
            false
        } else if part.follower == NextData::Frame
            && !self.parts.iter().any(|other| other.is_cut_off)
        {
            true
        } else if part.is_video() {
            self.is_paused(part)
        } else {
            // Frames that are in presentation order but skip order counts were omitted on purpose.
            // Losing the end of the group could not produce that pattern.
            part.order_step() > Some(1) && part.frames.is_sorted_by_key(|frame| frame.time)
        }
    }

    /// Whether the component `part` has fewer pictures or frames than this group requires.
    fn is_short(&self, part: &ComponentFrames) -> bool {
        !part.sparse
            && (part.is_cut_off || self.has_fewer_frames(part) || part.lacks_last_map(self.start))
    }

    fn has_loss(&self) -> bool {
        self.parts
            .iter()
            .any(|part| part.has_loss() || self.is_short(part))
    }

    /// The components that lack data in this group or just before it.
    pub fn damaged_components(&self) -> impl Iterator<Item = UnitHeader> {
        let parts = self.parts.iter();
        parts
            .filter(|part| part.has_loss() || part.begins_after_gap() || self.is_short(part))
            .map(|part| part.component)
    }

    pub fn begins_after_gap(&self) -> bool {
        self.parts.iter().any(ComponentFrames::begins_after_gap)
    }

    /// Whether the first frame of any component marks the start of a new group of frames, according
    /// to `rule`.
    pub fn opens(&self, rule: BoundaryRule) -> bool {
        self.parts.iter().any(|part| {
            part.frames
                .first()
                .is_some_and(|first| rule.opens_group(part.component, first))
        })
    }

    /// Whether a decoder can start decoding every component at this group of frames. Parameter sets
    /// from the SDP may be used only if `has_stated_vps` says that the SDP's VPS is active.
    pub fn can_start(&self, has_stated_vps: bool) -> bool {
        let mut atlases = self
            .parts
            .iter()
            .filter(|part| part.component.content() == Some(Content::Atlas))
            .peekable();
        let has_atlas_frame = atlases.peek().is_none()
            || atlases.any(|part| !part.frames.is_empty() || !part.track.has_dropped_last_frame);
        has_atlas_frame
            && self
                .parts
                .iter()
                .all(|part| part.can_start(self.start, has_stated_vps))
    }

    /// Whether the sequence parameter set of any atlas in the group is inconsistent with `vps`,
    /// which means that the atlas was encoded for a different V3C parameter set.
    pub fn contradicts(&self, vps: &Vps) -> bool {
        self.parts.iter().any(|part| part.contradicts(vps))
    }

    pub fn complete_frames(&self) -> usize {
        self.complete.as_ref().map_or(0, |prefix| prefix.frames)
    }

    /// Returns how many access units of the component `self.parts[index]` belong to frames that are
    /// complete in every component.
    pub fn complete_len(&self, index: usize) -> usize {
        self.complete
            .as_ref()
            .map_or(0, |prefix| prefix.lens[index])
    }

    /// Classifies how much of the group of frames was received completely. If nothing was lost,
    /// also stores the frame count in each track as the expected length of later groups.
    pub fn extent(&mut self, end: GroupEnd) -> Completeness {
        if self.complete.is_none() {
            return Completeness::Nothing;
        }
        if self.complete_frames() < self.frames || !self.has_known_length(end) {
            return Completeness::Prefix;
        }
        if self.has_loss() {
            return Completeness::AllBeforeGap;
        }
        for part in &mut self.parts {
            part.track.group_length = Some(self.frames);
        }
        Completeness::All
    }

    /// Whether there is evidence that the group has not lost its last frames. Comparing the
    /// components is not enough, because a network outage removes the same frames from all of them.
    fn has_known_length(&self, end: GroupEnd) -> bool {
        let dense = || self.parts.iter().filter(|part| !part.sparse);
        let usual_length = dense().find_map(|part| part.track.group_length);
        let reaches_next_group = || {
            self.frame_interval.is_some_and(|interval| {
                self.end_of(self.frames)
                    .is_some_and(|own| own.saturating_add(interval / 2) >= self.end)
            })
        };
        let is_followed_by_next_group = |part: &ComponentFrames| {
            part.follower == NextData::Frame && !part.is_followed_by_mid_group_frame()
        };
        match end {
            GroupEnd::SpanLimit(_) | GroupEnd::SizeLimit | GroupEnd::Stream => true,
            GroupEnd::Boundary(_) | GroupEnd::Rewind => {
                dense().next().is_none()
                    || dense().any(is_followed_by_next_group)
                    || usual_length.map_or_else(reaches_next_group, |length| self.frames >= length)
            }
        }
    }

    /// Returns the end time of the group's first `frames` frames, if the frame rate is known.
    fn end_of(&self, frames: usize) -> Option<Nanos> {
        let duration = self.frame_interval?.checked_mul(frames as Nanos)?;
        self.start.checked_add(duration)
    }

    /// Returns the end time of the group's output. This is normally `next`, the start of the next
    /// group. If frames are missing before `next`, the end is computed from the frame rate instead,
    /// so that an outage does not lengthen the frames before it.
    pub fn written_end(&self, keeps_damage: bool, next: Option<Nanos>) -> Option<Nanos> {
        let frames = if keeps_damage {
            self.frames
        } else {
            self.complete_frames()
        };
        let (Some(own), Some(interval)) = (self.end_of(frames), self.regular_interval()) else {
            return next;
        };
        next.map(|next| if own + interval / 2 < next { own } else { next })
    }

    /// Returns the frame duration, or `None` if it is unknown or the sender gave all frames of the
    /// group the same timestamp.
    pub fn regular_interval(&self) -> Option<Nanos> {
        let frames = self.parts.iter().flat_map(|part| &part.frames);
        let latest = frames.map(|frame| frame.time).max()?;
        self.frame_interval
            .filter(|_| self.frames == 1 || latest > self.start + TIME_TOLERANCE)
    }

    /// For a sparse component (one that need not have data for every frame), returns how many
    /// access units fall in the group's first `count` frames, which end at `cut`. Returns `None` if
    /// some of those access units may have been lost.
    fn sparse_len(
        &self,
        part: &ComponentFrames,
        count: usize,
        cut: TruncationPoint,
    ) -> Option<usize> {
        let whole = &part.frames[..part.whole_len()];
        // If the component consists only of random access points, an access unit lost after the
        // received ones belongs to a later group, so this group is unaffected.
        let is_complete =
            whole.len() == part.frames.len() && !whole.is_empty() && !part.track.has_inter_frames;
        let reaches_cut = match whole.last() {
            Some(last) if cut.time > self.start + TIME_TOLERANCE => {
                last.time + TIME_TOLERANCE >= cut.time
            }
            // Some senders give all frames of a group the same timestamp, so compare counts.
            _ => count <= whole.len(),
        };
        if part.has_loss() && !is_complete && !reaches_cut {
            return None;
        }
        let most = if part.is_video() { usize::MAX } else { count };
        let before_cut = whole
            .iter()
            .take(most)
            .take_while(|frame| frame.time <= cut.time + TIME_TOLERANCE);
        Some(before_cut.count())
    }

    /// Finds the longest run of frames at the start of the group that is complete in every
    /// component.
    fn find_complete_prefix(&self) -> Option<CompleteFramePrefix> {
        let cuts: Vec<_> = self
            .parts
            .iter()
            .map(|part| {
                (!part.sparse)
                    .then(|| part.cuts(self.start, part.has_loss() || self.is_short(part)))
            })
            .collect();
        let Some(first) = cuts.iter().flatten().next() else {
            let lens: Vec<_> = self.parts.iter().map(ComponentFrames::whole_len).collect();
            let frames = lens.iter().copied().min().filter(|&count| count > 0)?;
            return Some(CompleteFramePrefix {
                frames: frames.min(self.frames),
                lens,
            });
        };
        first.iter().rev().find_map(|(&frames, &cut)| {
            let lens = self.parts.iter().zip(&cuts).map(|(part, cuts)| match cuts {
                Some(cuts) => cuts
                    .get(&frames)
                    .filter(|own| own.time.abs_diff(cut.time) <= TIME_TOLERANCE)
                    .map(|own| own.len),
                None => self.sparse_len(part, frames, cut),
            });
            Some(CompleteFramePrefix {
                frames: frames.min(self.frames),
                lens: lens.collect::<Option<_>>()?,
            })
        })
    }
}
