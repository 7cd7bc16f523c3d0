// SPDX-License-Identifier: MPL-2.0

//! Parses the part of an atlas tile header that follows the frame order count.

use super::MAX_SIDE;
use super::error::{PatchError, Result};
use crate::Error;
use crate::bits::{SyntaxReader, ceil_log2};
use crate::v3c::atlas::{AtlasSequenceParameterSet, TileHeaderPrefix, read_reference_list};

/// Maximum bit depth of 3D coordinates. At this depth a coordinate is still exact as an `f32` after
/// the size and depth of a patch are added.
const MAX_3D_BITS: u32 = 23;
const MAX_2D_BITS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TileType {
    Predicted,
    Intra,
    Skip,
}

/// The fields of an atlas tile header that are needed to decode its patches.
#[derive(Debug)]
pub struct TileHeader {
    pub tile_type: TileType,
    /// For each active reference frame, the order count of the current frame minus that of the
    /// reference. The first long-term entry and all entries after it are `None`.
    pub references: Vec<Option<i64>>,
    /// The base-2 logarithm of the quantization step for a patch's offset along the normal axis.
    pub depth_shift: u32,
    /// The base-2 logarithm of the quantization step for a patch's depth range.
    pub range_shift: u32,
    /// The quantization step for a patch's size along u and v, in samples.
    pub size_step: [u32; 2],
    pub raw_offset_bits: u32,
    pub raw_offset_shift: u32,
}

fn check_sequence(sequence: &AtlasSequenceParameterSet) -> Result<()> {
    let too_large = |what, limit| {
        Err(Error::TooLarge {
            what,
            limit: limit as usize,
        }
        .into())
    };
    if sequence.local_reconstruction {
        Err(PatchError::Unsupported("point local reconstruction"))
    } else if sequence.pixel_interleaving {
        Err(PatchError::Unsupported("pixel interleaving"))
    } else if sequence.eom_patches {
        Err(PatchError::Unsupported("enhanced occupancy mode (EOM)"))
    } else if sequence.size.0.max(sequence.size.1) > MAX_SIDE {
        too_large("the width or height of the atlas", MAX_SIDE)
    } else if sequence.geometry_3d_bits > MAX_3D_BITS {
        too_large("the bit depth of coordinates", MAX_3D_BITS)
    } else if sequence.geometry_2d_bits > MAX_2D_BITS {
        too_large("the bit depth of geometry samples", MAX_2D_BITS)
    } else {
        Ok(())
    }
}

fn read_references(
    bits: &mut SyntaxReader,
    sequence: &AtlasSequenceParameterSet,
) -> Result<Vec<Option<i64>>> {
    let lists = &sequence.reference_lists;
    let mut list = if !lists.is_empty() && bits.flag()? {
        let index = bits.u(ceil_log2(lists.len() as u64))?;
        let list = lists.get(index as usize).cloned();
        list.ok_or(Error::Invalid("reference list index", index.into()))?
    } else {
        read_reference_list(bits, sequence.long_term_references, sequence.order_bits)?
    };
    let mut distance = Some(0);
    for entry in &mut list {
        if entry.is_none() && bits.flag()? {
            return Err(PatchError::Unsupported("long-term reference atlas frames"));
        }
        distance = distance.zip(*entry).map(|(sum, step)| sum + step);
        *entry = distance;
    }
    Ok(list)
}

/// Reads and checks the byte alignment: a 1 bit, followed by 0 bits up to the next byte boundary.
pub fn read_alignment(bits: &mut SyntaxReader) -> Result<()> {
    if bits.flag()? && bits.u((bits.position().wrapping_neg() % 8) as u32)? == 0 {
        return Ok(());
    }
    Err(PatchError::Inconsistent(
        "an atlas tile has no stop bit at the expected position",
    ))
}

impl TileHeader {
    pub fn read(bits: &mut SyntaxReader, start: &TileHeaderPrefix) -> Result<Self> {
        let sequence = start.sequence;
        check_sequence(sequence)?;
        let mut header = Self {
            tile_type: match start.tile_type {
                0 => TileType::Predicted,
                1 => TileType::Intra,
                2 => TileType::Skip,
                other => return Err(Error::Invalid("atlas tile type", other.into()).into()),
            },
            references: read_references(bits, sequence)?,
            depth_shift: 0,
            range_shift: 0,
            size_step: [1 << sequence.log2_block_size; 2],
            raw_offset_bits: (sequence.geometry_3d_bits).saturating_sub(sequence.geometry_2d_bits),
            raw_offset_shift: sequence.geometry_2d_bits,
        };
        if header.tile_type != TileType::Skip {
            header.read_quantizers(bits, start)?;
        }
        let mut active = start.frame.default_references;
        if header.tile_type == TileType::Predicted && header.references.len() > 1 && bits.flag()? {
            active = u64::from(bits.ue()?) + 1;
        }
        header
            .references
            .truncate(active.try_into().unwrap_or(usize::MAX));
        read_alignment(bits)?;
        Ok(header)
    }

    fn read_quantizers(&mut self, bits: &mut SyntaxReader, start: &TileHeaderPrefix) -> Result<()> {
        let sequence = start.sequence;
        let mut shift = || match bits.u(5)? {
            shift if shift <= sequence.geometry_3d_bits => Ok(shift),
            shift => Err(Error::Invalid("depth quantizer", shift.into())),
        };
        if sequence.quantized_depth {
            self.depth_shift = shift()?;
            if sequence.has_depth_range {
                self.range_shift = shift()?;
            }
        }
        if sequence.quantized_size {
            self.size_step = [1 << bits.u(3)?, 1 << bits.u(3)?];
        }
        if start.frame.explicit_raw_offsets {
            self.raw_offset_bits = bits.u(sequence.geometry_3d_bits.ilog2())? + 1;
            self.raw_offset_shift = 0;
        }
        Ok(())
    }
}
