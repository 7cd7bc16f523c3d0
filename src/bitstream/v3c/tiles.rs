// SPDX-License-Identifier: MPL-2.0

//! How an atlas frame is divided into tiles, and how they are numbered.

use crate::bitstream::bits::{Bits, ceil_log2};
use crate::bitstream::{Error, Result};

/// Tile ids have 16 bits in RTP packets.
const MAX_TILES: u64 = 1 << 16;
const PARTITION_UNIT: u64 = 64;

fn at_most_max(count: u64) -> Result<u64> {
    match count {
        ..=MAX_TILES => Ok(count),
        _ => Err(Error::TooLarge {
            what: "the number of tiles in an atlas frame",
            limit: MAX_TILES as usize,
        }),
    }
}

/// Reads the division of a frame of `size` that has more than a single tile.
pub fn read_tile_count(bits: &mut Bits, size: (u32, u32)) -> Result<u64> {
    let partitions = if bits.flag()? {
        let mut along = |side: u32| -> Result<u64> {
            let step = PARTITION_UNIT * (u64::from(bits.ue()?) + 1);
            Ok(u64::from(side).div_ceil(step).max(1))
        };
        along(size.0)? * along(size.1)?
    } else {
        let (more_columns, more_rows) = (u64::from(bits.ue()?), u64::from(bits.ue()?));
        bits.skip_ue(more_columns + more_rows)?;
        (more_columns + 1).saturating_mul(more_rows + 1)
    };
    if bits.flag()? {
        return at_most_max(partitions);
    }
    let tiles = at_most_max(u64::from(bits.ue()?) + 1)?;
    for _ in 0..tiles {
        bits.skip(ceil_log2(partitions).into())?;
        bits.skip_ue(2)?;
    }
    Ok(tiles)
}

/// The ids of one set of tiles.
#[derive(Debug, Clone, Copy)]
pub struct TileIds {
    pub count: u64,
    /// The width of an id in a tile header.
    pub bits: u32,
    /// The number after the highest id.
    pub next: u64,
}

impl TileIds {
    /// Reads the ids of `count` tiles, which go up from `first` unless they are signalled.
    pub fn read(source: &mut Bits, count: u64, first: u64) -> Result<Self> {
        let mut next = first + count;
        let mut bits = ceil_log2(next);
        if source.flag()? {
            bits = source.ue_up_to(15, "tile id width")? + 1;
            next = 0;
            for _ in 0..count {
                next = next.max(u64::from(source.u(bits)?) + 1);
            }
        }
        at_most_max(next)?;
        Ok(Self { count, bits, next })
    }
}
