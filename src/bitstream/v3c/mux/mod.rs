// SPDX-License-Identifier: MPL-2.0

//! Writes a V3C sample stream from the timed access units of its components.
//!
//! Decoders want a group of frames as one unit for each component, so frames are held until the
//! next boundary: a V3C parameter set, or a place where every component can start. A group is then
//! judged as a whole. It must follow one without loss or be a place to start, and it is cut after
//! the last frame that is whole in every component.

mod absence;
mod boundary;
mod frame;
mod group;
mod parameter_sets;
mod part;
mod pictures;
mod track;
mod writer;

use std::collections::{BTreeMap, BTreeSet};

use super::{Coding, Content, HeaderField, UnitHeader, Vps, without_atlases};
use crate::bitstream::Result;
use crate::bitstream::nal::Loss;
use crate::bitstream::time::{Nanos, SAME_TIME, SECOND};
use boundary::Rule;
use frame::Frame;
use group::Group;
use parameter_sets::ParameterSets;
use part::{Part, Sequel};
use track::Track;

/// A group that is longer or larger is written in several units for each component.
const MAX_SPAN: Nanos = 10 * SECOND;
const MAX_SIZE: usize = 64 << 20;
const MAX_FRAMES: usize = 4096;

/// One buffer of a component: an access unit, or for video any number of whole NAL units.
#[derive(Debug, Clone, Copy, Default)]
pub struct Chunk<'a> {
    pub time: Nanos,
    /// NAL units behind 4-byte lengths, or for video behind start codes.
    pub data: &'a [u8],
    /// The decoding order number of each unit, where it has one.
    pub dons: &'a [Option<u16>],
    pub loss: Loss,
    /// The sender says that an access unit ends with it.
    pub marker: bool,
}

/// How far the inputs have come. A stream that has ended or is overdue does not hold them back.
#[derive(Debug, Clone, Copy)]
pub struct Horizon {
    /// Every component has begun a frame at this time or later.
    pub frames: Nanos,
    /// Every V3C parameter set up to this time has come.
    pub parameter_sets: Nanos,
}

/// A stretch of the sample stream.
#[derive(Debug)]
pub struct Output {
    /// The times of its first frame, and of the frame after its last if that is known.
    pub span: (Nanos, Option<Nanos>),
    pub units: Vec<Vec<u8>>,
    /// Frames are missing before it.
    pub discont: bool,
    /// It may not decode.
    pub corrupted: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Statistics {
    pub frames_out: u64,
    pub frames_dropped: u64,
    pub groups_whole: u64,
    pub groups_damaged: u64,
}

#[derive(Debug, Default)]
pub struct Muxer {
    /// Whether frames that may not decode are written too.
    pub keeps_damage: bool,
    pub output: Vec<Output>,
    pub warnings: Vec<String>,
    pub statistics: Statistics,
    tracks: BTreeMap<UnitHeader, Track>,
    sets: ParameterSets,
    /// NAL units from the session description, by component.
    out_of_band: BTreeMap<UnitHeader, Vec<Vec<u8>>>,
    /// The times of random access points that may yet prove to be boundaries.
    candidates: BTreeSet<Nanos>,
    /// Where a limit, and not a boundary, ended the last group.
    split_at: Option<Nanos>,
    /// The last group was written to its end, so the next may refer to it.
    is_decoding: bool,
    has_started: bool,
    /// The atlases that the last group was written without.
    absent: BTreeSet<u8>,
}

impl Muxer {
    pub fn add_parameter_set(&mut self, time: Nanos, set: &[u8], after_gap: bool) {
        self.sets.add(time, set, after_gap);
    }

    /// A component's caps have this set for its frame at `time`.
    pub fn state_parameter_set(&mut self, time: Nanos, set: &[u8]) {
        self.sets.state(time, set);
    }

    /// Without a stream, the component is these units in every group. With one, their parameter
    /// sets stand in for those that were sent before a receiver joined.
    pub fn add_out_of_band(&mut self, component: UnitHeader, units: Vec<Vec<u8>>) {
        let component = component.component();
        if !units.is_empty() && !self.out_of_band.contains_key(&component) {
            self.tracks
                .get_mut(&component)
                .into_iter()
                .for_each(|track| track.state_sets(&units));
            self.out_of_band.insert(component, units);
        }
    }

    /// Returns the latest time of the frames that `chunk` begins. `source` tells apart the streams
    /// of one component.
    pub fn add(
        &mut self,
        header: UnitHeader,
        coding: Coding,
        source: usize,
        chunk: &Chunk,
    ) -> Result<Option<Nanos>> {
        let track = self.tracks.entry(header.component()).or_insert_with(|| {
            let mut track = Track::new(coding);
            self.out_of_band
                .get(&header.component())
                .into_iter()
                .for_each(|units| track.state_sets(units));
            track
        });
        if track.coding != coding {
            (track.coding, track.sets) = (coding, super::SetCache::new(coding));
        }
        let begun = track.add(header, source, chunk, MAX_SIZE)?;
        let is_candidate = |time: &Nanos| {
            track
                .frames
                .iter()
                .rev()
                .find(|frame| frame.time.abs_diff(*time) <= SAME_TIME)
                .is_some_and(Frame::is_random_access)
        };
        self.candidates.extend(begun.filter(is_candidate));
        Ok(begun)
    }

    pub fn has_started(&self) -> bool {
        self.has_started
    }

    fn first_time(&self) -> Option<Nanos> {
        let frames = self.tracks.values().flat_map(|track| &track.frames);
        frames
            .filter(|frame| !frame.skipped_leading)
            .map(|frame| frame.time)
            .min()
    }

    fn vps_at(&self, time: Nanos) -> Option<Vps> {
        Vps::parse(self.sets.at(time)?).ok()
    }

    fn rule<'a>(&self, vps: Option<&'a Vps>) -> Rule<'a> {
        let has_atlas = self
            .tracks
            .keys()
            .any(|component| component.content() == Some(Content::Atlas));
        Rule {
            vps,
            has_vps_stream: self.sets.has_stream,
            has_atlas,
        }
    }

    /// The end of the first group that is complete.
    fn next_boundary(&mut self, horizon: Horizon) -> Option<Nanos> {
        let start = self.first_time()?;
        let start = start.max(self.split_at.unwrap_or(0));
        let vps = self.vps_at(start);
        let rule = self.rule(vps.as_ref());
        let next_set = self.sets.times().find(|&time| time > start + SAME_TIME);
        let until = horizon.frames.saturating_add(SAME_TIME);
        let mut end = next_set.filter(|&time| time <= until);
        while let Some(&time) = self
            .candidates
            .first()
            .filter(|&&time| time <= until && end.is_none_or(|end| time + SAME_TIME < end))
        {
            if time > start + SAME_TIME && rule.is_boundary(&self.tracks, time) {
                end = Some(time);
                break;
            }
            self.candidates.pop_first();
        }
        // A group's own VPS may be late. Only the next one shows whether it is lost.
        let awaited = if rule.is_miv() { start } else { end? };
        end.filter(|_| {
            self.sets.opens_at(start) || horizon.parameter_sets.saturating_add(SAME_TIME) >= awaited
        })
    }

    /// Writes the groups that are complete.
    pub fn write(&mut self, horizon: Horizon) {
        while let Some(end) = self.next_boundary(horizon) {
            self.write_group(end);
            self.split_at = None;
        }
        let size: usize = self.tracks.values().map(|track| track.size).sum();
        let start = self
            .first_time()
            .map(|start| start.max(self.split_at.unwrap_or(0)));
        if size > MAX_SIZE
            || self
                .tracks
                .values()
                .any(|track| track.frames.len() > MAX_FRAMES)
        {
            self.warnings.push(format!("A group of frames exceeds the limit of {} MiB or {MAX_FRAMES} pictures, and is written in pieces", MAX_SIZE >> 20));
            self.write_group(Nanos::MAX);
            self.split_at = start;
        } else if horizon.frames != Nanos::MAX
            && start.is_some_and(|start| horizon.frames > start + MAX_SPAN)
        {
            self.warnings.push(format!(
                "A group of frames exceeds the limit of {} s, and is written in pieces",
                MAX_SPAN / SECOND
            ));
            // A late VPS may yet open a group in the last second.
            let end = horizon.frames - SECOND;
            self.write_group(end);
            self.split_at = Some(end);
        }
    }

    /// Writes all that is held.
    pub fn finish(&mut self) {
        self.tracks
            .iter_mut()
            .for_each(|(&component, track)| track.finish(component));
        self.write(Horizon {
            frames: Nanos::MAX,
            parameter_sets: Nanos::MAX,
        });
        self.write_group(Nanos::MAX);
    }

    fn write_group(&mut self, end: Nanos) {
        self.candidates.retain(|&time| time > end);
        let Some(first) = self.first_time() else {
            return self
                .tracks
                .values_mut()
                .for_each(|track| drop(track.take(track.frames.len())));
        };
        let start = self.split_at.unwrap_or(first);
        let has_own_vps = self.sets.advance(start);
        let vps = self.vps_at(start);
        let rule = self.rule(vps.as_ref());
        let parts = self
            .tracks
            .iter_mut()
            .map(|(&component, track)| Part::take(component, track, end, vps.as_ref()));
        let mut group = Group::new(parts.collect(), start);

        let opens = |part: &Part| {
            part.frames
                .first()
                .is_some_and(|first| rule.opens_group(part.component, first))
        };
        let opens_group = self.split_at.is_none() && group.parts.iter().any(opens);
        let needs_own_vps = opens_group && rule.has_atlas && !rule.is_miv();
        // Only the next VPS would show a gap, and that may be late or never come.
        let is_outdated = |vps: &Vps| {
            self.sets.has_stream && group.parts.iter().any(|part| part.contradicts(vps))
        };
        let lacks_vps = self.sets.in_force.is_empty()
            || (needs_own_vps
                && !has_own_vps
                && (self.sets.has_gap() || vps.as_ref().is_some_and(is_outdated)));
        let resumes = !self.is_decoding || group.parts.iter().any(Part::begins_after_gap);
        let can_start = || {
            (has_own_vps || opens_group)
                && group
                    .parts
                    .iter()
                    .all(|part| part.can_start(start, self.sets.is_as_stated()))
        };
        let has_loss = group.has_loss();
        let whole = match (lacks_vps || (resumes && !can_start()), has_loss) {
            (true, _) => None,
            (false, true) => group.whole_frames(),
            (false, false) => Some((
                group.frames,
                group.parts.iter().map(|part| part.frames.len()).collect(),
            )),
        };
        let count = whole.as_ref().map_or(0, |(count, _)| *count);
        let is_whole = whole.is_some() && count == group.frames;
        let keeps_all = self.keeps_damage && !self.sets.in_force.is_empty();
        let written = if keeps_all { group.frames } else { count };
        self.statistics.frames_out += written as u64;
        self.statistics.frames_dropped += (group.frames - written) as u64;
        self.statistics.groups_whole += u64::from(is_whole);
        self.statistics.groups_damaged += u64::from(!is_whole);
        if !is_whole || (resumes && self.has_started) {
            self.warnings.push(
                if keeps_all {
                    DAMAGE_KEPT
                } else {
                    DAMAGE_DROPPED
                }
                .into(),
            );
        }

        let repeats_vps = opens_group
            && !self.sets.has_stream
            && (!rule.is_miv()
                || !rule.has_atlas
                || group.parts.iter().any(|part| {
                    part.component.content() == Some(Content::Atlas)
                        && part.frames.first().is_some_and(Frame::has_sequence_set)
                }));
        let mut absent = match &vps {
            Some(vps) if written > 0 && !keeps_all => {
                absence::absent_atlases(&group, vps, &self.absent)
            }
            _ => self.absent.clone(),
        };
        let rewrite = |set: &Vec<u8>| {
            if absent.is_empty() {
                Ok(set.clone())
            } else {
                without_atlases(set, &absent)
            }
        };
        let sets: Result<Vec<_>> = self.sets.in_force.iter().map(rewrite).collect();
        let sets = sets.unwrap_or_else(|cause| {
            self.warnings.push(format!(
                "An atlas is absent, but stays in the V3C parameter set: {cause}"
            ));
            absent.clear();
            self.sets.in_force.clone()
        });
        let is_absent = |component: UnitHeader| {
            component
                .get(HeaderField::AtlasId)
                .is_some_and(|id| absent.contains(&id))
        };
        let starts_anew = resumes && (whole.is_some() || !self.has_started);
        let is_new_sequence = starts_anew || absent != self.absent;
        // TMIV takes the next VPS that it has read at any random access point. Were there none for this
        // group, that might be the one with which an atlas returns.
        let has_vps =
            has_own_vps || repeats_vps || is_new_sequence || (opens_group && !absent.is_empty());
        let mut units = Vec::new();
        for (index, part) in group.parts.iter_mut().enumerate() {
            let len = if keeps_all {
                part.frames.len()
            } else {
                whole.as_ref().map_or(0, |(_, lens)| lens[index])
            };
            if part.sequel == Sequel::Nothing && end != Nanos::MAX {
                part.track.closed_until = end;
            }
            let len = if is_absent(part.component) { 0 } else { len };
            let returns = part.atlas().is_some_and(|id| self.absent.contains(&id));
            let drops_leading = (starts_anew || returns) && !keeps_all;
            units.extend(write_part(part, len, is_new_sequence, drops_leading, &sets));
        }
        self.is_decoding = is_whole && !has_loss;
        if units.is_empty() {
            return;
        }
        let is_static = |(component, _): &(&UnitHeader, _)| {
            (has_vps || opens_group)
                && !self.tracks.contains_key(component)
                && !is_absent(**component)
                && component.content() != Some(Content::Video)
        };
        for (&component, nal_units) in self.out_of_band.iter().filter(is_static) {
            units.extend(
                writer::unit(component, &sets, nal_units.iter().map(Vec::as_slice))
                    .map(|unit| (component, unit)),
            );
        }
        units.sort_by_key(|(component, _)| (component.content(), *component));
        let mut opening = Vec::from_iter((!self.has_started).then_some(writer::FOUR_BYTE_LENGTHS));
        if has_vps {
            opening.extend(writer::parameter_sets(&sets));
        }
        let units = std::iter::once(opening).chain(units.into_iter().map(|(_, unit)| unit));
        self.output.push(Output {
            span: (start, (end != Nanos::MAX).then_some(end)),
            units: units.filter(|unit| !unit.is_empty()).collect(),
            discont: resumes,
            corrupted: keeps_all && !is_whole,
        });
        (self.has_started, self.absent) = (true, absent);
    }
}

const DAMAGE_DROPPED: &str = "Data is missing, so frames are dropped until every component can start again; stats counts them";
const DAMAGE_KEPT: &str =
    "Data is missing, so some groups of frames may not decode; they are flagged as corrupted";

/// The unit that holds the first `len` access units of `part`. Where decoding `starts`, it gets the
/// parameter sets that it lacks, and with `drops_leading` loses the pictures that cannot be decoded.
fn write_part(
    part: &mut Part,
    len: usize,
    starts: bool,
    drops_leading: bool,
    vps: &[Vec<u8>],
) -> Option<(UnitHeader, Vec<u8>)> {
    let header = part.frames.first()?.header;
    let skipped = 1..=if starts && drops_leading {
        part.skipped_len()
    } else {
        0
    };
    let is_cloud =
        |set: &Vec<u8>| super::Profile::parse(set).is_ok_and(|profile| profile.toolset < 64);
    let has_patches = header.content() == Some(Content::Atlas) && vps.iter().all(is_cloud);
    let mut written = Vec::new();
    for (index, frame) in part.frames.drain(..).enumerate() {
        let mut units: Vec<_> = frame
            .into_units()
            .into_iter()
            .map(|unit| unit.data)
            .collect();
        part.track.sets.update(units.iter().map(Vec::as_slice));
        if starts && index == 0 {
            units = part
                .track
                .sets
                .complete(units.iter().map(Vec::as_slice))
                .into_iter()
                .map(Vec::from)
                .collect();
        }
        if has_patches {
            part.track.filler.complete(&mut units);
        }
        if index < len && !skipped.contains(&index) {
            written.append(&mut units);
        }
    }
    Some((
        part.component,
        writer::unit(header, vps, written.iter().map(Vec::as_slice))?,
    ))
}
