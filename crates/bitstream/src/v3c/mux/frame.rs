// SPDX-License-Identifier: MPL-2.0

//! An access unit of one V3C component, together with its packet loss status.

use std::collections::HashSet;

use crate::nal::{NalCategory, OrderCount};
use crate::time::Nanos;
use crate::v3c::UnitHeader;

/// One NAL unit of an access unit.
#[derive(Debug)]
pub struct Unit {
    pub data: Vec<u8>,
    pub role: NalCategory,
    /// The decoding order number (DON) of the NAL unit, if known.
    pub don: Option<u16>,
    /// The index of the input stream that carried the NAL unit.
    pub source: usize,
}

impl Unit {
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.data.len()
    }
}

/// One access unit of a V3C component, with its order count and packet loss status.
#[derive(Debug)]
pub struct Frame {
    pub header: UnitHeader,
    pub time: Nanos,
    pub units: Vec<Unit>,
    pub order: Option<OrderCount>,
    /// The order count restarts at this frame, so it cannot be compared with those of earlier
    /// frames.
    pub restarts_order: bool,
    /// The frame is a RASL picture: a leading picture that references pictures before its random
    /// access point.
    pub skipped_leading: bool,
    /// The number of tiles or submeshes in the frame according to its parameter sets, if known.
    pub parts: Option<usize>,
    /// Data was lost before this frame. The lost data may include the frame's first NAL units.
    pub after_gap: bool,
    /// The frame is missing some of its NAL units.
    pub damaged: bool,
    /// This entry is not a separate picture. It holds the slices of the previous picture that
    /// arrived after a packet loss.
    pub is_remainder: bool,
}

impl Frame {
    pub fn new(header: UnitHeader, time: Nanos, after_gap: bool) -> Self {
        Self {
            header,
            time,
            units: Vec::new(),
            order: None,
            restarts_order: false,
            skipped_leading: false,
            parts: None,
            after_gap,
            damaged: false,
            is_remainder: false,
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>() + self.units.iter().map(Unit::size).sum::<usize>()
    }

    pub fn coded_units(&self) -> usize {
        self.units
            .iter()
            .filter(|unit| unit.role.is_coded())
            .count()
    }

    pub fn has_all_parts(&self) -> bool {
        self.parts.is_some_and(|parts| self.coded_units() >= parts)
    }

    /// Whether all coded NAL units in the frame are random access units. This is also true of a
    /// frame with only parameter sets, which remains when a sender omits every tile.
    pub fn is_random_access(&self) -> bool {
        self.units.iter().all(|unit| {
            unit.role
                != NalCategory::Coded {
                    random_access: false,
                }
        })
    }

    pub fn is_coded_random_access(&self) -> bool {
        self.is_random_access() && self.coded_units() > 0 && !self.is_remainder
    }

    /// Whether the frame is a random access point that could start a coded sequence: it has a
    /// sequence parameter set, or the low bits of its order count are zero or unknown.
    pub fn may_begin_sequence(&self) -> bool {
        self.is_random_access()
            && (self.has_sequence_set() || self.order.is_none_or(|order| order.low == 0))
    }

    pub fn has_sequence_set(&self) -> bool {
        self.units
            .iter()
            .any(|unit| unit.role == NalCategory::SequenceSet)
    }

    pub fn has_source(&self, source: usize) -> bool {
        self.units.iter().rev().any(|unit| unit.source == source)
    }

    pub fn first_don(&self) -> Option<u16> {
        self.units.iter().find_map(|unit| unit.don)
    }

    /// Adds the NAL units of the same access unit that arrived on another input stream.
    pub fn merge(&mut self, other: Self) {
        self.units.extend(other.units);
        self.order = self.order.or(other.order);
        self.parts = self.parts.or(other.parts);
        self.after_gap |= other.after_gap;
        self.damaged |= other.damaged;
    }

    /// Returns the NAL units in decoding order. If the units came from several input streams,
    /// duplicates are removed.
    pub fn into_units(self) -> Vec<Unit> {
        let first_don = self.first_don();
        let mut units = self.units;
        if units.iter().all(|unit| unit.source == units[0].source) {
            return units;
        }
        match first_don.filter(|_| {
            units
                .iter()
                .all(|unit| unit.don.is_some() || !unit.role.is_coded())
        }) {
            // NAL units from the SDP have no DON and sort first.
            Some(first) => {
                units.sort_by_key(|unit| unit.don.map(|don| don.wrapping_sub(first) as i16))
            }
            None => units.sort_by_key(|unit| (unit.role.rank(), unit.source)),
        }
        let mut seen = HashSet::new();
        units.retain(|unit| seen.insert(unit.data.clone()));
        units
    }
}
