// SPDX-License-Identifier: MPL-2.0

//! Finds the boundaries between groups of frames. A boundary is a time at which every component can
//! start decoding.

use std::collections::BTreeMap;

use super::frame::Frame;
use super::track::ComponentQueue;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, UnitHeader, Vps};

/// The reason why a group of frames ends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GroupEnd {
    /// The next group begins at this time.
    Boundary(Nanos),
    /// The group exceeds the duration limit, so the frames before this time are written as a
    /// partial group.
    SpanLimit(Nanos),
    /// The group exceeds the size limit, so all frames received so far are written as a partial
    /// group.
    SizeLimit,
    /// The timestamps jumped backwards.
    Rewind,
    /// Every input has ended.
    Stream,
}

impl GroupEnd {
    pub fn known_time(self) -> Option<Nanos> {
        match self {
            Self::Boundary(time) | Self::SpanLimit(time) => Some(time),
            Self::SizeLimit | Self::Rewind | Self::Stream => None,
        }
    }

    /// Returns the exclusive end time of the group, or `Nanos::MAX` if all queued frames belong to
    /// the group.
    pub fn time(self) -> Nanos {
        self.known_time().unwrap_or(Nanos::MAX)
    }
}

/// The stream properties that determine which random access points start a new group of frames.
#[derive(Debug, Clone, Copy)]
pub struct BoundaryRule<'a> {
    pub vps: Option<&'a Vps>,
    pub has_vps_stream: bool,
    pub has_atlas: bool,
}

impl BoundaryRule<'_> {
    pub fn is_miv(self) -> bool {
        self.vps.is_some_and(|vps| vps.profile.is_miv())
    }

    /// Whether the decoder expects the atlas frames of each group to be numbered from 0. V-PCC and
    /// V-DMC decoders do, so they cannot start at every random access point. MIV decoders can.
    pub fn counts_frames_from_zero(self) -> bool {
        self.has_atlas && !self.is_miv()
    }

    /// Whether `frame` can be the first frame of a group, given that a VPS signals a new group
    /// there.
    pub fn may_open_group(self, component: UnitHeader, frame: &Frame) -> bool {
        if self.counts_frames_from_zero() && component.content() == Some(Content::Atlas) {
            frame.may_begin_sequence()
        } else {
            frame.is_random_access()
        }
    }

    /// Whether `frame` alone, without a new VPS, shows that a new group starts.
    pub fn opens_group(self, component: UnitHeader, frame: &Frame) -> bool {
        let is_first = frame.order.map(|order| order.low == 0);
        frame.is_random_access()
            && match component.content() {
                _ if !self.counts_frames_from_zero() => true,
                Some(Content::Atlas) if self.has_vps_stream => {
                    frame.has_sequence_set() && is_first != Some(false)
                }
                Some(Content::Atlas) => frame.has_sequence_set() || is_first == Some(true),
                _ => false,
            }
    }

    /// Whether decoding of `track` could start at `time`. Also true if the data needed to decide is
    /// missing.
    fn allows(self, component: UnitHeader, track: &ComponentQueue, time: Nanos) -> bool {
        let (before, after) = track.frames.split_at(track.index_of(time));
        let Some(next) = after
            .first()
            .filter(|next| !next.after_gap && !next.damaged)
        else {
            return true;
        };
        if component.content() == Some(Content::CommonAtlas) && next.time > time + TIME_TOLERANCE {
            return true;
        }
        let pictures = self.vps.map_or(1, |vps| vps.pictures_per_frame(component)) as usize;
        let is_between_maps =
            !before.len().is_multiple_of(pictures) && next.time > time + TIME_TOLERANCE;
        let leads = |frame: &Frame| !frame.skipped_leading && frame.time + TIME_TOLERANCE < time;
        next.is_random_access()
            && !is_between_maps
            && !after
                .iter()
                .take_while(|frame| frame.time <= next.time)
                .any(leads)
    }

    /// Whether a group ends at `time`. Every input stream must already have advanced to `time`.
    pub fn is_boundary(self, tracks: &BTreeMap<UnitHeader, ComponentQueue>, time: Nanos) -> bool {
        let opens = |(&component, track): (&UnitHeader, &ComponentQueue)| {
            let (before, after) = track.frames.split_at(track.index_of(time));
            let pictures = self.vps.map_or(1, |vps| vps.pictures_per_frame(component)) as usize;
            let has_gap = || {
                before
                    .iter()
                    .chain(after.first())
                    .any(|frame| frame.after_gap)
            };
            // The second map of a frame may also be a random access picture, but cannot start a
            // group.
            let is_first_map = before.len().is_multiple_of(pictures)
                || (has_gap() && after.first().is_some_and(Frame::has_sequence_set));
            after.first().is_some_and(|next| {
                next.time <= time + TIME_TOLERANCE && self.opens_group(component, next)
            }) && is_first_map
        };
        tracks.iter().any(opens) && self.all_allow(tracks, time)
    }

    /// Whether every component could start decoding at `time`. A component that is missing the data
    /// needed to decide does not prevent the start.
    pub fn all_allow(self, tracks: &BTreeMap<UnitHeader, ComponentQueue>, time: Nanos) -> bool {
        tracks
            .iter()
            .all(|(&component, track)| self.allows(component, track, time))
    }
}
