// SPDX-License-Identifier: MPL-2.0

//! Finds where a group of frames ends: at a place where every component could start.

use std::collections::BTreeMap;

use super::frame::Frame;
use super::track::Track;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, UnitHeader, Vps};

/// What ends a group of frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The next group begins at this time.
    Boundary(Nanos),
    /// The group is too long, so the frames before this time are written as a piece of it.
    SpanLimit(Nanos),
    /// The group is too large, so all its frames so far are written as a piece of it.
    SizeLimit,
    /// The timestamps have jumped back.
    Rewind,
    /// Every input has ended.
    Stream,
}

impl End {
    pub fn known_time(self) -> Option<Nanos> {
        match self {
            Self::Boundary(time) | Self::SpanLimit(time) => Some(time),
            Self::SizeLimit | Self::Rewind | Self::Stream => None,
        }
    }

    /// The frames before this time are of the group.
    pub fn time(self) -> Nanos {
        self.known_time().unwrap_or(Nanos::MAX)
    }
}

/// What decides which random access points open a group.
#[derive(Debug, Clone, Copy)]
pub struct Rule<'a> {
    pub vps: Option<&'a Vps>,
    pub has_vps_stream: bool,
    pub has_atlas: bool,
}

impl Rule<'_> {
    pub fn is_miv(self) -> bool {
        self.vps.is_some_and(|vps| vps.profile.is_miv())
    }

    /// V-PCC and V-DMC decoders count a group's atlas frames from 0, so they cannot start at
    /// every random access point. MIV decoders can.
    pub fn counts_frames_from_zero(self) -> bool {
        self.has_atlas && !self.is_miv()
    }

    /// Whether `frame` can be the first of a group, if a VPS says that one begins there.
    pub fn may_open_group(self, component: UnitHeader, frame: &Frame) -> bool {
        if self.counts_frames_from_zero() && component.content() == Some(Content::Atlas) {
            frame.may_begin_sequence()
        } else {
            frame.is_random_access()
        }
    }

    /// Whether `frame` shows by itself that a group begins.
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

    /// Whether `track` could start at `time`, or has lost the data that would tell.
    fn allows(self, component: UnitHeader, track: &Track, time: Nanos) -> bool {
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

    /// Whether a group ends at `time`. Every stream must have come that far.
    pub fn is_boundary(self, tracks: &BTreeMap<UnitHeader, Track>, time: Nanos) -> bool {
        let opens = |(&component, track): (&UnitHeader, &Track)| {
            let (before, after) = track.frames.split_at(track.index_of(time));
            let pictures = self.vps.map_or(1, |vps| vps.pictures_per_frame(component)) as usize;
            let has_gap = || {
                before
                    .iter()
                    .chain(after.first())
                    .any(|frame| frame.after_gap)
            };
            // The second map of a frame may be a random access picture too.
            let is_first_map = before.len().is_multiple_of(pictures)
                || (has_gap() && after.first().is_some_and(Frame::has_sequence_set));
            after.first().is_some_and(|next| {
                next.time <= time + TIME_TOLERANCE && self.opens_group(component, next)
            }) && is_first_map
        };
        tracks.iter().any(opens) && self.all_allow(tracks, time)
    }

    /// Whether every component could start at `time`, or has lost the data that would tell.
    pub fn all_allow(self, tracks: &BTreeMap<UnitHeader, Track>, time: Nanos) -> bool {
        tracks
            .iter()
            .all(|(&component, track)| self.allows(component, track, time))
    }
}
