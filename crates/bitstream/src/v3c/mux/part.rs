// SPDX-License-Identifier: MPL-2.0

//! One component's frames between two boundaries, and how many of them decode.

use std::collections::BTreeMap;

use super::frame::Frame;
use super::track::Track;
use crate::nal::{OrderCounter, Role};
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{ComponentFormat, Content, HeaderField, UnitHeader, Vps};
use crate::video::Codec;

/// What follows the last frame of a part in its component.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Follower {
    Frame,
    Gap,
    /// The stream has ended, or is overdue.
    Nothing,
}

#[derive(Debug)]
pub struct Part<'a> {
    pub component: UnitHeader,
    pub track: &'a mut Track,
    /// In decoding order.
    pub frames: Vec<Frame>,
    pub follower: Follower,
    /// Above 1 with interleaved maps.
    pictures_per_frame: usize,
    /// The component need not have data for every frame.
    pub sparse: bool,
    /// The part lacks its last frames or pictures, although no packet is missing.
    pub is_cut_off: bool,
}

/// A place where a part can end so that it holds exactly the first frames.
#[derive(Debug, Clone, Copy)]
pub struct Cut {
    /// The access units before it.
    pub len: usize,
    /// The time of the last frame.
    pub time: Nanos,
}

/// Where an access unit stands in output order: its time, its coded sequence and its order count.
type Place = (Nanos, usize, i64);

impl<'a> Part<'a> {
    /// Takes the frames before `end`.
    pub fn take(
        component: UnitHeader,
        track: &'a mut Track,
        end: Nanos,
        vps: Option<&Vps>,
    ) -> Self {
        track.apply_gaps(end);
        let frames = track.take(track.index_of(end));
        let follower = match track.frames.first() {
            Some(next) if next.after_gap => Follower::Gap,
            Some(_) => Follower::Frame,
            None => Follower::Nothing,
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
            follower: if is_unused { Follower::Frame } else { follower },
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
            .filter(|unit| unit.role == Role::SequenceSet);
        self.component.content() == Some(Content::Atlas)
            && sets.any(|set| vps.contradicts(id, &set.data))
    }

    /// The access units before the first loss.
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
        self.follower == Follower::Gap || self.whole_len() < self.frames.len()
    }

    pub fn begins_after_gap(&self) -> bool {
        self.frames.first().is_some_and(|first| first.after_gap)
    }

    /// The time of its first frame that decodes without earlier ones.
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

    /// Whether the next frame of the component is from the middle of a group. The boundary before
    /// it then comes from a wrong timestamp, or from another component.
    pub fn is_followed_by_mid_group_frame(&self) -> bool {
        self.track
            .frames
            .first()
            .is_some_and(|next| !next.may_begin_sequence())
    }

    /// Whether the last picture of a video begins a sequence that goes on after the part. A wrong
    /// timestamp has then put the boundary too late.
    pub fn ends_in_next_sequence(&self) -> bool {
        let next = self.track.frames.first();
        self.is_video()
            && self.frames.len() > 1
            && self.frames.last().is_some_and(Frame::may_begin_sequence)
            && next.is_some_and(|next| !next.is_random_access() && !next.after_gap)
    }

    /// Whether the next random access picture may have leading pictures, which are decoded after
    /// it but take the last frame times of this part.
    pub fn is_followed_by_open_gop(&self) -> bool {
        self.track
            .frames
            .first()
            .is_some_and(|next| next.is_random_access() && !next.restarts_order)
    }

    /// Whether pictures are further apart in time than the frame rate allows. A video with B pictures
    /// looks like that when it is cut off in decoding order.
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

    /// How many times the part goes through the group's frames. Some senders give the displacements of one
    /// submesh after those of another, as the reference encoder writes them, and time each as a frame.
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

    /// The stream has ended between the maps of a frame.
    pub fn lacks_last_map(&self, start: Nanos) -> bool {
        self.follower == Follower::Nothing
            && !self
                .picture_count(start)
                .is_multiple_of(self.pictures_per_frame)
    }

    /// The leading pictures that a decoder drops when it starts here.
    pub fn skipped_len(&self) -> usize {
        self.frames
            .iter()
            .skip(1)
            .take_while(|frame| frame.skipped_leading)
            .count()
    }

    /// Whether a decoder can begin with it at `start`. Stated parameter sets hold only while the
    /// VPS is the stated one.
    pub fn can_start(&self, start: Nanos, has_stated_vps: bool) -> bool {
        let Some(first) = self.frames.first() else {
            // An atlas frame stays in force, but only for a decoder that has had it.
            return self.component.content() != Some(Content::Atlas)
                || !self.sparse
                || self.follower == Follower::Frame;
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
        // The gap may have taken its first units. Parameter sets come first, so they show that it has not.
        let by_stated_sets =
            || has_stated_vps && sets.matches_sdp() && (self.is_video() || first.has_all_parts());
        self.start()
            .is_some_and(|own| own <= start + TIME_TOLERANCE)
            && (sets.opens_sequence(units()) || by_stated_sets())
    }

    fn places(&self) -> Vec<Place> {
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

    /// The smallest distance between two order counts of one coded sequence.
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

    /// By the number of frames that each leaves. `may_lack_frames` says that it may have lost some,
    /// which only a hole in the order counts would show.
    pub fn cuts(&self, start: Nanos, may_lack_frames: bool) -> BTreeMap<usize, Cut> {
        let places = self.places();
        // H.264 counts fields.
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
        let mut output: Vec<Place> = counted.map(|(_, place)| *place).collect();
        output.sort_unstable();

        let mut cuts = BTreeMap::new();
        let mut count = 0usize;
        let mut latest = None;
        // Of the current coded sequence: its number, its lowest and highest order count, its pictures.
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
                    Cut {
                        len: index + 1,
                        time,
                    },
                );
            }
        }
        cuts
    }
}
