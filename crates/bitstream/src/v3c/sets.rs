// SPDX-License-Identifier: MPL-2.0

//! Caches the active parameter sets of one V3C component, so that they can be repeated for a
//! decoder that joins in mid-stream.

use crate::nal::{LENGTH_LEN, NalCategory, NalHeader, Syntax, Units};
use crate::video::{Codec, byte_stream_units};

/// Maximum number of cached parameter sets. No supported codec has this many parameter set ids.
const MAX_SETS: usize = 320;
/// Maximum size in bytes of a cached parameter set. Real parameter sets are tens of bytes long.
const MAX_SET_SIZE: usize = 64 << 10;

/// The bitstream format of a V3C component, which determines how its NAL units are parsed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ComponentFormat {
    /// Atlas, basemesh or displacement data.
    Nal(Syntax),
    /// A video component, such as occupancy, geometry or attribute video.
    Video(Codec),
}

/// The type of a parameter set. The variants are in the order in which a decoder needs them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ParameterSetType {
    Video,
    Sequence,
    Picture,
    Adaptation,
}

impl ComponentFormat {
    /// Returns the parameter set type of a NAL unit, or `None` if the unit is not a parameter set
    /// of a type that is cached.
    pub fn set_kind(self, unit: &[u8]) -> Option<ParameterSetType> {
        let kind = NalHeader::parse(unit).ok()?.kind();
        let role = match self {
            Self::Nal(Syntax::Atlas) if kind == 47 => return Some(ParameterSetType::Adaptation),
            Self::Video(Codec::H265) if kind == 32 => return Some(ParameterSetType::Video),
            Self::Video(Codec::H266) if unit[1] >> 3 == 14 => return Some(ParameterSetType::Video),
            Self::Nal(syntax) => syntax.role(kind),
            Self::Video(codec) => codec.unit_type(unit).role,
        };
        match role {
            NalCategory::SequenceSet => Some(ParameterSetType::Sequence),
            NalCategory::FrameSet => Some(ParameterSetType::Picture),
            _ => None,
        }
    }

    /// Iterates over the NAL units of an access unit. Video is delimited by start codes, and all
    /// other components by 4-byte length prefixes.
    pub fn units(self, data: &[u8]) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        match self {
            Self::Nal(_) => Box::new(Units::new(data, LENGTH_LEN)),
            Self::Video(_) => Box::new(byte_stream_units(data)),
        }
    }

    fn is_delimiter(self, unit: &[u8]) -> bool {
        match self {
            Self::Nal(syntax) => NalHeader::parse(unit)
                .is_ok_and(|header| syntax.role(header.kind()) == NalCategory::Delimiter),
            Self::Video(codec) => codec.unit_type(unit).role == NalCategory::Delimiter,
        }
    }
}

/// A cache of the active parameter sets of one V3C component.
///
/// The cache does not parse parameter set ids. An access unit that contains a sequence parameter
/// set replaces all cached sets of the types that it carries. Any other access unit adds its sets
/// to the cache. A decoder that receives the cached sets in order therefore ends up with the latest
/// set for each id.
#[derive(Debug)]
pub struct ParameterSetCache {
    coding: ComponentFormat,
    sets: Vec<(ParameterSetType, Vec<u8>)>,
    /// The parameter sets that are signalled out of band, in the SDP.
    signalled: Vec<(ParameterSetType, Vec<u8>)>,
}

impl ParameterSetCache {
    pub fn new(coding: ComponentFormat) -> Self {
        Self {
            coding,
            sets: Vec::new(),
            signalled: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    pub fn sets(&self) -> impl Iterator<Item = (ParameterSetType, &[u8])> {
        self.sets.iter().map(|(kind, unit)| (*kind, &unit[..]))
    }

    /// Records the parameter sets among `units` as signalled in the SDP. If the cache is empty,
    /// they also become the active sets.
    pub fn state(&mut self, units: &[Vec<u8>]) {
        let mut signalled = Self::new(self.coding);
        signalled.update(units.iter().map(Vec::as_slice));
        if self.is_empty() {
            self.sets.clone_from(&signalled.sets);
        }
        self.signalled = signalled.sets;
    }

    /// Whether the cache is not empty and holds exactly the parameter sets signalled in the SDP.
    pub fn matches_sdp(&self) -> bool {
        !self.is_empty() && self.sets == self.signalled
    }

    /// Updates the cache from the NAL units of an access unit. Call this for every access unit.
    pub fn update<'a>(&mut self, units: impl Iterator<Item = &'a [u8]>) {
        let new: Vec<_> = units
            .filter(|unit| unit.len() <= MAX_SET_SIZE)
            .filter_map(|unit| Some((self.coding.set_kind(unit)?, unit)))
            .take(MAX_SETS)
            .collect();
        if new
            .iter()
            .any(|(kind, _)| *kind == ParameterSetType::Sequence)
        {
            self.sets
                .retain(|(old, _)| new.iter().all(|(kind, _)| kind != old));
        }
        for (kind, unit) in new {
            self.sets.retain(|(_, old)| old != unit);
            if self.sets.len() == MAX_SETS {
                let oldest = self.sets.iter().position(|(old, _)| *old == kind);
                self.sets.remove(oldest.unwrap_or(MAX_SETS - 1));
            }
            self.sets.insert(
                self.sets.partition_point(|(old, _)| *old <= kind),
                (kind, unit.to_vec()),
            );
        }
    }

    /// Whether an access unit contains the top-level parameter set of its format: the video
    /// parameter set for H.265, and the sequence parameter set otherwise.
    pub fn opens_sequence<'a>(&self, mut units: impl Iterator<Item = &'a [u8]>) -> bool {
        let first = if self.coding == ComponentFormat::Video(Codec::H265) {
            ParameterSetType::Video
        } else {
            ParameterSetType::Sequence
        };
        units.any(|unit| self.coding.set_kind(unit) == Some(first))
    }

    /// Returns the NAL units of an access unit, adding the cached parameter sets of every type that
    /// the access unit lacks. Each set is inserted before the NAL units that may refer to it.
    pub fn complete<'a>(&'a self, units: impl Iterator<Item = &'a [u8]>) -> Vec<&'a [u8]> {
        let mut units: Vec<_> = units.collect();
        let present: Vec<_> = units
            .iter()
            .filter_map(|unit| self.coding.set_kind(unit))
            .collect();
        for (kind, set) in self.sets().filter(|(kind, _)| !present.contains(kind)) {
            let precedes = |unit: &&[u8]| {
                self.coding.is_delimiter(unit)
                    || self
                        .coding
                        .set_kind(unit)
                        .is_some_and(|other| other <= kind)
            };
            units.insert(
                units.iter().rposition(precedes).map_or(0, |last| last + 1),
                set,
            );
        }
        units
    }
}
