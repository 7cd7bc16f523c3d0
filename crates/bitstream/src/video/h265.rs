// SPDX-License-Identifier: MPL-2.0

//! H.265 NAL unit classification, and header parsing up to the picture order count.

use super::{
    MAX_REORDER, MAX_SET_ID, ParameterSets, PictureParameterSet, PictureStart,
    SequenceParameterSet, UnitType,
};
use crate::Result;
use crate::bits::SyntaxReader;
use crate::nal::{NalCategory, NalHeader, OrderCount};

pub fn unit_type(first: u8, second: u8, first_byte: u8) -> UnitType {
    let header = NalHeader([first, second]);
    let kind = header.kind();
    let base_layer = header.layer() == 0;
    UnitType {
        role: match kind {
            ..=31 => NalCategory::Coded {
                random_access: (16..=23).contains(&kind),
            },
            33 if base_layer => NalCategory::SequenceSet,
            34 if base_layer => NalCategory::FrameSet,
            35 => NalCategory::Delimiter,
            32..=34 | 39 | 41..=44 | 48..=55 => NalCategory::Prefix,
            _ => NalCategory::Suffix,
        },
        opens_picture: kind <= 31 && base_layer && first_byte & 0x80 != 0,
        skipped_leading: matches!(kind, 8 | 9),
        ends_sequence: kind == 36,
        restarts_order: (16..=20).contains(&kind),
    }
}

/// Parses an SPS or PPS into `sets`, or parses a slice header up to the picture order count.
pub fn read(bits: &mut SyntaxReader, sets: &mut ParameterSets) -> Result<PictureStart> {
    match bits.u(16)? >> 9 & 0x3f {
        33 => read_sequence_set(bits, sets)?,
        34 => {
            let id = bits.ue_up_to(MAX_SET_ID, "H.265 PPS id")?;
            let set = PictureParameterSet {
                sequence_set: bits.ue()?,
                bits_after_type: (bits.u(2)? & 1).into(),
                bits_before_type: bits.u(3)?.into(),
            };
            sets.picture.insert(id, set);
        }
        kind => {
            bits.skip(1 + u64::from((16..=23).contains(&kind)))?;
            let (sequence, picture) = sets.lookup_by_pps_id(bits.ue()?)?;
            bits.skip(picture.bits_before_type)?;
            bits.skip_ue(1)?;
            bits.skip(picture.bits_after_type + sequence.bits_before_order)?;
            let count = sequence.order_bits.map(|width| match kind {
                19 | 20 => Ok(OrderCount {
                    low: 0,
                    bits: width,
                }),
                _ => OrderCount::read(bits, width),
            });
            return Ok(Some((sequence, count.transpose()?)));
        }
    }
    Ok(None)
}

fn read_sequence_set(bits: &mut SyntaxReader, sets: &mut ParameterSets) -> Result<()> {
    let max_sub_layers_minus1 = bits.u(8)? >> 1 & 7;
    bits.skip(96)?;
    if max_sub_layers_minus1 > 0 {
        let mut layer_bits = 0;
        for _ in 0..max_sub_layers_minus1 {
            layer_bits += 88 * bits.u(1)? + 8 * bits.u(1)?;
        }
        bits.skip((2 * (8 - max_sub_layers_minus1) + layer_bits).into())?;
    }
    let id = bits.ue_up_to(MAX_SET_ID, "H.265 SPS id")?;
    let mut set = SequenceParameterSet::default();
    if bits.ue()? == 3 && bits.flag()? {
        set.bits_before_order = 2;
    }
    bits.skip_ue(2)?;
    if bits.flag()? {
        bits.skip_ue(4)?;
    }
    bits.skip_ue(2)?;
    set.order_bits = Some(OrderCount::read_width(bits)?);
    if bits.flag()? {
        bits.skip_ue(3 * u64::from(max_sub_layers_minus1))?;
    }
    bits.skip_ue(1)?;
    set.reorder = (bits.ue()? as usize).min(MAX_REORDER);
    sets.sequence.insert(id, set);
    Ok(())
}
