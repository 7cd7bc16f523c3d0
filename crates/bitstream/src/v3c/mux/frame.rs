// SPDX-License-Identifier: MPL-2.0

//! An access unit of one component, with what is known of its losses.

use std::collections::HashSet;

use crate::nal::{OrderCount, Role};
use crate::time::Nanos;
use crate::v3c::UnitHeader;

#[derive(Debug)]
pub struct Unit {
    pub data: Vec<u8>,
    pub role: Role,
    /// Its decoding order number.
    pub don: Option<u16>,
    /// The stream that carried it.
    pub source: usize,
}

impl Unit {
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.data.len()
    }
}

#[derive(Debug)]
pub struct Frame {
    pub header: UnitHeader,
    pub time: Nanos,
    pub units: Vec<Unit>,
    pub order: Option<OrderCount>,
    /// Its order count is unrelated to those of the frames before it.
    pub restarts_order: bool,
    /// A leading picture that refers to pictures before its random access point (RASL).
    pub skipped_leading: bool,
    /// How many tiles or submeshes its parameter sets give it.
    pub parts: Option<usize>,
    /// Data is missing before it, which may include its first units.
    pub after_gap: bool,
    /// Units are missing from it.
    pub damaged: bool,
    /// It holds the slices behind a gap in the picture before it, and is no picture of its own.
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

    /// Also true of parameter sets alone, which a sender leaves when it leaves out every tile.
    pub fn is_random_access(&self) -> bool {
        self.units.iter().all(|unit| {
            unit.role
                != Role::Coded {
                    random_access: false,
                }
        })
    }

    pub fn is_coded_random_access(&self) -> bool {
        self.is_random_access() && self.coded_units() > 0 && !self.is_remainder
    }

    /// Whether this is a random access point that nothing shows to be from the middle of a sequence.
    pub fn may_begin_sequence(&self) -> bool {
        self.is_random_access()
            && (self.has_sequence_set() || self.order.is_none_or(|order| order.low == 0))
    }

    pub fn has_sequence_set(&self) -> bool {
        self.units.iter().any(|unit| unit.role == Role::SequenceSet)
    }

    pub fn has_source(&self, source: usize) -> bool {
        self.units.iter().rev().any(|unit| unit.source == source)
    }

    pub fn first_don(&self) -> Option<u16> {
        self.units.iter().find_map(|unit| unit.don)
    }

    /// Adds what another stream carried of the same access unit.
    pub fn merge(&mut self, other: Self) {
        self.units.extend(other.units);
        self.order = self.order.or(other.order);
        self.parts = self.parts.or(other.parts);
        self.after_gap |= other.after_gap;
        self.damaged |= other.damaged;
    }

    /// The units in decoding order. Those that several streams carried are there once.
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
            // Units from the session description have no number, and go first.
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
