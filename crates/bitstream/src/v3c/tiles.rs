// SPDX-License-Identifier: MPL-2.0

//! How an atlas frame is divided into tiles, and how they are numbered.

use crate::bits::{Bits, ceil_log2};
use crate::{Error, Result};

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

/// A rectangle of samples.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rectangle {
    pub x: u32,
    pub y: u32,
    pub width: u32,
    pub height: u32,
}

impl Rectangle {
    pub fn area(self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Whether it lies within a picture of this size.
    pub fn fits(self, (width, height): (u32, u32)) -> bool {
        let within = |start: u32, len, side| start.checked_add(len).is_some_and(|end| end <= side);
        within(self.x, self.width, width) && within(self.y, self.height, height)
    }
}

/// The columns or the rows of partitions.
#[derive(Debug, Clone)]
struct Partitions {
    side: u32,
    count: u64,
    spacing: Spacing,
}

#[derive(Debug, Clone)]
enum Spacing {
    Uniform(u64),
    /// Where each begins.
    Listed(Vec<u64>),
}

fn read_length(bits: &mut Bits) -> Result<u64> {
    Ok(PARTITION_UNIT * (u64::from(bits.ue()?) + 1))
}

impl Partitions {
    fn uniform(side: u32, step: u64) -> Self {
        Self {
            side,
            count: u64::from(side).div_ceil(step).max(1),
            spacing: Spacing::Uniform(step),
        }
    }

    fn read_listed(bits: &mut Bits, side: u32, count: u64) -> Result<Self> {
        let mut starts = vec![0];
        let mut start = 0;
        for _ in 1..at_most_max(count)? {
            start += read_length(bits)?;
            starts.push(start);
        }
        Ok(Self {
            side,
            count,
            spacing: Spacing::Listed(starts),
        })
    }

    /// The start and length of partition `first` and `more` others, if the frame has them.
    fn span(&self, first: u64, more: u32) -> Option<(u32, u32)> {
        let start_of = |index: u64| match &self.spacing {
            _ if index >= self.count => (index == self.count).then_some(self.side),
            Spacing::Uniform(step) => u32::try_from(index * step).ok(),
            Spacing::Listed(starts) => u32::try_from(starts[index as usize]).ok(),
        };
        let (start, end) = (start_of(first)?, start_of(first + u64::from(more) + 1)?);
        (start < end && end <= self.side).then(|| (start, end - start))
    }
}

/// Where the tiles of a frame are.
#[derive(Debug, Clone)]
pub struct TileLayout {
    pub count: u64,
    columns: Partitions,
    rows: Partitions,
    /// Each tile's first partition, and its further columns and rows. Empty if each has one.
    spans: Vec<(u64, u32, u32)>,
}

impl TileLayout {
    pub fn single(size: (u32, u32)) -> Self {
        Self {
            count: 1,
            columns: Partitions::uniform(size.0, u32::MAX.into()),
            rows: Partitions::uniform(size.1, u32::MAX.into()),
            spans: Vec::new(),
        }
    }

    /// Reads the division of a frame of `size` that has more than a single tile.
    pub fn read(bits: &mut Bits, size: (u32, u32)) -> Result<Self> {
        let (columns, rows) = if bits.flag()? {
            let columns = Partitions::uniform(size.0, read_length(bits)?);
            (columns, Partitions::uniform(size.1, read_length(bits)?))
        } else {
            let counts = (u64::from(bits.ue()?) + 1, u64::from(bits.ue()?) + 1);
            let columns = Partitions::read_listed(bits, size.0, counts.0)?;
            (columns, Partitions::read_listed(bits, size.1, counts.1)?)
        };
        let partitions = columns.count * rows.count;
        let mut count = partitions;
        let mut spans = Vec::new();
        if !bits.flag()? {
            count = at_most_max(u64::from(bits.ue()?) + 1)?;
            for _ in 0..count {
                let first = bits.u(ceil_log2(partitions))?;
                spans.push((first.into(), bits.ue()?, bits.ue()?));
            }
        }
        Ok(Self {
            count: at_most_max(count)?,
            columns,
            rows,
            spans,
        })
    }

    /// `None` if the tile with this index is not within the frame.
    pub fn rectangle(&self, index: usize) -> Option<Rectangle> {
        let (first, columns, rows) = match self.spans[..] {
            [] => (index as u64, 0, 0),
            _ => *self.spans.get(index)?,
        };
        let (x, width) = self.columns.span(first % self.columns.count, columns)?;
        let (y, height) = self.rows.span(first / self.columns.count, rows)?;
        Some(Rectangle {
            x,
            y,
            width,
            height,
        })
    }
}

/// Reads past the division of a frame of `size` that has more than a single tile.
pub fn read_tile_count(bits: &mut Bits, size: (u32, u32)) -> Result<u64> {
    Ok(TileLayout::read(bits, size)?.count)
}

/// Reads where each of `count` tiles is in the auxiliary video. A tile without rows is not in it.
pub fn read_auxiliary_rows(bits: &mut Bits, count: u64) -> Result<Vec<Rectangle>> {
    let clamped = |length: u64| u32::try_from(length).unwrap_or(u32::MAX);
    let width = clamped(read_length(bits)?);
    let mut top = 0u32;
    let row = |_| {
        let y = top;
        let height = clamped(PARTITION_UNIT * u64::from(bits.ue()?));
        top = top.saturating_add(height);
        Ok(Rectangle {
            x: 0,
            y,
            width,
            height,
        })
    };
    (0..count).map(row).collect()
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
        Ok(Self::read_with_list(source, count, first)?.0)
    }

    /// Gives the signalled ids too, in the order of their tiles.
    pub fn read_with_list(source: &mut Bits, count: u64, first: u64) -> Result<(Self, Vec<u16>)> {
        let mut list = Vec::new();
        let mut next = first + count;
        let mut bits = ceil_log2(next);
        if source.flag()? {
            bits = source.ue_up_to(15, "tile id width")? + 1;
            next = 0;
            for _ in 0..count {
                let id = source.u(bits)? as u16;
                next = next.max(u64::from(id) + 1);
                list.push(id);
            }
        }
        at_most_max(next)?;
        Ok((Self { count, bits, next }, list))
    }
}
