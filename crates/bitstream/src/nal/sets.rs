// SPDX-License-Identifier: MPL-2.0

//! Keeps parameter sets so that they can be given again.

use std::collections::BTreeMap;

use super::{HEADER_LEN, NalHeader, Role, Syntax};
use crate::Result;
use crate::bits::Bits;

/// Real parameter sets have tens of bytes.
const MAX_SET_SIZE: usize = 64 << 10;
const MAX_SET_ID: u32 = 63;

/// Sorts sequence parameter sets first; then come type and id.
type Key = (bool, u8, u32);

/// The newest parameter set of each type and id.
#[derive(Debug, Default)]
pub struct ParameterSets(BTreeMap<Key, Entry>);

#[derive(Debug, Default)]
struct Entry {
    unit: Vec<u8>,
    fresh: bool,
}

/// A set whose id cannot be read counts as set 0, which is all that most streams use.
fn id_of(syntax: Syntax, kind: u8, body: &[u8]) -> Result<u32> {
    let mut bits = Bits::new(body, "parameter set");
    match (syntax, kind) {
        (Syntax::Atlas, 48) | (Syntax::Basemesh | Syntax::Displacement, 30) => return bits.u(4),
        (Syntax::Atlas, _) => {}
        (Syntax::Basemesh | Syntax::Displacement, _) => bits.skip_ue(1)?,
    }
    bits.ue_up_to(MAX_SET_ID, "parameter set id")
}

impl ParameterSets {
    /// Keeps `unit` if it is a parameter set.
    pub fn offer(&mut self, syntax: Syntax, unit: &[u8]) {
        let Ok(kind) = NalHeader::parse(unit).map(NalHeader::kind) else {
            return;
        };
        let role = syntax.role(kind);
        if role.is_parameter_set() && unit.len() <= MAX_SET_SIZE {
            let id = id_of(syntax, kind, &unit[HEADER_LEN..]).unwrap_or(0);
            let entry = self
                .0
                .entry((role == Role::FrameSet, kind, id))
                .or_default();
            unit.clone_into(&mut entry.unit);
            entry.fresh = true;
        }
    }

    /// From here on, the sets kept so far count as old.
    pub fn age(&mut self) {
        for entry in self.0.values_mut() {
            entry.fresh = false;
        }
    }

    /// The sets of `role` that have not been offered since [`Self::age`].
    pub fn old(&self, role: Role) -> impl Iterator<Item = &[u8]> {
        self.0
            .iter()
            .filter(move |(key, entry)| key.0 == (role == Role::FrameSet) && !entry.fresh)
            .map(|(_, entry)| entry.unit.as_slice())
    }

    /// Gives up all sets, in an order in which they can be decoded.
    pub fn take(&mut self) -> impl Iterator<Item = Vec<u8>> + use<> {
        let sets = std::mem::take(&mut self.0);
        sets.into_values().map(|entry| entry.unit)
    }
}
