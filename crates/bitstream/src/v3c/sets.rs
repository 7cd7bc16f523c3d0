// SPDX-License-Identifier: MPL-2.0

//! The parameter sets in force in one component, for a decoder that starts in mid-stream.

use crate::nal::{LENGTH_LEN, NalHeader, Role, Syntax, Units};
use crate::video::{Codec, byte_stream_units};

/// More than any codec has ids for.
const MAX_SETS: usize = 320;
/// Real parameter sets have tens of bytes.
const MAX_SET_SIZE: usize = 64 << 10;

/// How the NAL units of a component are coded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Nal(Syntax),
    Video(Codec),
}

/// The kinds of parameter set, in decoding order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SetKind {
    Video,
    Sequence,
    Picture,
    Adaptation,
}

impl Coding {
    pub fn set_kind(self, unit: &[u8]) -> Option<SetKind> {
        let kind = NalHeader::parse(unit).ok()?.kind();
        let role = match self {
            Self::Nal(Syntax::Atlas) if kind == 47 => return Some(SetKind::Adaptation),
            Self::Video(Codec::H265) if kind == 32 => return Some(SetKind::Video),
            Self::Video(Codec::H266) if unit[1] >> 3 == 14 => return Some(SetKind::Video),
            Self::Nal(syntax) => syntax.role(kind),
            Self::Video(codec) => codec.unit_type(unit).role,
        };
        match role {
            Role::SequenceSet => Some(SetKind::Sequence),
            Role::FrameSet => Some(SetKind::Picture),
            _ => None,
        }
    }

    /// The NAL units of an access unit: behind 4-byte lengths, or for video behind start codes.
    pub fn units(self, data: &[u8]) -> Box<dyn Iterator<Item = &[u8]> + '_> {
        match self {
            Self::Nal(_) => Box::new(Units::new(data, LENGTH_LEN)),
            Self::Video(_) => Box::new(byte_stream_units(data)),
        }
    }

    fn is_delimiter(self, unit: &[u8]) -> bool {
        match self {
            Self::Nal(syntax) => NalHeader::parse(unit)
                .is_ok_and(|header| syntax.role(header.kind()) == Role::Delimiter),
            Self::Video(codec) => codec.unit_type(unit).role == Role::Delimiter,
        }
    }
}

/// It reads no ids. An access unit with a sequence parameter set replaces the kinds of set that it
/// has; any other adds to them, and a decoder that is given them in order ends with the right ones.
#[derive(Debug)]
pub struct SetCache {
    coding: Coding,
    sets: Vec<(SetKind, Vec<u8>)>,
    /// Those in the session description.
    stated: Vec<(SetKind, Vec<u8>)>,
}

impl SetCache {
    pub fn new(coding: Coding) -> Self {
        Self {
            coding,
            sets: Vec::new(),
            stated: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    pub fn sets(&self) -> impl Iterator<Item = (SetKind, &[u8])> {
        self.sets.iter().map(|(kind, unit)| (*kind, &unit[..]))
    }

    pub fn state(&mut self, units: &[Vec<u8>]) {
        let mut stated = Self::new(self.coding);
        stated.update(units.iter().map(Vec::as_slice));
        if self.is_empty() {
            self.sets.clone_from(&stated.sets);
        }
        self.stated = stated.sets;
    }

    pub fn is_as_stated(&self) -> bool {
        !self.is_empty() && self.sets == self.stated
    }

    /// Takes the units of each access unit.
    pub fn update<'a>(&mut self, units: impl Iterator<Item = &'a [u8]>) {
        let new: Vec<_> = units
            .filter(|unit| unit.len() <= MAX_SET_SIZE)
            .filter_map(|unit| Some((self.coding.set_kind(unit)?, unit)))
            .take(MAX_SETS)
            .collect();
        if new.iter().any(|(kind, _)| *kind == SetKind::Sequence) {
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

    /// Whether an access unit has the kind of set that all others follow.
    pub fn opens_sequence<'a>(&self, mut units: impl Iterator<Item = &'a [u8]>) -> bool {
        let first = if self.coding == Coding::Video(Codec::H265) {
            SetKind::Video
        } else {
            SetKind::Sequence
        };
        units.any(|unit| self.coding.set_kind(unit) == Some(first))
    }

    /// The units of an access unit, with the kinds of set that it lacks before those that refer to them.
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
