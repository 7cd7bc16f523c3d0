// SPDX-License-Identifier: MPL-2.0

//! H.266 (VVC) NAL unit classification, and header parsing up to the picture order count.

use super::{
    MAX_REORDER, ParameterSets, PictureParameterSet, PictureStart, SequenceParameterSet, UnitType,
};
use crate::bits::SyntaxReader;
use crate::nal::{NalCategory, OrderCount};
use crate::{Error, Result};

const PICTURE_HEADER: u8 = 19;

pub fn unit_type(first: u8, second: u8, first_byte: u8) -> UnitType {
    let kind = second >> 3;
    let base_layer = first & 0x3f == 0;
    let has_picture_header = kind == PICTURE_HEADER || (kind <= 11 && first_byte & 0x80 != 0);
    UnitType {
        role: match kind {
            ..=11 => NalCategory::Coded {
                random_access: (7..=9).contains(&kind),
            },
            15 => NalCategory::SequenceSet,
            16 => NalCategory::FrameSet,
            20 => NalCategory::Delimiter,
            12..=14 | 17 | 19 | 23 | 26 | 28 | 29 => NalCategory::Prefix,
            _ => NalCategory::Suffix,
        },
        opens_picture: has_picture_header && base_layer,
        skipped_leading: kind == 3,
        ends_sequence: kind == 21,
        restarts_order: matches!(kind, 7 | 8),
    }
}

/// Parses an SPS or PPS into `sets`, or parses a picture header up to the picture order count.
pub fn read(bits: &mut SyntaxReader, sets: &mut ParameterSets) -> Result<PictureStart> {
    match bits.u(16)? as u8 >> 3 {
        15 => {
            let id = bits.u(4)?;
            sets.sequence.remove(&id);
            sets.sequence.insert(id, read_sequence_set(bits)?);
        }
        16 => {
            let id = bits.u(6)?;
            let set = PictureParameterSet {
                sequence_set: bits.u(4)?,
                ..PictureParameterSet::default()
            };
            sets.picture.insert(id, set);
        }
        kind => {
            bits.skip(u64::from(kind != PICTURE_HEADER))?;
            let random_access = bits.flag()?;
            bits.skip(1 + u64::from(random_access))?;
            bits.skip_if_flag(1)?;
            let (sequence, _) = sets.lookup_by_pps_id(bits.ue()?)?;
            let count = sequence
                .order_bits
                .map(|width| OrderCount::read(bits, width));
            return Ok(Some((sequence, count.transpose()?)));
        }
    }
    Ok(None)
}

fn read_sequence_set(bits: &mut SyntaxReader) -> Result<SequenceParameterSet> {
    bits.skip(4)?;
    let max_sub_layers_minus1 = bits.u(3)?;
    bits.skip(4)?;
    if bits.flag()? {
        skip_profile_tier_level(bits, max_sub_layers_minus1)?;
    }
    bits.skip(1)?;
    bits.skip_if_flag(1)?;
    bits.skip_ue(2)?;
    if bits.flag()? {
        bits.skip_ue(4)?;
    }
    if bits.flag()? {
        return Err(Error::Unsupported("the VVC stream has subpictures"));
    }
    bits.skip_ue(1)?;
    bits.skip(2)?;
    Ok(SequenceParameterSet {
        order_bits: Some(bits.u(4)? + 4),
        reorder: MAX_REORDER,
        ..SequenceParameterSet::default()
    })
}

fn skip_profile_tier_level(bits: &mut SyntaxReader, max_sub_layers_minus1: u32) -> Result<()> {
    let align = |bits: &mut SyntaxReader| bits.skip(bits.position().wrapping_neg() % 8);
    bits.skip(18)?;
    if bits.flag()? {
        bits.skip(71)?;
        let more_constraints = bits.u(8)?;
        bits.skip(more_constraints.into())?;
    }
    align(bits)?;
    let levels = bits.u(max_sub_layers_minus1)?.count_ones();
    align(bits)?;
    bits.skip(8 * u64::from(levels))?;
    let sub_profiles = bits.u(8)?;
    bits.skip(32 * u64::from(sub_profiles))
}
