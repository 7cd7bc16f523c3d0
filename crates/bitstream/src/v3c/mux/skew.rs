// SPDX-License-Identifier: MPL-2.0

//! Removes a constant offset between the timestamps of the components.
//!
//! Downstream of `rtspsrc`, each component has its own jitter buffer, so the access units of one
//! frame differ in timestamp by a few milliseconds. An offset (skew) of less than half a frame
//! duration can be measured against the nearest frame of a reference component. Packet loss does
//! not distort the measurement, because the remaining frames keep their regular timestamps.

use std::collections::BTreeMap;

use super::track::ComponentQueue;
use crate::time::{MILLISECOND, Nanos, TIME_TOLERANCE};
use crate::v3c::{Content, UnitHeader, Vps};

/// The smallest timestamp offset between components that is corrected. Smaller offsets are rounding
/// errors.
const MIN_SKEW: Nanos = MILLISECOND / 2;
pub const MAX_SKEW: Nanos = 50 * MILLISECOND;

type Tracks = BTreeMap<UnitHeader, ComponentQueue>;

#[derive(Debug, Clone, Copy)]
pub struct SkewCorrection {
    pub component: UnitHeader,
    /// The nanoseconds that were added to the component's times.
    pub shift: i64,
}

/// Estimates the interval between a component's pictures from their timestamps. The estimate is
/// based on the median, so lost pictures and wrong timestamps do not distort it.
fn picture_interval(track: &ComponentQueue) -> Option<Nanos> {
    let mut steps = Vec::new();
    for run in track.frames.chunk_by(|_, next| !next.after_gap) {
        let coded = run.iter().filter(|frame| frame.coded_units() > 0);
        let mut times: Vec<_> = coded.map(|frame| frame.time).collect();
        times.sort_unstable();
        steps.extend(times.windows(2).map(|pair| pair[1] - pair[0]));
    }
    steps.retain(|&step| step > TIME_TOLERANCE);
    steps.sort_unstable();
    let median = *steps.get(steps.len().checked_sub(1)? / 2)?;
    // Average the intervals near the median to cancel the rounding to RTP clock ticks.
    steps.retain(|step| step.abs_diff(median) <= median / 10);
    Some(steps.iter().sum::<Nanos>() / steps.len() as Nanos)
}

/// Estimates the frame duration from the timestamps of the queued atlas and video frames.
pub fn frame_interval(tracks: &Tracks, vps: Option<&Vps>) -> Option<Nanos> {
    let interval_of = |(&component, track): (&UnitHeader, &ComponentQueue)| {
        let maps = vps.map_or(1, |vps| vps.pictures_per_frame(component));
        match component.content()? {
            Content::Atlas | Content::Video => picture_interval(track)?.checked_mul(maps.into()),
            _ => None,
        }
    };
    tracks.iter().filter_map(interval_of).min()
}

/// Returns the largest timestamp difference between two access units of the same frame.
pub fn tolerance(frame_interval: Nanos) -> Nanos {
    (frame_interval / 2)
        .saturating_sub(MILLISECOND)
        .clamp(TIME_TOLERANCE, MAX_SKEW)
}

/// Returns the component that the other components' timestamps are aligned to: the first atlas, or
/// else the first component that is not common atlas data, which may skip frames.
fn reference(tracks: &Tracks) -> Option<UnitHeader> {
    let components = || tracks.keys().copied();
    components()
        .find(|component| component.content() == Some(Content::Atlas))
        .or_else(|| components().find(|other| other.content() != Some(Content::CommonAtlas)))
}

/// Returns the signed offset from `time` to the timestamp of the nearest frame of `reference`.
fn distance_to(reference: &ComponentQueue, time: Nanos) -> Option<i64> {
    let distances = reference
        .frames
        .iter()
        .map(|frame| frame.time as i64 - time as i64);
    distances.min_by_key(|distance| distance.abs())
}

/// The timestamp offset between a component and the reference component, measured at one random
/// access point.
#[derive(Debug, Clone, Copy)]
struct SkewMeasurement {
    /// The index of the first queued frame whose timestamp needs the correction.
    first: usize,
    shift: i64,
    time: Nanos,
}

/// The muxer state that is needed to measure timestamp offsets between components.
#[derive(Debug, Clone, Copy)]
pub struct SkewContext {
    /// The largest timestamp offset to correct. With a larger offset, an access unit could be
    /// matched to the wrong frame.
    pub tolerance: Nanos,
    /// The stream time up to which every input has delivered its frames.
    pub reached: Nanos,
    /// Whether no group of frames has been written yet. At the start there are no earlier
    /// timestamps to compare with, so an offset is corrected without confirmation.
    pub is_starting: bool,
}

fn measure(
    reference: &ComponentQueue,
    track: &ComponentQueue,
    has_times_between_frames: bool,
    conditions: SkewContext,
) -> Option<SkewMeasurement> {
    let SkewContext { tolerance, .. } = conditions;
    // After a seek, a timestamp beyond the reference component's last frame may be close to that
    // frame by chance. Such timestamps are therefore measured only at the start of the stream.
    let margin = if conditions.is_starting { tolerance } else { 0 };
    let reached = reference.frames.last()?.time.min(conditions.reached) + margin;
    // Some components have access units timestamped between two frames. Those never carry a
    // sequence parameter set, so requiring one selects an access unit that is on a frame time.
    let index = track.frames.iter().rposition(|frame| {
        frame.time <= reached
            && frame.is_coded_random_access()
            && (!has_times_between_frames || frame.has_sequence_set())
    })?;
    let time = track.frames[index].time;
    let shift = distance_to(reference, time)
        .filter(|shift| (MIN_SKEW..=tolerance).contains(&shift.unsigned_abs()))?;
    let is_whole_track_off = distance_to(reference, track.frames[0].time)
        .is_some_and(|first| first.abs_diff(shift) <= TIME_TOLERANCE.min(shift.unsigned_abs() / 2));
    Some(SkewMeasurement {
        first: if is_whole_track_off { 0 } else { index },
        shift,
        time,
    })
}

/// Shifts the timestamps of each component whose latest random access point is slightly offset from
/// the reference component's frames. Returns the corrections that were applied.
pub fn correct(
    tracks: &mut Tracks,
    vps: Option<&Vps>,
    conditions: SkewContext,
) -> Vec<SkewCorrection> {
    let Some(reference) = reference(tracks) else {
        return Vec::new();
    };
    let measurements: Vec<_> = tracks
        .iter()
        .filter(|(component, _)| **component != reference)
        .filter_map(|(&component, track)| {
            let maps = vps.map_or(1, |vps| vps.pictures_per_frame(component));
            // Interleaved maps have timestamps between frame times. So do displacements, if the
            // sender spreads a frame's submeshes over the frame duration.
            let is_spread = maps > 1 || component.content() == Some(Content::Displacement);
            let measurement = measure(&tracks[&reference], track, is_spread, conditions)?;
            Some((component, measurement))
        })
        .collect();
    let mut corrections = Vec::new();
    for (component, measurement) in measurements {
        let SkewMeasurement { first, shift, time } = measurement;
        let Some(track) = tracks.get_mut(&component) else {
            continue;
        };
        // A sudden large offset may be a single corrupted timestamp, so it is corrected only after
        // being measured at two different random access points.
        let earlier = track.unconfirmed_skew.replace((time, shift));
        let is_confirmed = earlier.is_some_and(|(other_time, other)| {
            other_time != time && other.abs_diff(shift) <= TIME_TOLERANCE
        });
        if conditions.is_starting || shift.unsigned_abs() <= TIME_TOLERANCE || is_confirmed {
            track.unconfirmed_skew = None;
            track.shift_from(first, shift);
            corrections.push(SkewCorrection { component, shift });
        }
    }
    corrections
}
