// SPDX-License-Identifier: MPL-2.0

//! Writes a V3C sample stream from the timed access units of its components.
//!
//! Decoders expect each component of a group of frames in a single V3C unit, so the muxer queues
//! frames until the next group boundary. A boundary is a V3C parameter set (VPS), or a time at
//! which decoding of every component can start. Each group is then processed in four steps:
//!
//! 1. `boundary` finds the end of the group, after `skew` and `anchor` have corrected its times.
//! 2. `group` and `part` work out how many of its frames are complete in every component.
//! 3. The state machine in `state` decides what is written.
//! 4. `writer` produces the bytes.
//!
//! The muxer has no clock. In a live pipeline, [`Scheduler`] decides when to stop waiting for an
//! input.

mod absence;
mod anchor;
mod boundary;
mod frame;
mod group;
mod overlap;
mod parameter_sets;
mod part;
mod pictures;
mod schedule;
mod skew;
mod state;
#[cfg(test)]
mod tests;
mod track;
mod writer;

use std::collections::{BTreeMap, BTreeSet};

use super::{ComponentFormat, Content, UnitHeader, Vps};
use crate::log::Logger;
use crate::nal::Loss;
use crate::time::{Nanos, SECOND, TIME_TOLERANCE};
use crate::{Result, debug};
use boundary::{BoundaryRule, GroupEnd};
use group::Group;
use parameter_sets::ParameterSets;
use part::ComponentFrames;
pub use schedule::{InputStatus, MAX_LAG, Scheduler, SchedulerOutcome};
use state::{Continuity, Decision, EntryPoint, GroupSummary, State, VpsStatus};
use track::{ComponentQueue, FinishedRange, FramePlacement};
pub use writer::Output;
use writer::{WriteRequest, Writer};

/// Limits on the duration, byte size and frame count of a group of frames. A group that exceeds a
/// limit is split, so that each component is written as several V3C units.
const MAX_SPAN: Nanos = 10 * SECOND;
const MAX_SIZE: usize = 64 << 20;
const MAX_FRAMES: usize = 4096;
/// If only late frames arrive and their timestamps span this duration, the muxer concludes that the
/// sender's timestamps jumped backwards. A shorter run is treated as stale packets.
const REWIND_AFTER: Nanos = SECOND;

const DAMAGE_DROPPED: &str = "Data is missing, so frames are dropped until every component can start again; stats counts them";
const DAMAGE_KEPT: &str =
    "Data is missing, so some groups of frames may not decode; they are flagged as corrupted";

/// One input buffer of a V3C component. It holds one access unit or, for video, any number of
/// complete NAL units.
#[derive(Debug, Clone, Copy, Default)]
pub struct Chunk<'a> {
    pub time: Nanos,
    /// NAL units, each prefixed with a 4-byte length, or with a start code for video.
    pub data: &'a [u8],
    /// The decoding order number (DON) of each NAL unit in `data`, where known.
    pub dons: &'a [Option<u16>],
    pub loss: Loss,
    /// The sender's marker flag, which signals that this buffer ends an access unit.
    pub marker: bool,
}

/// The stream times up to which all of the muxer's inputs have delivered data. Inputs that have
/// ended or timed out do not hold these times back.
#[derive(Debug, Clone, Copy)]
pub struct InputProgress {
    /// Every component has delivered the start of a frame with this timestamp or a later one.
    pub frames: Nanos,
    /// Every V3C parameter set up to this time has arrived.
    pub parameter_sets: Nanos,
}

impl InputProgress {
    const END: Self = Self {
        frames: Nanos::MAX,
        parameter_sets: Nanos::MAX,
    };
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Statistics {
    pub frames_out: u64,
    pub frames_dropped: u64,
    pub groups_whole: u64,
    pub groups_damaged: u64,
    /// The number of access units discarded because they arrived after their group of frames was
    /// written or had an impossible timestamp.
    pub access_units_discarded: u64,
}

#[derive(Debug, Default)]
pub struct Muxer {
    /// Whether to write damaged and undecodable frames instead of dropping them.
    pub keeps_damage: bool,
    /// The muxed output. The caller drains this field and `warnings`.
    pub output: Vec<Output>,
    pub warnings: Vec<String>,
    pub logger: Logger,
    pub statistics: Statistics,
    state: State,
    tracks: BTreeMap<UnitHeader, ComponentQueue>,
    sets: ParameterSets,
    writer: Writer,
    /// The timestamps of queued random access points that still have to be checked as possible
    /// boundaries between groups of frames.
    candidates: BTreeSet<Nanos>,
    closed: FinishedRange,
    /// The start time for the current group of frames if it is the continuation of a group that was
    /// split by a size or duration limit.
    continues_from: Option<Nanos>,
    /// The most recent estimate of the frame duration.
    frame_interval: Option<Nanos>,
    /// The earliest and latest timestamps in the current unbroken run of late frames. Used to
    /// detect that the sender's timestamps have jumped backwards.
    late_span: Option<(Nanos, Nanos)>,
}

impl Muxer {
    /// Adds a VPS that arrived on the parameter set stream.
    pub fn add_parameter_set(&mut self, time: Nanos, set: &[u8], after_gap: bool) {
        self.sets.add(time, set, after_gap, self.closed.until);
    }

    /// Records the VPS that is signalled in a component's caps for the frame at `time`.
    pub fn state_parameter_set(&mut self, time: Nanos, set: &[u8]) {
        self.sets.state(time, set);
    }

    /// Adds out-of-band NAL units from the SDP. If the component has no stream, these units are
    /// written in every group. Otherwise they stand in for the parameter sets that were sent before
    /// the receiver joined.
    pub fn add_out_of_band(&mut self, component: UnitHeader, units: Vec<Vec<u8>>) {
        let component = component.component();
        if units.is_empty() || self.writer.out_of_band.contains_key(&component) {
            return;
        }
        if let Some(track) = self.tracks.get_mut(&component) {
            track.add_sdp_parameter_sets(&units);
        }
        self.writer.out_of_band.insert(component, units);
    }

    /// Adds a buffer of a component. If `chunk` begins a frame, returns the stream time that the
    /// input has reached. `source` identifies the stream if the component has several.
    pub fn add(
        &mut self,
        header: UnitHeader,
        coding: ComponentFormat,
        source: usize,
        chunk: &Chunk,
    ) -> Result<Option<Nanos>> {
        let component = header.component();
        let track = self.tracks.entry(component).or_insert_with(|| {
            let mut track = ComponentQueue::new(coding);
            if let Some(units) = self.writer.out_of_band.get(&component) {
                track.add_sdp_parameter_sets(units);
            }
            track
        });
        track.set_coding(coding);
        let mut reached = None;
        for placement in track.add(header, source, chunk, self.closed, MAX_SIZE)? {
            reached = self.note_placement(placement).or(reached);
        }
        self.count_discarded();
        Ok(reached)
    }

    /// Records a new random access point as a possible group boundary, and tracks runs of late
    /// frames. Returns the stream time that the input has reached, or `None` for a leading picture.
    fn note_placement(&mut self, placement: FramePlacement) -> Option<Nanos> {
        match placement {
            FramePlacement::Late(time) => {
                let (earliest, latest) = self.late_span.unwrap_or((time, time));
                self.late_span = Some((earliest.min(time), latest.max(time)));
                return Some(time);
            }
            FramePlacement::RandomAccess(time) => self.add_candidate(time),
            FramePlacement::Leading | FramePlacement::Trailing(_) => {}
        }
        self.late_span = None;
        placement.time()
    }

    fn add_candidate(&mut self, time: Nanos) {
        self.candidates.insert(time);
        if self.candidates.len() > 2 * MAX_FRAMES {
            self.candidates.pop_last();
        }
    }

    fn count_discarded(&mut self) {
        for (component, track) in &mut self.tracks {
            for (time, reason) in track.discarded.drain(..) {
                self.statistics.access_units_discarded += 1;
                debug!(
                    self.logger,
                    "Discarded the access unit of {component} at {}: {reason}",
                    seconds(time)
                );
                // A VPS may have been matched to the discarded frame, so redo the matching of VPSs
                // to groups of frames.
                self.sets.forget_anchors(self.closed.until);
                self.sets.doubt_anchor(time);
            }
        }
    }

    pub fn has_started(&self) -> bool {
        self.state != State::Starting
    }

    /// Returns the memory used by the queued frames of all components, in bytes.
    pub fn held_bytes(&self) -> usize {
        self.tracks.values().map(ComponentQueue::held_bytes).sum()
    }

    /// Returns the earliest timestamp of any queued frame, ignoring RASL pictures, which depend on
    /// an earlier group. Common atlas data is not a frame by itself, so its timestamp is used only
    /// if nothing else is queued.
    fn first_time(&self) -> Option<Nanos> {
        let frames = self.tracks.values().flat_map(|track| &track.frames);
        let is_common = |header: UnitHeader| header.content() == Some(Content::CommonAtlas);
        frames
            .filter(|frame| !frame.skipped_leading)
            .min_by_key(|frame| (is_common(frame.header), frame.time))
            .map(|frame| frame.time)
    }

    /// Returns the start time of the group of frames that is being collected. The result is never
    /// earlier than the end of the previous group.
    fn open_group_start(&self) -> Option<Nanos> {
        Some(self.first_time()?.max(self.closed.until))
    }

    fn vps_at(&self, time: Nanos) -> Option<Vps> {
        Vps::parse(self.sets.at(time)?).ok()
    }

    fn rule<'a>(&self, vps: Option<&'a Vps>) -> BoundaryRule<'a> {
        let has_atlas = self
            .tracks
            .keys()
            .any(|component| component.content() == Some(Content::Atlas));
        BoundaryRule {
            vps,
            has_vps_stream: self.sets.has_stream,
            has_atlas,
        }
    }

    /// Removes timestamp offsets between the components, and matches each queued V3C parameter set
    /// to the start of its group of frames.
    fn correct_times(&mut self, horizon: InputProgress) {
        let Some(start) = self.open_group_start() else {
            return;
        };
        let vps = self.vps_at(start);
        let tolerance = self
            .frame_interval
            .or_else(|| skew::frame_interval(&self.tracks, vps.as_ref()))
            .map(skew::tolerance);
        let conditions = skew::SkewContext {
            tolerance: tolerance.unwrap_or(0),
            reached: horizon.frames,
            is_starting: !self.has_started(),
        };
        // After a short backward timestamp jump, frames from before and after the jump are queued
        // together. Their offset is not skew between components, so it must not be corrected.
        let corrections = if self.tracks.values().any(|track| track.overlap.is_some()) {
            Vec::new()
        } else {
            skew::correct(&mut self.tracks, vps.as_ref(), conditions)
        };
        for correction in &corrections {
            debug!(
                self.logger,
                "Moved the times of {} by {} us to meet the other components",
                correction.component,
                correction.shift / 1000
            );
        }
        if !corrections.is_empty() {
            // Frame timestamps have changed, so rebuild the boundary candidates and match the V3C
            // parameter sets to their groups again.
            let frames = self.tracks.values().flat_map(|track| &track.frames);
            let starts = frames.filter(|frame| frame.is_random_access());
            self.candidates = starts.map(|frame| frame.time).collect();
            self.sets.forget_anchors(self.closed.until);
        }
        let rule = self.rule(vps.as_ref());
        let misplaced = self.sets.anchor(|time, ids| {
            anchor::find(&self.tracks, rule, time, ids, horizon.frames, tolerance)
        });
        for time in misplaced {
            debug!(
                self.logger,
                "Discarded the V3C parameter set at {}: no group of frames begins there",
                seconds(time)
            );
        }
    }

    /// Returns the end time of the group of frames that is being collected, or `None` if the group
    /// has not fully arrived.
    fn next_boundary(&mut self, horizon: InputProgress) -> Option<Nanos> {
        let start = self.open_group_start()?;
        let vps = self.vps_at(start);
        let rule = self.rule(vps.as_ref());
        let reached = horizon.frames.saturating_add(TIME_TOLERANCE);
        let next_set = self
            .sets
            .next_boundary(start)
            .filter(|&time| time <= reached);
        let mut end = next_set;
        // The loop terminates because each iteration either breaks or removes a candidate.
        while let Some(&time) = self.candidates.first() {
            if time > reached || next_set.is_some_and(|set| set <= time + TIME_TOLERANCE) {
                break;
            }
            if time > start + TIME_TOLERANCE && rule.is_boundary(&self.tracks, time) {
                end = Some(time);
                break;
            }
            self.candidates.pop_first();
        }
        let end = end.filter(|&end| !self.sets.awaits_anchor_before(end))?;
        // Until the frame rate is known, a timestamp offset between components looks like a very
        // short first group of frames, so wait for more data.
        if !self.has_started()
            && end <= start + skew::MAX_SKEW
            && horizon.frames < end + anchor::MAX_OFFSET
            && skew::frame_interval(&self.tracks, vps.as_ref()).is_none()
        {
            return None;
        }
        // If the group has no VPS yet, wait for the VPS stream to catch up. The VPS may just be
        // late, and only the arrival of the next VPS shows that it was lost.
        let awaited = if rule.is_miv() { start } else { end };
        let has_vps_or_never_will = self.sets.opens_at(start)
            || horizon.parameter_sets.saturating_add(TIME_TOLERANCE) >= awaited;
        has_vps_or_never_will.then_some(end)
    }

    /// Writes every group of frames that has fully arrived, given the inputs' progress `horizon`.
    /// Also splits a group that exceeds the size or duration limit.
    pub fn write(&mut self, horizon: InputProgress) {
        self.write_complete_groups(horizon);
        self.enforce_limits(horizon);
    }

    fn write_complete_groups(&mut self, horizon: InputProgress) {
        self.correct_times(horizon);
        // The loop terminates because each iteration advances `closed.until` to the boundary found,
        // the next boundary must be later, and only new input adds boundaries.
        while let Some(end) = self.next_boundary(horizon) {
            self.close_group(GroupEnd::Boundary(end));
        }
    }

    fn enforce_limits(&mut self, horizon: InputProgress) {
        if self.held_bytes() > MAX_SIZE {
            self.discard_late_frames();
        }
        let has_too_many = |track: &ComponentQueue| track.frames.len() > MAX_FRAMES;
        if self.held_bytes() > MAX_SIZE || self.tracks.values().any(has_too_many) {
            self.warnings.push(format!(
                "A group of frames exceeds the limit of {} MiB or {MAX_FRAMES} pictures, and is written in pieces",
                MAX_SIZE >> 20
            ));
            self.close_group(GroupEnd::SizeLimit);
            return;
        }
        let is_too_long = |start: Nanos| horizon.frames > start + MAX_SPAN;
        if horizon.frames == Nanos::MAX || !self.open_group_start().is_some_and(is_too_long) {
            return;
        }
        // Keep the last second queued, because a late VPS may still start a new group there.
        let end = horizon.frames - SECOND;
        let is_recent = |time: Nanos| (end - MAX_SPAN / 2..end).contains(&time);
        let mut frames = self.tracks.values().flat_map(|track| &track.frames);
        if frames.any(|frame| is_recent(frame.time)) {
            self.warnings.push(format!(
                "A group of frames exceeds the limit of {} s, and is written in pieces",
                MAX_SPAN / SECOND
            ));
            self.close_group(GroupEnd::SpanLimit(end));
        } else {
            // The span limit was exceeded because of an outage, so close the group as a normal one.
            self.close_group(GroupEnd::Boundary(end));
        }
    }

    fn discard_late_frames(&mut self) {
        for track in self.tracks.values_mut() {
            track.discard_late_frames();
        }
        self.late_span = None;
        self.count_discarded();
    }

    /// Detects a backward jump in the sender's timestamps. After a jump, writes the queued frames,
    /// restarts the timeline with the frames that had been set aside as late, and returns the
    /// latest timestamp of those frames. Returns `None` if there was no jump.
    pub fn rewind_after_jump(&mut self) -> Option<Nanos> {
        let (earliest, latest) = self.late_span?;
        let late_tracks = self.tracks.values().filter(|track| track.has_late_frames());
        if latest - earliest < REWIND_AFTER || 2 * late_tracks.count() <= self.tracks.len() {
            return None;
        }
        debug!(
            self.logger,
            "The timestamps have jumped back from {} to {}",
            seconds(self.closed.until),
            seconds(earliest)
        );
        self.write_complete_groups(InputProgress::END);
        self.close_group(GroupEnd::Rewind);
        self.state = self.state.interrupted();
        self.closed = FinishedRange::default();
        self.late_span = None;
        self.sets.rewind();
        let placements: Vec<_> = self
            .tracks
            .values_mut()
            .flat_map(ComponentQueue::rewind)
            .collect();
        for placement in placements {
            self.note_placement(placement);
        }
        self.count_discarded();
        Some(latest)
    }

    /// Writes all queued frames at the end of the stream.
    pub fn finish(&mut self) {
        for (&component, track) in &mut self.tracks {
            track.finish(component, self.closed);
        }
        self.discard_late_frames();
        self.write_complete_groups(InputProgress::END);
        self.close_group(GroupEnd::Stream);
    }

    /// Removes the current group of frames from the component queues, and writes as many of its
    /// frames as the loss recovery state machine allows.
    fn close_group(&mut self, end: GroupEnd) {
        let continues_from = self.continues_from.take();
        let group_start = self.open_group_start();
        let vps = self.vps_at(group_start.unwrap_or(self.closed.until));
        let rule = self.rule(vps.as_ref());
        // Leading pictures can precede the group's boundary only in streams that may start a group
        // at any random access point, such as MIV. Those streams use the unclamped start time.
        let earliest = if rule.counts_frames_from_zero() {
            group_start
        } else {
            self.first_time()
        };
        let start = continues_from.or(earliest).unwrap_or(self.closed.until);
        let vps_time = start.max(self.closed.until);

        self.candidates.retain(|&time| time > end.time());
        self.closed = FinishedRange {
            previous_start: start,
            until: end.known_time().unwrap_or(vps_time),
        };
        self.continues_from = match end {
            GroupEnd::SpanLimit(time) => Some(time),
            GroupEnd::SizeLimit => group_start,
            GroupEnd::Boundary(_) | GroupEnd::Rewind | GroupEnd::Stream => None,
        };

        self.frame_interval =
            skew::frame_interval(&self.tracks, vps.as_ref()).or(self.frame_interval);
        let vps_id = self
            .tracks
            .values()
            .find_map(|track| track.current_vps_id(end.time()));
        let vps_status = self.sets.activate(vps_time, vps_id);
        let vps = self.sets.parsed();
        let rule = self.rule(vps.as_ref());
        let streamed = self.tracks.keys().copied().collect();
        let mut parts: Vec<_> = self
            .tracks
            .iter_mut()
            .map(|(&component, track)| {
                ComponentFrames::take(component, track, end.time(), vps.as_ref())
            })
            .collect();
        overlap::flag_outdated_frames(&mut parts, end.time());
        if group_start.is_none() || parts.iter().all(|part| part.frames.is_empty()) {
            return;
        }
        let mut group = Group::new(
            parts,
            start..end.time(),
            continues_from.is_some() || self.continues_from.is_some(),
            self.frame_interval,
        );
        let opens_group = continues_from.is_none() && group.opens(rule);
        let evidence = GroupSummary {
            vps: check_vps(vps_status, &self.sets, &group, rule, opens_group),
            join: if group.begins_after_gap() {
                Continuity::AfterGap
            } else {
                Continuity::Seamless
            },
            entry: if (vps_status == VpsStatus::Own || opens_group)
                && group.can_start(self.sets.matches_sdp())
            {
                EntryPoint::RandomAccess
            } else {
                EntryPoint::Dependent
            },
            extent: group.extent(end),
        };
        let decision = self.state.decide(evidence);
        // Even when damaged frames are to be kept, no V3C unit can be written before the first VPS.
        let keeps_damage = self.keeps_damage && !self.sets.in_force.is_empty();
        let written = match decision {
            _ if keeps_damage => group.frames,
            Decision::Drop(_) => 0,
            Decision::Continue(_) | Decision::Restart(_) => group.complete_frames(),
        };
        self.statistics.count(decision, written, group.frames);
        for component in group.damaged_components().filter(|_| !decision.is_whole()) {
            debug!(
                self.logger,
                "Data of {component} is missing in or next to the group at {}",
                seconds(start)
            );
        }
        debug!(
            self.logger,
            "Group at {} in state {:?}: {decision}; writing {written} of {} frames",
            seconds(start),
            self.state,
            group.frames
        );
        if self.state.reports_damage(decision) {
            let text = if keeps_damage {
                DAMAGE_KEPT
            } else {
                DAMAGE_DROPPED
            };
            self.warnings.push(text.into());
        }

        let job = WriteRequest {
            decision,
            keeps_damage,
            is_resuming: self.state.must_restart(evidence.join),
            has_own_vps: vps_status == VpsStatus::Own,
            opens_group,
            rule,
            sets: &self.sets.in_force,
            streamed,
            end: end.known_time(),
        };
        let output = self.writer.write(&mut group, &job, &mut self.warnings);
        self.state = self.state.after(decision, output.is_some());
        self.output.extend(output);
    }
}

/// Returns `Missing` instead of `Inherited` if the group should have its own VPS and there is
/// evidence that this VPS was lost. Otherwise returns `status`.
fn check_vps(
    status: VpsStatus,
    sets: &ParameterSets,
    group: &Group,
    rule: BoundaryRule,
    opens_group: bool,
) -> VpsStatus {
    let needs_own = opens_group && rule.counts_frames_from_zero();
    // A lost VPS shows up as a gap only when the next VPS arrives, which may be late or never. So
    // also treat the VPS as lost if the group's atlas is inconsistent with the active VPS.
    let is_outdated = || sets.has_stream && rule.vps.is_some_and(|vps| group.contradicts(vps));
    if status == VpsStatus::Inherited && needs_own && (sets.has_gap() || is_outdated()) {
        VpsStatus::Missing
    } else {
        status
    }
}

impl Statistics {
    fn count(&mut self, decision: Decision, written: usize, frames: usize) {
        self.frames_out += written as u64;
        self.frames_dropped += (frames - written) as u64;
        if decision.is_whole() {
            self.groups_whole += 1;
        } else {
            self.groups_damaged += 1;
        }
    }
}

fn seconds(time: Nanos) -> String {
    format!("{:.3} s", time as f64 / SECOND as f64)
}
