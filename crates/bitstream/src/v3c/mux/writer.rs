// SPDX-License-Identifier: MPL-2.0

//! Serializes a group of frames as the units of a V3C sample stream. All size fields are 4 bytes.

use std::collections::{BTreeMap, BTreeSet};

use super::absence::absent_atlases;
use super::boundary::BoundaryRule;
use super::frame::Frame;
use super::group::Group;
use super::part::ComponentFrames;
use super::state::Decision;
use crate::nal;
use crate::time::Nanos;
use crate::v3c::{Content, HeaderField, Profile, UnitHeader, Vps, without_atlases};

/// The sample stream header byte that declares 4-byte size fields.
const FOUR_BYTE_LENGTHS: u8 = 3 << 5;
/// The lowest profile toolset ID of MIV. Lower IDs denote V-PCC toolsets.
const FIRST_MIV_TOOLSET: u8 = 64;

/// The muxer's output for one group of frames: serialized V3C units, timing and loss flags.
#[derive(Debug)]
pub struct Output {
    /// The time of the first frame, and the time at which the last frame ends if that is known.
    pub span: (Nanos, Option<Nanos>),
    /// The frame duration, if it could be derived from the timestamps.
    pub frame_interval: Option<Nanos>,
    pub units: Vec<Vec<u8>>,
    /// Frames are missing before this group.
    pub discont: bool,
    /// The group has all the frames that were sent.
    pub is_whole: bool,
    /// The group may not decode.
    pub corrupted: bool,
}

/// The muxer's instructions to the writer for one group of frames.
#[derive(Debug)]
pub struct WriteRequest<'a> {
    pub decision: Decision,
    /// Whether to write all access units, including damaged ones, regardless of `decision`.
    pub keeps_damage: bool,
    /// Whether this group of frames starts the stream or follows missing frames.
    pub is_resuming: bool,
    pub has_own_vps: bool,
    /// Whether the group of frames starts a new coded sequence instead of continuing the previous
    /// group.
    pub opens_group: bool,
    pub rule: BoundaryRule<'a>,
    /// The V3C parameter sets that are active for the group of frames.
    pub sets: &'a [Vec<u8>],
    /// The components that have an input stream, as opposed to only out-of-band data in the SDP.
    pub streamed: BTreeSet<UnitHeader>,
    /// The start of the next group, if it is known.
    pub end: Option<Nanos>,
}

/// How the first access units of a component are adjusted when its V3C unit is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum UnitOpening {
    AsReceived,
    /// Insert any missing parameter sets into the first access unit.
    WithParameterSets,
    /// Insert any missing parameter sets, and omit the RASL pictures, which reference pictures that
    /// the decoder does not have.
    WithoutSkippedPictures,
}

#[derive(Debug, Default)]
pub struct Writer {
    /// The out-of-band NAL units from the SDP, keyed by component.
    pub out_of_band: BTreeMap<UnitHeader, Vec<Vec<u8>>>,
    has_written_header: bool,
    /// The V3C parameter sets that were written last.
    written_sets: Vec<Vec<u8>>,
    /// The IDs of the atlases that were omitted from the last written group of frames.
    absent: BTreeSet<u8>,
}

impl Writer {
    /// Serializes a group of frames, or returns `None` if there is nothing to write. Call this for
    /// dropped groups too, because they may carry parameter sets that later groups need.
    pub fn write(
        &mut self,
        group: &mut Group,
        job: &WriteRequest,
        warnings: &mut Vec<String>,
    ) -> Option<Output> {
        let is_dropped = matches!(job.decision, Decision::Drop(_));
        let (absent, sets) = self.parameter_sets(group, job, warnings);
        let is_absent = |component: UnitHeader| {
            component
                .get(HeaderField::AtlasId)
                .is_some_and(|id| absent.contains(&id))
        };
        let restarts = job.is_resuming && (!is_dropped || !self.has_written_header);
        let is_new_sequence = restarts || absent != self.absent;
        // TMIV, the MIV reference decoder, activates the next VPS it has read at any random access
        // point. A group that omits an atlas therefore needs its own VPS. Otherwise TMIV might
        // activate a later VPS, which declares that atlas again, too early.
        let has_vps = job.has_own_vps
            || is_new_sequence
            || sets != self.written_sets
            || (job.opens_group && (!absent.is_empty() || repeats_vps(group, job.rule)));
        let span = (group.start, group.written_end(job.keeps_damage, job.end));
        let frame_interval = group.regular_interval();

        let mut units = Vec::new();
        for index in 0..group.parts.len() {
            let complete_len = group.complete_len(index);
            let part = &mut group.parts[index];
            let len = if is_absent(part.component) || (is_dropped && !job.keeps_damage) {
                0
            } else if job.keeps_damage {
                part.frames.len()
            } else {
                complete_len
            };
            let returns = part.atlas().is_some_and(|id| self.absent.contains(&id));
            let opening = if !is_new_sequence {
                UnitOpening::AsReceived
            } else if (restarts || returns) && !job.keeps_damage {
                UnitOpening::WithoutSkippedPictures
            } else {
                UnitOpening::WithParameterSets
            };
            units.extend(write_part(part, len, opening, &sets).map(|unit| (part.component, unit)));
        }
        if units.is_empty() {
            return None;
        }
        for (&component, nal_units) in &self.out_of_band {
            let is_static =
                !job.streamed.contains(&component) && component.content() != Some(Content::Video);
            if is_static && (has_vps || job.opens_group) && !is_absent(component) {
                units.extend(unit(component, &sets, nal_units).map(|unit| (component, unit)));
            }
        }
        units.sort_by_key(|(component, _)| (component.content(), *component));

        let mut opening = Vec::new();
        if !std::mem::replace(&mut self.has_written_header, true) {
            opening.push(FOUR_BYTE_LENGTHS);
        }
        if has_vps {
            for set in &sets {
                nal::append(&[&UnitHeader::VPS.0, &set[..]].concat(), &mut opening);
            }
        }
        self.absent = absent;
        self.written_sets = sets;
        let units = std::iter::once(opening).chain(units.into_iter().map(|(_, unit)| unit));
        Some(Output {
            span,
            frame_interval,
            units: units.filter(|unit| !unit.is_empty()).collect(),
            discont: job.is_resuming,
            is_whole: job.decision.is_whole(),
            corrupted: job.keeps_damage && !job.decision.is_whole(),
        })
    }

    /// Returns the IDs of the atlases to omit from the group of frames, and the active V3C
    /// parameter sets rewritten so that they no longer declare those atlases.
    fn parameter_sets(
        &self,
        group: &Group,
        job: &WriteRequest,
        warnings: &mut Vec<String>,
    ) -> (BTreeSet<u8>, Vec<Vec<u8>>) {
        let is_written = !matches!(job.decision, Decision::Drop(_)) && group.complete_frames() > 0;
        let absent = match job.rule.vps {
            Some(vps) if is_written && !job.keeps_damage => {
                absent_atlases(group, vps, &self.absent)
            }
            _ => self.absent.clone(),
        };
        if absent.is_empty() {
            return (absent, job.sets.to_vec());
        }
        let rewritten = job.sets.iter().map(|set| without_atlases(set, &absent));
        match rewritten.collect() {
            Ok(sets) => (absent, sets),
            Err(cause) => {
                warnings.push(format!(
                    "An atlas is absent, but stays in the V3C parameter set: {cause}"
                ));
                (BTreeSet::new(), job.sets.to_vec())
            }
        }
    }
}

/// Whether to repeat the VPS from the caps at the start of this group of frames, which is needed
/// when there is no VPS stream. For MIV, the VPS is repeated only if an atlas also starts a coded
/// sequence there.
fn repeats_vps(group: &Group, rule: BoundaryRule) -> bool {
    let begins_sequence = |part: &ComponentFrames| {
        part.component.content() == Some(Content::Atlas)
            && part.frames.first().is_some_and(Frame::has_sequence_set)
    };
    !rule.has_vps_stream
        && (!rule.is_miv() || !rule.has_atlas || group.parts.iter().any(begins_sequence))
}

/// Serializes the first `len` access units of the component `part` as one V3C unit.
fn write_part(
    part: &mut ComponentFrames,
    len: usize,
    opening: UnitOpening,
    sets: &[Vec<u8>],
) -> Option<Vec<u8>> {
    let header = part.frames.first()?.header;
    let skipped = match opening {
        UnitOpening::WithoutSkippedPictures => part.skipped_len(),
        UnitOpening::AsReceived | UnitOpening::WithParameterSets => 0,
    };
    let is_point_cloud = |set: &Vec<u8>| {
        Profile::parse(set).is_ok_and(|profile| profile.toolset < FIRST_MIV_TOOLSET)
    };
    let has_patches = header.content() == Some(Content::Atlas) && sets.iter().all(is_point_cloud);
    part.track.has_dropped_last_frame = len < part.frames.len();
    let mut written = Vec::new();
    for (index, frame) in part.frames.drain(..).enumerate() {
        let mut units: Vec<_> = frame
            .into_units()
            .into_iter()
            .map(|unit| unit.data)
            .collect();
        part.track.sets.update(units.iter().map(Vec::as_slice));
        if opening != UnitOpening::AsReceived && index == 0 {
            let completed = part.track.sets.complete(units.iter().map(Vec::as_slice));
            units = completed.into_iter().map(Vec::from).collect();
        }
        if has_patches {
            part.track.filler.complete(&mut units);
        }
        if index < len && !(1..=skipped).contains(&index) {
            written.append(&mut units);
        }
    }
    unit(header, sets, &written)
}

/// Serializes `nal_units` as one V3C unit, or returns `None` if there are none. The VPS ID in the
/// unit header is adjusted, if necessary, to refer to one of the V3C parameter sets in `sets`.
fn unit(header: UnitHeader, sets: &[Vec<u8>], nal_units: &[Vec<u8>]) -> Option<Vec<u8>> {
    if nal_units.is_empty() {
        return None;
    }
    let ids: Vec<_> = sets
        .iter()
        .map(|set| Vps::parse(set).map_or(0, |vps| vps.id))
        .collect();
    let id = header
        .get(HeaderField::VpsId)
        .filter(|id| ids.contains(id))
        .or(ids.last().copied());
    let mut data = [[0; 4], header.with(HeaderField::VpsId, id.unwrap_or(0)).0].concat();
    if header.content() != Some(Content::Video) {
        data.push(FOUR_BYTE_LENGTHS);
    }
    for unit in nal_units {
        nal::append(unit, &mut data);
    }
    let size = (data.len() - 4) as u32;
    data[..4].copy_from_slice(&size.to_be_bytes());
    Some(data)
}
