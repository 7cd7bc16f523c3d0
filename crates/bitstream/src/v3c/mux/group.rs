// SPDX-License-Identifier: MPL-2.0

//! The frames of all components between two boundaries, and how many of them are complete.

use std::ops::Range;

use super::boundary::{BoundaryRule, End};
use super::part::{NextData, Part, TruncationPoint};
use super::state::Extent;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, HeaderField, Vps};

/// The first frames of a group, which are complete in every component.
#[derive(Debug)]
struct CompleteFramePrefix {
    frames: usize,
    /// For each part, the number of access units that hold these frames.
    lens: Vec<usize>,
}

#[derive(Debug)]
pub struct Group<'a> {
    pub parts: Vec<Part<'a>>,
    pub start: Nanos,
    /// The number of frames that any component has data for.
    pub frames: usize,
    end: Nanos,
    frame_interval: Option<Nanos>,
    complete: Option<CompleteFramePrefix>,
}

/// The number of atlas frames, if an encoder has padded the videos beyond them. Videos that are all
/// longer by the same amount are no sign of padding, because the atlas may have lost its end.
fn unpadded_length(parts: &[Part], start: Nanos) -> Option<usize> {
    let counts = |of_video: bool| {
        parts
            .iter()
            .filter(move |part| !part.sparse && part.is_video() == of_video)
            .map(|part| part.frame_count(start))
    };
    let frames = counts(false).max()?;
    let shortest = counts(true).min()?;
    let longest = counts(true).max()?;
    let is_whole =
        |part: &Part| !part.has_loss() && (!part.is_video() || part.has_no_order_holes(start));
    (0 < frames && frames < shortest && shortest < longest && parts.iter().all(is_whole))
        .then_some(frames)
}

impl<'a> Group<'a> {
    /// With `is_piece`, a limit has divided a longer group, at a place that ignores the order of
    /// pictures. The components of a piece therefore need not have the same frames.
    pub fn new(
        parts: Vec<Part<'a>>,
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
        let has_false_end = !is_piece && group.parts.iter().any(Part::ends_in_next_sequence);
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

    /// Flags the frames with impossible times as damaged. Only a skipped leading picture precedes the
    /// start of its group. And an atlas frame that begins a sequence coincides with a random access
    /// picture: in an atlas with few frames, nothing else would show a wrong timestamp.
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
            // An atlas with every frame may begin sequences of its own, but only at frame times.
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

    fn has_fewer_frames(&self, part: &Part) -> bool {
        part.frame_count(self.start) < self.frames
    }

    /// Whether the sender has paused this video because nobody wants its atlas. It then pauses all
    /// videos of that atlas, and never those of every atlas.
    fn is_paused(&self, part: &Part) -> bool {
        let videos = || self.parts.iter().filter(|part| part.is_video());
        videos().any(|other| !self.has_fewer_frames(other))
            && videos()
                .filter(|other| other.atlas() == part.atlas())
                .all(|other| self.has_fewer_frames(other) && !other.has_loss())
    }

    /// Whether a part ends before its group does, although no packet is missing. A seek at the
    /// sender has that effect, and so has a wrong timestamp.
    fn is_cut_off(&self, part: &Part) -> bool {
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

    /// Whether the sender has left out frames of this part on purpose.
    fn is_left_out(&self, part: &Part) -> bool {
        if part.has_loss() || part.is_cut_off || !self.has_fewer_frames(part) {
            false
        } else if part.follower == NextData::Frame
            && !self.parts.iter().any(|other| other.is_cut_off)
        {
            true
        } else if part.is_video() {
            self.is_paused(part)
        } else {
            // Loss at the end cannot leave frames that are in order but not consecutive.
            part.order_step() > Some(1) && part.frames.is_sorted_by_key(|frame| frame.time)
        }
    }

    /// Whether a part lacks pictures or frames that it should have.
    fn is_short(&self, part: &Part) -> bool {
        !part.sparse
            && (part.is_cut_off || self.has_fewer_frames(part) || part.lacks_last_map(self.start))
    }

    fn has_loss(&self) -> bool {
        self.parts
            .iter()
            .any(|part| part.has_loss() || self.is_short(part))
    }

    pub fn begins_after_gap(&self) -> bool {
        self.parts.iter().any(Part::begins_after_gap)
    }

    /// Whether the first frame of some component opens a group by `rule`.
    pub fn opens(&self, rule: BoundaryRule) -> bool {
        self.parts.iter().any(|part| {
            part.frames
                .first()
                .is_some_and(|first| rule.opens_group(part.component, first))
        })
    }

    /// Whether a decoder can begin with every component. The parameter sets from the session
    /// description apply only with `has_stated_vps`.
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

    /// Whether an atlas was coded for another VPS than this one.
    pub fn contradicts(&self, vps: &Vps) -> bool {
        self.parts.iter().any(|part| part.contradicts(vps))
    }

    pub fn complete_frames(&self) -> usize {
        self.complete.as_ref().map_or(0, |prefix| prefix.frames)
    }

    /// The number of access units that hold the complete frames in the part at `index`.
    pub fn complete_len(&self, index: usize) -> usize {
        self.complete
            .as_ref()
            .map_or(0, |prefix| prefix.lens[index])
    }

    /// Works out how much of the group is complete, and notes the length of a whole group.
    pub fn extent(&mut self, end: End) -> Extent {
        if self.complete.is_none() {
            return Extent::Nothing;
        }
        if self.complete_frames() < self.frames || !self.has_known_length(end) {
            return Extent::Prefix;
        }
        if self.has_loss() {
            return Extent::AllBeforeGap;
        }
        for part in &mut self.parts {
            part.track.group_length = Some(self.frames);
        }
        Extent::All
    }

    /// An outage takes the same last frames from every component, and so leaves no component
    /// shorter than another. Returns whether anything shows that this has not happened.
    fn has_known_length(&self, end: End) -> bool {
        let dense = || self.parts.iter().filter(|part| !part.sparse);
        let usual_length = dense().find_map(|part| part.track.group_length);
        let reaches_next_group = || {
            self.frame_interval.is_some_and(|interval| {
                self.end_of(self.frames)
                    .is_some_and(|own| own.saturating_add(interval / 2) >= self.end)
            })
        };
        let is_followed_by_next_group = |part: &Part| {
            part.follower == NextData::Frame && !part.is_followed_by_mid_group_frame()
        };
        match end {
            End::SpanLimit(_) | End::SizeLimit | End::Stream => true,
            End::Boundary(_) | End::Rewind => {
                dense().next().is_none()
                    || dense().any(is_followed_by_next_group)
                    || usual_length.map_or_else(reaches_next_group, |length| self.frames >= length)
            }
        }
    }

    /// The time at which the first `frames` frames end, if the frame rate is known.
    fn end_of(&self, frames: usize) -> Option<Nanos> {
        let duration = self.frame_interval?.checked_mul(frames as Nanos)?;
        self.start.checked_add(duration)
    }

    /// The time at which the written frames end. That is `next`, the start of the next group,
    /// unless frames are missing in between: an outage must not stretch the frames before it.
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

    /// The time from one frame to the next, unless the sender gives a whole group one timestamp.
    pub fn regular_interval(&self) -> Option<Nanos> {
        let frames = self.parts.iter().flat_map(|part| &part.frames);
        let latest = frames.map(|frame| frame.time).max()?;
        self.frame_interval
            .filter(|_| self.frames == 1 || latest > self.start + TIME_TOLERANCE)
    }

    /// The number of access units that a sparse part has in the first `count` frames, which end at
    /// `cut`. Returns `None` if some of them may be lost.
    fn sparse_len(&self, part: &Part, count: usize, cut: TruncationPoint) -> Option<usize> {
        let whole = &part.frames[..part.whole_len()];
        // If the part has only random access points, a lost one is of a later group.
        let is_complete =
            whole.len() == part.frames.len() && !whole.is_empty() && !part.track.has_inter_frames;
        let reaches_cut = match whole.last() {
            Some(last) if cut.time > self.start + TIME_TOLERANCE => {
                last.time + TIME_TOLERANCE >= cut.time
            }
            // Some senders give a whole group one time.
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

    /// The longest run of first frames that is complete in every component.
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
            let lens: Vec<_> = self.parts.iter().map(Part::whole_len).collect();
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
