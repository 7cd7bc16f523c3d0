// SPDX-License-Identifier: MPL-2.0

//! The frames that one V3C component contributes to a group of frames, and the analysis of how many
//! of those frames are decodable.

use std::collections::BTreeMap;

use super::frame::Frame;
use super::track::ComponentQueue;
use crate::nal::{NalCategory, OrderCounter};
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{ComponentFormat, Content, HeaderField, UnitHeader, Vps};
use crate::video::Codec;

/// Whether a component's frames in a group are followed by another frame, by a packet loss, or by
/// no data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NextData {
    Frame,
    Gap,
    /// No later frame is queued, because the stream has ended or its data is overdue.
    Nothing,
}

/// The access units of one V3C component that belong to one group of frames.
#[derive(Debug)]
pub struct ComponentFrames<'a> {
    pub component: UnitHeader,
    pub track: &'a mut ComponentQueue,
    /// The access units, in decoding order.
    pub frames: Vec<Frame>,
    pub follower: NextData,
    /// The number of video pictures per V3C frame, which is greater than 1 if maps are interleaved.
    pictures_per_frame: usize,
    /// Whether the component may legitimately have no data for some frames, as an MIV atlas may.
    pub sparse: bool,
    /// The last frames or pictures of this part are missing, although no packet loss was detected.
    pub is_cut_off: bool,
}

/// A point in decoding order at which a component's access units can be truncated, so that exactly
/// the first frames in output order remain.
#[derive(Debug, Clone, Copy)]
pub struct TruncationPoint {
    /// The number of access units before the truncation point.
    pub len: usize,
    /// The presentation time of the last remaining frame.
    pub time: Nanos,
}

/// The sort key of an access unit in output order: presentation time, coded sequence index and
/// order count.
type OutputPosition = (Nanos, usize, i64);

impl<'a> ComponentFrames<'a> {
    /// Removes the frames before the time `end` from `track`, and returns them as a part.
    pub fn take(
        component: UnitHeader,
        track: &'a mut ComponentQueue,
        end: Nanos,
        vps: Option<&Vps>,
    ) -> Self {
        track.apply_gaps(end);
        let frames = track.take(track.index_of(end));
        let follower = match track.frames.first() {
            Some(next) if next.after_gap => NextData::Gap,
            Some(_) => NextData::Frame,
            None => NextData::Nothing,
        };
        let is_miv = vps.is_some_and(|vps| vps.profile.is_miv());
        let is_unused = frames.is_empty() && vps.is_some_and(|vps| !vps.has(component));
        Self {
            sparse: match component.content() {
                _ if is_unused => true,
                Some(Content::Video) => false,
                Some(Content::CommonAtlas) => true,
                _ => is_miv || track.is_subset,
            },
            pictures_per_frame: vps.map_or(1, |vps| vps.pictures_per_frame(component)) as usize,
            follower: if is_unused { NextData::Frame } else { follower },
            is_cut_off: false,
            component,
            track,
            frames,
        }
    }

    pub fn is_video(&self) -> bool {
        self.component.content() == Some(Content::Video)
    }

    pub fn atlas(&self) -> Option<u8> {
        self.component.get(HeaderField::AtlasId)
    }

    pub fn contradicts(&self, vps: &Vps) -> bool {
        let Some((id, first)) = self.atlas().zip(self.frames.first()) else {
            return false;
        };
        let mut sets = first
            .units
            .iter()
            .filter(|unit| unit.role == NalCategory::SequenceSet);
        self.component.content() == Some(Content::Atlas)
            && sets.any(|set| vps.contradicts(id, &set.data))
    }

    /// Returns the number of access units before the first loss.
    pub fn whole_len(&self) -> usize {
        let is_lost =
            |(index, frame): (usize, &Frame)| frame.damaged || (index > 0 && frame.after_gap);
        self.frames
            .iter()
            .enumerate()
            .position(is_lost)
            .unwrap_or(self.frames.len())
    }

    pub fn has_loss(&self) -> bool {
        self.follower == NextData::Gap || self.whole_len() < self.frames.len()
    }

    pub fn begins_after_gap(&self) -> bool {
        self.frames.first().is_some_and(|first| first.after_gap)
    }

    /// Returns the earliest presentation time in the part, ignoring RASL pictures, which cannot be
    /// decoded without earlier frames.
    pub fn start(&self) -> Option<Nanos> {
        self.frames
            .iter()
            .filter(|frame| !frame.skipped_leading)
            .map(|frame| frame.time)
            .min()
    }

    fn counts(frame: &Frame, start: Nanos) -> bool {
        frame.coded_units() > 0 && !frame.is_remainder && frame.time + TIME_TOLERANCE >= start
    }

    fn picture_count(&self, start: Nanos) -> usize {
        self.frames
            .iter()
            .filter(|frame| Self::counts(frame, start))
            .count()
    }

    pub fn frame_count(&self, start: Nanos) -> usize {
        self.picture_count(start).div_ceil(self.pictures_per_frame)
    }

    pub fn frames_with_all_maps(&self, start: Nanos) -> usize {
        self.picture_count(start) / self.pictures_per_frame
    }

    /// Whether the component's next frame belongs to the middle of a group. If so, the boundary at
    /// the end of this part was caused by a wrong timestamp or by another component.
    pub fn is_followed_by_mid_group_frame(&self) -> bool {
        self.track
            .frames
            .first()
            .is_some_and(|next| !next.may_begin_sequence())
    }

    /// Whether the last picture of a video part starts a coded sequence that continues after the
    /// part. If so, a wrong timestamp has placed the group boundary too late.
    pub fn ends_in_next_sequence(&self) -> bool {
        let next = self.track.frames.first();
        self.is_video()
            && self.frames.len() > 1
            && self.frames.last().is_some_and(Frame::may_begin_sequence)
            && next.is_some_and(|next| !next.is_random_access() && !next.after_gap)
    }

    /// Whether the next random access picture may have leading pictures. Such pictures follow the
    /// random access picture in decoding order, but occupy the last presentation times of this
    /// part.
    pub fn is_followed_by_open_gop(&self) -> bool {
        self.track
            .frames
            .first()
            .is_some_and(|next| next.is_random_access() && !next.restarts_order)
    }

    /// Whether any two consecutive pictures are further apart in time than the frame rate allows.
    /// This happens when a video with B pictures is truncated in decoding order.
    pub fn skips_times(&self, start: Nanos, frame_interval: Option<Nanos>) -> bool {
        let counted = self
            .frames
            .iter()
            .filter(|frame| Self::counts(frame, start));
        let mut times: Vec<_> = counted.map(|frame| frame.time).collect();
        times.sort_unstable();
        frame_interval.is_some_and(|interval| {
            let limit = interval / self.pictures_per_frame as Nanos / 2 * 3;
            times.windows(2).any(|pair| pair[1] - pair[0] > limit)
        })
    }

    /// Whether the order counts show that no picture is missing before the last one.
    pub fn has_no_order_holes(&self, start: Nanos) -> bool {
        self.cuts(start, true)
            .contains_key(&self.frame_count(start))
    }

    /// Returns how many times the part repeats the group's sequence of order counts. Some senders
    /// transmit all displacement frames of one submesh before those of the next, as the reference
    /// encoder writes them, and timestamp each as a separate frame.
    pub fn passes(&self) -> usize {
        if self.component.content() != Some(Content::Displacement) || self.has_loss() {
            return 1;
        }
        let orders: Option<Vec<_>> = self.frames.iter().map(|frame| frame.order).collect();
        let orders = orders.unwrap_or_default();
        match (1..orders.len()).find(|&at| orders[at] == orders[0]) {
            Some(len) if len > 1 && orders.chunks(len).all(|pass| *pass == orders[..len]) => {
                orders.len() / len
            }
            _ => 1,
        }
    }

    /// Whether the stream ended partway through the interleaved maps of a frame.
    pub fn lacks_last_map(&self, start: Nanos) -> bool {
        self.follower == NextData::Nothing
            && !self
                .picture_count(start)
                .is_multiple_of(self.pictures_per_frame)
    }

    /// Returns the number of RASL pictures that a decoder discards when it starts decoding at this
    /// part.
    pub fn skipped_len(&self) -> usize {
        self.frames
            .iter()
            .skip(1)
            .take_while(|frame| frame.skipped_leading)
            .count()
    }

    /// Whether a decoder can start decoding this part at the time `start`. Parameter sets from the
    /// SDP are valid only while the VPS from the SDP is active, as `has_stated_vps` indicates.
    pub fn can_start(&self, start: Nanos, has_stated_vps: bool) -> bool {
        let Some(first) = self.frames.first() else {
            // An earlier atlas frame stays in effect, but only for a decoder that received that
            // frame.
            return self.component.content() != Some(Content::Atlas)
                || !self.sparse
                || self.follower == NextData::Frame;
        };
        let skipped = &self.frames[1..][..self.skipped_len()];
        if first.damaged
            || !first.is_random_access()
            || skipped
                .iter()
                .any(|frame| frame.time + TIME_TOLERANCE >= start)
        {
            return false;
        }
        let sets = &self.track.sets;
        let units = || first.units.iter().map(|unit| &unit.data[..]);
        if !first.after_gap {
            return first.has_sequence_set() || !sets.is_empty();
        }
        // The loss may have included the frame's first NAL units. Parameter sets come first in an
        // access unit, so their presence shows that the start of the frame is intact.
        let by_stated_sets =
            || has_stated_vps && sets.matches_sdp() && (self.is_video() || first.has_all_parts());
        self.start()
            .is_some_and(|own| own <= start + TIME_TOLERANCE)
            && (sets.opens_sequence(units()) || by_stated_sets())
    }

    fn places(&self) -> Vec<OutputPosition> {
        let mut counter = OrderCounter::default();
        let mut sequence = 0;
        let place = |frame: &Frame| {
            sequence += usize::from(frame.restarts_order || frame.order.is_none());
            (
                frame.time,
                sequence,
                frame.order.map_or(0, |order| counter.next(order)),
            )
        };
        self.frames.iter().map(place).collect()
    }

    /// Returns the smallest positive difference between two order counts of the same coded
    /// sequence.
    pub fn order_step(&self) -> Option<i64> {
        let mut counts: Vec<_> = self
            .places()
            .into_iter()
            .map(|(_, sequence, count)| (sequence, count))
            .collect();
        counts.sort_unstable();
        let steps = counts
            .windows(2)
            .filter(|pair| pair[0].0 == pair[1].0)
            .map(|pair| pair[1].1 - pair[0].1);
        steps.filter(|&step| step > 0).min()
    }

    /// Returns the possible truncation points, keyed by the number of frames that remain. If
    /// `may_lack_frames` is set, frames may have been lost undetected, so a point is valid only if
    /// the order counts of its coded sequence have no holes.
    pub fn cuts(&self, start: Nanos, may_lack_frames: bool) -> BTreeMap<usize, TruncationPoint> {
        let places = self.places();
        // The H.264 picture order count counts fields, so it usually advances by 2 per frame.
        let usual_step = if self.track.coding == ComponentFormat::Video(Codec::H264) {
            2
        } else {
            1
        };
        let step = self
            .track
            .order_step
            .unwrap_or(usual_step)
            .min(self.order_step().unwrap_or(i64::MAX));
        let counted = self
            .frames
            .iter()
            .zip(&places)
            .filter(|(frame, _)| Self::counts(frame, start));
        let mut output: Vec<OutputPosition> = counted.map(|(_, place)| *place).collect();
        output.sort_unstable();

        let mut cuts = BTreeMap::new();
        let mut count = 0usize;
        let mut latest = None;
        // The current coded sequence: its index, lowest and highest order count, and picture count.
        let mut span = (usize::MAX, 0, 0, 0);
        for (index, (frame, &place)) in self
            .frames
            .iter()
            .zip(&places)
            .take(self.whole_len())
            .enumerate()
        {
            if Self::counts(frame, start) {
                let (_, sequence, order) = place;
                count += 1;
                latest = latest.max(Some(place));
                span = if span.0 == sequence {
                    (sequence, span.1.min(order), span.2.max(order), span.3 + 1)
                } else {
                    (sequence, order, order, 1)
                };
            }
            let is_closed = count > 0
                && count.is_multiple_of(self.pictures_per_frame)
                && latest == Some(output[count - 1]);
            if is_closed && (!may_lack_frames || span.2 - span.1 == step * (span.3 - 1)) {
                let time = output[count - self.pictures_per_frame].0;
                cuts.insert(
                    count / self.pictures_per_frame,
                    TruncationPoint {
                        len: index + 1,
                        time,
                    },
                );
            }
        }
        cuts
    }
}
