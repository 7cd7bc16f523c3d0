// SPDX-License-Identifier: MPL-2.0

//! Collects the data units between pictures until they can be written.

use rtppro_bitstream::vc2::Format;

use super::writer::Extra;
use crate::Output;

/// The most data units between two pictures.
const MAX_UNITS: usize = 4096;
/// Padding costs a sender nothing, and a receiver may give it any length.
const MAX_PADDING: usize = 1024;

#[derive(Debug, Default)]
pub struct AuxiliaryUnits {
    units: Vec<Extra>,
    /// The bytes of auxiliary data in `units`.
    len: usize,
    /// Auxiliary data whose last packet is still due.
    open: Option<Vec<u8>>,
    padding: usize,
}

impl AuxiliaryUnits {
    pub fn note_gap(&mut self) {
        self.open = None;
        self.padding = 0;
    }

    pub fn add(&mut self, extra: Extra, out: &mut Output<Format>) {
        if self.units.len() < MAX_UNITS {
            return self.units.push(extra);
        }
        out.warn(format!(
            "Data units beyond the limit of {MAX_UNITS} between two pictures were dropped"
        ));
    }

    pub fn add_auxiliary(
        &mut self,
        begins: bool,
        ends: bool,
        data: &[u8],
        out: &mut Output<Format>,
    ) {
        let open = if begins {
            Some(Vec::new())
        } else {
            self.open.take()
        };
        self.open = open.filter(|open| out.admits(self.len + open.len() + data.len()));
        if let Some(open) = &mut self.open {
            open.extend_from_slice(data);
        }
        if let Some(whole) = self.open.take_if(|_| ends) {
            self.len += whole.len();
            self.add(Extra::AuxiliaryData(whole), out);
        }
    }

    pub fn add_padding(&mut self, ends: bool, len: usize, out: &mut Output<Format>) {
        self.padding = self.padding.saturating_add(len).min(MAX_PADDING);
        if ends {
            let len = std::mem::take(&mut self.padding);
            self.add(Extra::Padding(len), out);
        }
    }

    pub fn has_header(&self) -> bool {
        self.units.iter().any(|unit| matches!(unit, Extra::Header))
    }

    pub fn take(&mut self) -> Vec<Extra> {
        self.len = 0;
        std::mem::take(&mut self.units)
    }
}
