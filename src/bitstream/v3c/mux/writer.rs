// SPDX-License-Identifier: MPL-2.0

//! The units of a V3C sample stream, with 4-byte lengths throughout.

use crate::bitstream::nal;
use crate::bitstream::v3c::{Content, HeaderField, UnitHeader, Vps};

/// The first byte of a sample stream whose lengths have 4 bytes.
pub const FOUR_BYTE_LENGTHS: u8 = 3 << 5;

pub fn parameter_sets(sets: &[Vec<u8>]) -> Vec<u8> {
    let mut data = Vec::new();
    sets.iter()
        .for_each(|set| nal::append(&[&UnitHeader::VPS.0, &set[..]].concat(), &mut data));
    data
}

/// One unit with all of `nal_units`, if there are any. It refers to one of `sets`.
pub fn unit<'a>(
    header: UnitHeader,
    sets: &[Vec<u8>],
    nal_units: impl Iterator<Item = &'a [u8]>,
) -> Option<Vec<u8>> {
    let ids: Vec<_> = sets
        .iter()
        .map(|set| Vps::parse(set).map_or(0, |vps| vps.id))
        .collect();
    let id = header
        .get(HeaderField::VpsId)
        .filter(|id| ids.contains(id))
        .or(ids.last().copied());
    let mut data = [[0; 4], header.with(HeaderField::VpsId, id.unwrap_or(0)).0].concat();
    data.extend((header.content() != Some(Content::Video)).then_some(FOUR_BYTE_LENGTHS));
    let empty_len = data.len();
    nal_units.for_each(|unit| nal::append(unit, &mut data));
    let size = (data.len() - 4) as u32;
    data[..4].copy_from_slice(&size.to_be_bytes());
    (data.len() > empty_len).then_some(data)
}
