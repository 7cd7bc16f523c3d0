// SPDX-License-Identifier: MPL-2.0

//! Parses the tile layout of an atlas frame and the ids of its tiles.

use crate::bits::{SyntaxReader, ceil_log2};
use crate::{Error, Result};

/// Maximum number of tiles in a frame, which follows from the 16-bit tile id field in RTP packets.
const MAX_TILES: u64 = 1 << 16;
/// The unit, in samples, in which partition widths and heights are coded.
const PARTITION_UNIT: u64 = 64;

fn check_tile_count(count: u64) -> Result<u64> {
    match count {
        ..=MAX_TILES => Ok(count),
        _ => Err(Error::TooLarge {
            what: "the number of tiles in an atlas frame",
            limit: MAX_TILES as usize,
        }),
    }
}

/// A rectangular area of an atlas or a video picture, measured in samples.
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

    /// Whether the rectangle lies entirely within a picture of the given size.
    pub fn fits(self, (width, height): (u32, u32)) -> bool {
        let within = |start: u32, len, side| start.checked_add(len).is_some_and(|end| end <= side);
        within(self.x, self.width, width) && within(self.y, self.height, height)
    }
}

/// The division of an atlas frame along one axis, into partition columns or partition rows.
#[derive(Debug, Clone)]
struct Partitions {
    /// The width or height of the frame, in samples.
    side: u32,
    count: u64,
    spacing: Spacing,
}

/// The positions of the partition boundaries along one axis.
#[derive(Debug, Clone)]
enum Spacing {
    /// The size in samples that all partitions share, except possibly the last.
    Uniform(u64),
    /// The start position of each partition, in samples.
    Listed(Vec<u64>),
}

fn read_length(bits: &mut SyntaxReader) -> Result<u64> {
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

    fn read_listed(bits: &mut SyntaxReader, side: u32, count: u64) -> Result<Self> {
        let mut starts = vec![0];
        let mut start = 0;
        for _ in 1..check_tile_count(count)? {
            start += read_length(bits)?;
            starts.push(start);
        }
        Ok(Self {
            side,
            count,
            spacing: Spacing::Listed(starts),
        })
    }

    /// Returns the start and length in samples of the range that covers partition `first` and the
    /// next `more` partitions. Returns `None` if that range is not inside the frame.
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

/// The positions and sizes of the tiles in an atlas frame.
#[derive(Debug, Clone)]
pub struct TileLayout {
    pub count: u64,
    columns: Partitions,
    rows: Partitions,
    /// For each tile, the index of its top-left partition and the numbers of additional columns and
    /// rows that it spans. Empty if every tile is exactly one partition.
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

    /// Parses the tile layout of a frame of `size` that is not signalled as a single tile.
    pub fn read(bits: &mut SyntaxReader, size: (u32, u32)) -> Result<Self> {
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
            count = check_tile_count(u64::from(bits.ue()?) + 1)?;
            for _ in 0..count {
                let first = bits.u(ceil_log2(partitions))?;
                spans.push((first.into(), bits.ue()?, bits.ue()?));
            }
        }
        Ok(Self {
            count: check_tile_count(count)?,
            columns,
            rows,
            spans,
        })
    }

    /// Returns the rectangle of the tile at `index`, or `None` if that tile is not inside the
    /// frame.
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

/// Parses the tile layout of a frame of `size` that is not signalled as a single tile, and returns
/// only the number of tiles.
pub fn read_tile_count(bits: &mut SyntaxReader, size: (u32, u32)) -> Result<u64> {
    Ok(TileLayout::read(bits, size)?.count)
}

/// Parses the rectangles that `count` tiles occupy in the auxiliary video. A tile that has no
/// auxiliary data gets a rectangle of height 0.
pub fn read_auxiliary_rows(bits: &mut SyntaxReader, count: u64) -> Result<Vec<Rectangle>> {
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

/// The number of tiles in a set of tiles, and the range and bit width of their ids.
#[derive(Debug, Clone, Copy)]
pub struct TileIds {
    pub count: u64,
    /// The width in bits of the tile id field in a tile header.
    pub bits: u32,
    /// One more than the highest tile id.
    pub next: u64,
}

impl TileIds {
    /// Parses the ids of `count` tiles. Ids that are not signalled explicitly count up from
    /// `first`.
    pub fn read(source: &mut SyntaxReader, count: u64, first: u64) -> Result<Self> {
        Ok(Self::read_with_list(source, count, first)?.0)
    }

    /// Like [`Self::read`], but also returns the explicitly signalled ids, in tile order.
    pub fn read_with_list(
        source: &mut SyntaxReader,
        count: u64,
        first: u64,
    ) -> Result<(Self, Vec<u16>)> {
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
        check_tile_count(next)?;
        Ok((Self { count, bits, next }, list))
    }
}
