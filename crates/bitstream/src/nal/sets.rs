// SPDX-License-Identifier: MPL-2.0

//! A cache of parameter sets, so that they can be inserted into the stream again.

use std::collections::BTreeMap;

use super::{HEADER_LEN, NalCategory, NalHeader, Syntax};
use crate::Result;
use crate::bits::SyntaxReader;

/// The maximum size of a cached parameter set. Typical parameter sets have tens of bytes.
const MAX_SET_SIZE: usize = 64 << 10;
const MAX_SET_ID: u32 = 63;

/// The cache key: whether the unit is a frame-level parameter set, its NAL unit type, and its ID.
/// Sequence parameter sets therefore sort first.
type Key = (bool, u8, u32);

/// A cache of the most recent parameter set for each NAL unit type and parameter set ID.
#[derive(Debug, Default)]
pub struct ParameterSets(BTreeMap<Key, Entry>);

#[derive(Debug, Default)]
struct Entry {
    unit: Vec<u8>,
    /// Whether the parameter set was offered after the last call to [`ParameterSets::age`].
    fresh: bool,
}

/// Parses the ID of a parameter set. If this fails, the caller assumes ID 0, which is the only ID
/// that most streams use.
fn parse_set_id(syntax: Syntax, kind: u8, body: &[u8]) -> Result<u32> {
    let mut bits = SyntaxReader::new(body, "parameter set");
    match (syntax, kind) {
        (Syntax::Atlas, 48) | (Syntax::Basemesh | Syntax::Displacement, 30) => return bits.u(4),
        (Syntax::Atlas, _) => {}
        (Syntax::Basemesh | Syntax::Displacement, _) => bits.skip_ue(1)?,
    }
    bits.ue_up_to(MAX_SET_ID, "parameter set id")
}

impl ParameterSets {
    /// Stores `unit` in the cache if it is a parameter set.
    pub fn offer(&mut self, syntax: Syntax, unit: &[u8]) {
        let Ok(kind) = NalHeader::parse(unit).map(NalHeader::kind) else {
            return;
        };
        let role = syntax.role(kind);
        if role.is_parameter_set() && unit.len() <= MAX_SET_SIZE {
            let id = parse_set_id(syntax, kind, &unit[HEADER_LEN..]).unwrap_or(0);
            let entry = self
                .0
                .entry((role == NalCategory::FrameSet, kind, id))
                .or_default();
            unit.clone_into(&mut entry.unit);
            entry.fresh = true;
        }
    }

    /// Marks all cached parameter sets as old. [`Self::old`] returns each of them until it is
    /// offered again.
    pub fn age(&mut self) {
        for entry in self.0.values_mut() {
            entry.fresh = false;
        }
    }

    /// Returns the cached parameter sets of `role` that have not been offered since the last call
    /// to [`Self::age`].
    pub fn old(&self, role: NalCategory) -> impl Iterator<Item = &[u8]> {
        self.0
            .iter()
            .filter(move |(key, entry)| key.0 == (role == NalCategory::FrameSet) && !entry.fresh)
            .map(|(_, entry)| entry.unit.as_slice())
    }

    /// Empties the cache and returns its parameter sets in a valid decoding order.
    pub fn take(&mut self) -> impl Iterator<Item = Vec<u8>> + use<> {
        let sets = std::mem::take(&mut self.0);
        sets.into_values().map(|entry| entry.unit)
    }
}
