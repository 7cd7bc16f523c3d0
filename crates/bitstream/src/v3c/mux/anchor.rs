// SPDX-License-Identifier: MPL-2.0

//! Finds the group of frames that a V3C parameter set (VPS) belongs to.
//!
//! The VPS ID in a V3C unit header identifies the VPS that the unit needs, so timestamps only
//! select among groups with the same ID. However, a unit header taken from an SDP keeps the first
//! group's ID for the whole stream. IDs are therefore trusted only after they have been seen to
//! change. Until then, a VPS is matched by timestamp alone.

use std::collections::BTreeMap;

use super::boundary::BoundaryRule;
use super::frame::Frame;
use super::track::ComponentQueue;
use crate::time::{MILLISECOND, Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, HeaderField, UnitHeader};

/// The largest timestamp difference at which a V3C parameter set (VPS) is still matched to the
/// first frame of a group of frames.
pub const MAX_OFFSET: Nanos = 250 * MILLISECOND;

type Tracks = BTreeMap<UnitHeader, ComponentQueue>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VpsAnchor {
    /// The VPS belongs to the group of frames that starts at this time. If the group's first frames
    /// were lost, this is the VPS's own timestamp.
    At(Nanos),
    /// The VPS cannot be matched to a group of frames until more frames have arrived.
    Undecided,
    /// The VPS's timestamp falls in the middle of a group of frames, so the timestamp is wrong.
    Misplaced,
}

/// Finds the group of frames for the V3C parameter sets that have the IDs `ids` and the timestamp
/// `time`. Every component has been received up to the time `reached`. `tolerance` is about half a
/// frame duration, or `None` while the frame rate is unknown.
pub fn find(
    tracks: &Tracks,
    rule: BoundaryRule,
    time: Nanos,
    ids: &[u8],
    reached: Nanos,
    tolerance: Option<Nanos>,
) -> VpsAnchor {
    let has_arrived = |until: Nanos| reached.saturating_add(TIME_TOLERANCE) >= until;
    if !has_arrived(time) {
        return VpsAnchor::Undecided;
    }
    // Search the atlas components for the first frame of a group. If the stream has no atlas, a
    // random access point in any component may start a group.
    let leaders = || {
        tracks
            .iter()
            .filter(|(component, _)| !rule.has_atlas || component.content() == Some(Content::Atlas))
    };
    let mut openers = Vec::new();
    for (&component, track) in leaders() {
        for (index, frame) in track.frames.iter().enumerate() {
            let has_id = |id: u8| !track.has_current_vps_ids || ids.contains(&id);
            if frame.time.abs_diff(time) <= MAX_OFFSET
                && rule.may_open_group(component, frame)
                && frame.header.get(HeaderField::VpsId).is_none_or(has_id)
            {
                openers.push((frame.time.abs_diff(time), frame.time, track, index));
            }
        }
    }
    let nearest = openers.into_iter().min_by_key(|opener| opener.0);
    if let Some((..=TIME_TOLERANCE, opener_time, ..)) = nearest {
        return VpsAnchor::At(opener_time);
    }
    if tolerance.is_none() && !has_arrived(time + MAX_OFFSET) {
        return VpsAnchor::Undecided;
    }

    let tolerance = tolerance.unwrap_or(TIME_TOLERANCE);
    // An MIV atlas has too few frames to show whether `time` is in the middle of a group, so for
    // MIV the video components are checked too.
    let mut dense_tracks = tracks
        .iter()
        .filter(|(component, _)| match component.content() {
            Some(Content::Atlas) => true,
            Some(Content::Video) => !rule.counts_frames_from_zero(),
            _ => !rule.has_atlas,
        });
    let is_inside_group = dense_tracks.any(|(&component, track)| {
        let next = track
            .frames
            .get(track.index_of(time.saturating_sub(tolerance)));
        next.is_some_and(|frame| {
            !frame.after_gap && !frame.damaged && !rule.may_open_group(component, frame)
        })
    });
    if let Some((distance, opener_time, track, index)) = nearest {
        // If the nearest group's unit header refers to a different VPS ID, wait longer: a later
        // group may show that the IDs do change and can be used for matching.
        let named = track.frames[index].header.get(HeaderField::VpsId);
        let is_doubtful = distance > tolerance && named.is_some_and(|id| !ids.contains(&id));
        if !has_arrived(time + if is_doubtful { MAX_OFFSET } else { distance }) {
            return VpsAnchor::Undecided;
        }
        let is_certain = || {
            rule.all_allow(tracks, opener_time) && !may_have_lost_nearer_opener(track, index, time)
        };
        if distance <= tolerance || is_certain() {
            return VpsAnchor::At(opener_time);
        }
    }
    if is_inside_group {
        return if has_arrived(time + MAX_OFFSET) {
            VpsAnchor::Misplaced
        } else {
            VpsAnchor::Undecided
        };
    }
    // No atlas frame matches the VPS, because the frame was lost or omitted. A nearby random access
    // point in another component may still give the group's exact start time.
    let frames = tracks.values().flat_map(|track| &track.frames);
    let starts = frames
        .filter(|frame| frame.is_coded_random_access() && frame.has_sequence_set())
        .map(|frame| frame.time)
        .filter(|start| start.abs_diff(time) <= tolerance);
    VpsAnchor::At(
        starts
            .min_by_key(|start| start.abs_diff(time))
            .unwrap_or(time),
    )
}

/// Whether `track` may have lost a group's first frame that is closer to the VPS timestamp `time`
/// than the candidate frame at `index`.
fn may_have_lost_nearer_opener(track: &ComponentQueue, index: usize, time: Nanos) -> bool {
    let opener = track.frames[index].time;
    let distance = opener.abs_diff(time);
    let (frames, has_other_side): (&[Frame], bool) = if opener < time {
        let after = &track.frames[index + 1..];
        match after.iter().position(|frame| frame.time >= time + distance) {
            Some(last) => (&after[..=last], true),
            None => (after, !after.is_empty()),
        }
    } else {
        let before = &track.frames[..index];
        let first = before
            .iter()
            .rposition(|frame| frame.time + distance <= time);
        (
            &track.frames[first.map_or(0, |first| first + 1)..=index],
            true,
        )
    };
    // When a sender omits an atlas on purpose, frames are missing without any packet loss. The
    // candidate is therefore trusted only if another received frame lies closer to `time`.
    let has_frame_between = track
        .frames
        .iter()
        .any(|frame| frame.time != opener && frame.time.abs_diff(time) < distance);
    !has_other_side || !has_frame_between || frames.iter().any(|frame| frame.after_gap)
}
