// SPDX-License-Identifier: MPL-2.0

//! Buffers the sequence headers, auxiliary data and padding that arrive between VC-2 pictures until
//! they can be written to the output.

use rtppro_bitstream::vc2::Format;

use super::writer::NonPictureUnit;
use crate::Output;

/// The maximum number of data units that are buffered between two pictures.
const MAX_UNITS: usize = 4096;
/// The maximum length in bytes of a reconstructed padding unit. A padding packet carries only a
/// length, so a sender can declare a huge one at no cost, and a receiver is free to choose another
/// length.
const MAX_PADDING: usize = 1024;

/// The non-picture data units that were received but are not yet written to the output.
#[derive(Debug, Default)]
pub struct PendingNonPictureUnits {
    units: Vec<NonPictureUnit>,
    /// The total size in bytes of the auxiliary data in `units`.
    len: usize,
    /// A fragmented auxiliary data unit whose last packet has not arrived yet.
    open: Option<Vec<u8>>,
    padding: usize,
}

impl PendingNonPictureUnits {
    pub fn note_gap(&mut self) {
        self.open = None;
        self.padding = 0;
    }

    pub fn add(&mut self, extra: NonPictureUnit, out: &mut Output<Format>) {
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
            self.add(NonPictureUnit::AuxiliaryData(whole), out);
        }
    }

    pub fn add_padding(&mut self, ends: bool, len: usize, out: &mut Output<Format>) {
        self.padding = self.padding.saturating_add(len).min(MAX_PADDING);
        if ends {
            let len = std::mem::take(&mut self.padding);
            self.add(NonPictureUnit::Padding(len), out);
        }
    }

    pub fn has_header(&self) -> bool {
        self.units
            .iter()
            .any(|unit| matches!(unit, NonPictureUnit::Header))
    }

    pub fn take(&mut self) -> Vec<NonPictureUnit> {
        self.len = 0;
        std::mem::take(&mut self.units)
    }
}
