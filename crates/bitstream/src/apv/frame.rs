// SPDX-License-Identifier: MPL-2.0

//! Parsing and rewriting of the APV frame header.

use crate::bits::{SyntaxReader, SyntaxWriter};
use crate::{Chroma, Colour, Error, Result};

const MB_SIZE: u32 = 16;
/// The maximum number of tiles in a frame, which follows from the 16-bit `tile_index` field.
const MAX_TILES: usize = 1 << 16;
const STRUCTURE: &str = "APV frame header";

/// The profile, level, band and picture format from the `frame_info()` syntax structure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FrameInfo {
    pub profile: u8,
    pub level: u8,
    pub band: u8,
    pub width: u32,
    pub height: u32,
    pub chroma: Chroma,
    pub bit_depth: u8,
}

#[derive(Debug, Clone)]
pub struct FrameHeader<'a> {
    /// The coded bytes of the frame header.
    pub bytes: &'a [u8],
    pub info: FrameInfo,
    /// The time since the previous frame in milliseconds. Most encoders write 0.
    pub capture_time_distance: u8,
    pub colour: Option<Colour>,
    /// The bit offset of the quantisation matrices in `bytes`, if the header has any.
    matrices: Option<u64>,
    tile_width_in_mbs: u32,
    tile_height_in_mbs: u32,
    /// The bit offset of the tile size table in `bytes`, if the header has one.
    size_table: Option<u64>,
}

impl<'a> FrameHeader<'a> {
    /// The byte offset of `capture_time_distance` in the frame header.
    pub const CAPTURE_TIME_AT: usize = 10;

    /// Parses the frame header at the start of `data`.
    pub fn parse(data: &'a [u8]) -> Result<Self> {
        let mut bits = SyntaxReader::new(data, STRUCTURE);
        let profile = bits.byte(8)?;
        let level = bits.byte(8)?;
        let band = bits.byte(3)?;
        bits.skip(5)?;
        let width = require_nonzero(bits.u(24)?, "APV frame width")?;
        let height = require_nonzero(bits.u(24)?, "APV frame height")?;
        let chroma = match bits.u(4)? {
            0 => Chroma::C400,
            2 => Chroma::C422,
            3 => Chroma::C444,
            4 => Chroma::C4444,
            other => return Err(Error::Invalid("APV chroma format", other.into())),
        };
        let bit_depth = bits.byte(4)? + 8;
        let capture_time_distance = bits.byte(8)?;
        bits.skip(16)?;

        let mut colour = None;
        if bits.flag()? {
            colour = Some(Colour {
                primaries: bits.byte(8)?,
                transfer: bits.byte(8)?,
                matrix: bits.byte(8)?,
                full_range: bits.flag()?,
            });
        }
        let matrices = bits.flag()?.then_some(bits.position());
        if matrices.is_some() {
            bits.skip(512 * chroma.components() as u64)?;
        }

        let mut header = Self {
            bytes: data,
            info: FrameInfo {
                profile,
                level,
                band,
                width,
                height,
                chroma,
                bit_depth,
            },
            capture_time_distance,
            colour,
            matrices,
            tile_width_in_mbs: require_nonzero(bits.u(20)?, "APV tile width")?,
            tile_height_in_mbs: require_nonzero(bits.u(20)?, "APV tile height")?,
            size_table: bits.flag()?.then_some(bits.position()),
        };
        if header.tile_count() > MAX_TILES {
            return Err(Error::TooLarge {
                what: "the number of tiles in an APV frame",
                limit: MAX_TILES,
            });
        }
        if header.size_table.is_some() {
            bits.skip(32 * header.tile_count() as u64)?;
        }
        bits.skip(8)?;
        header.bytes = &data[..bits.byte_len()];
        Ok(header)
    }

    pub fn has_size_table(&self) -> bool {
        self.size_table.is_some()
    }

    /// Returns the length of tile `index` according to the tile size table, including the
    /// `tile_size` field. Returns `None` if the header has no such table.
    pub fn stated_tile_len(&self, index: usize) -> Option<usize> {
        let mut bits = SyntaxReader::new(self.bytes, STRUCTURE);
        bits.skip(self.size_table? + 32 * index as u64).ok()?;
        Some(bits.u(32).ok()? as usize + 4)
    }

    fn size_in_mbs(&self) -> (u32, u32) {
        let FrameInfo { width, height, .. } = self.info;
        (width.div_ceil(MB_SIZE), height.div_ceil(MB_SIZE))
    }

    fn tile_columns(&self) -> usize {
        self.size_in_mbs().0.div_ceil(self.tile_width_in_mbs) as usize
    }

    pub fn tile_count(&self) -> usize {
        let rows = self.size_in_mbs().1.div_ceil(self.tile_height_in_mbs) as usize;
        self.tile_columns().saturating_mul(rows)
    }

    /// Returns the number of macroblocks in tile `index`. Tiles at the right and bottom edges of
    /// the frame can be smaller than the others.
    pub fn mbs_in_tile(&self, index: usize) -> u64 {
        let extent = |whole: u32, tile: u32, place: usize| {
            u64::from(whole)
                .saturating_sub(u64::from(tile) * place as u64)
                .min(tile.into())
        };
        let (width, height) = self.size_in_mbs();
        let columns = self.tile_columns();
        extent(width, self.tile_width_in_mbs, index % columns)
            * extent(height, self.tile_height_in_mbs, index / columns)
    }

    /// Returns the quantisation matrices as 32-bit words, for comparison.
    fn matrix_words(&self) -> impl Iterator<Item = u32> {
        let mut bits = SyntaxReader::new(self.bytes, STRUCTURE);
        let words = match self.matrices.map(|at| bits.skip(at)) {
            Some(Ok(())) => 16 * self.info.chroma.components(),
            _ => 0,
        };
        (0..words).map_while(move |_| bits.u(32).ok())
    }

    /// Returns whether a tile from a frame with header `other` decodes to the same samples with
    /// this header.
    pub fn shares_tiles_with(&self, other: &FrameHeader) -> bool {
        let shape = |header: &FrameHeader| {
            let info = header.info;
            let tile = (header.tile_width_in_mbs, header.tile_height_in_mbs);
            (info.width, info.height, info.chroma, info.bit_depth, tile)
        };
        shape(self) == shape(other) && self.matrix_words().eq(other.matrix_words())
    }

    /// Appends the header to `out`. If the header has a tile size table, its entries are replaced
    /// with `tile_sizes`.
    pub fn write(&self, tile_sizes: impl Iterator<Item = u32>, out: &mut Vec<u8>) -> Result<()> {
        let Some(table) = self.size_table else {
            out.extend_from_slice(self.bytes);
            return Ok(());
        };
        let mut source = SyntaxReader::new(self.bytes, STRUCTURE);
        let mut sink = SyntaxWriter::new(out);
        sink.copy(&mut source, table)?;
        for size in tile_sizes {
            source.skip(32)?;
            sink.u(32, size);
        }
        sink.copy(&mut source, 8)?;
        sink.finish();
        Ok(())
    }
}

fn require_nonzero(value: u32, field: &'static str) -> Result<u32> {
    match value {
        0 => Err(Error::Invalid(field, 0)),
        _ => Ok(value),
    }
}
