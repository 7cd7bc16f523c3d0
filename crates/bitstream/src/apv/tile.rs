// SPDX-License-Identifier: MPL-2.0

//! Parsing of APV tile headers, and generation of mid-grey tiles.

use super::FrameHeader;
use crate::bits::SyntaxWriter;
use crate::{Chroma, be16, be32};

/// The size field and header of an APV tile. These fields are redundant enough to recognise the
/// start of a tile without the frame header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TileHeader {
    /// The length of the tile in bytes, including the `tile_size` field.
    pub len: usize,
    pub index: usize,
    pub components: usize,
}

const fn header_len(components: usize) -> usize {
    5 + 5 * components
}

impl TileHeader {
    pub fn parse(data: &[u8]) -> Option<Self> {
        let header_size = usize::from(be16(data, 4)?);
        let components = [1, 3, 4]
            .into_iter()
            .find(|&count| header_len(count) == header_size)?;
        let mut used = header_size as u64;
        for component in 0..components {
            used += u64::from(be32(data, 8 + 4 * component).filter(|&size| size > 0)?);
        }
        let size = be32(data, 0).filter(|&size| used <= u64::from(size))?;
        Some(Self {
            len: (size as usize).saturating_add(4),
            index: be16(data, 6)?.into(),
            components,
        })
    }
}

// Variable-length codes, as (bit count, value). An all-zero block is coded as a DC difference of 0
// followed by one run of 63 zeros. The first block of a component uses a larger Rice parameter, so
// its DC difference takes more bits.
const FIRST_DC: (u32, u32) = (6, 0b10_0000);
const NEXT_DC: (u32, u32) = (1, 0b1);
const ZERO_RUN: (u32, u32) = (13, 0b0_1000_0011_1110);
const GREY_QP: u8 = 30;

/// Returns the number of 8x8 blocks in each component of tile `index`.
fn block_counts(header: &FrameHeader, index: usize) -> impl Iterator<Item = u64> + Clone {
    let mbs = header.mbs_in_tile(index);
    let chroma = header.info.chroma;
    (0..chroma.components()).map(move |component| match (chroma, component) {
        (Chroma::C422, 1 | 2) => mbs * 2,
        _ => mbs * 4,
    })
}

/// Returns the coded size in bytes of a component that consists of `blocks` all-zero blocks.
fn coded_len(blocks: u64) -> u64 {
    (u64::from(FIRST_DC.0 - NEXT_DC.0) + blocks * u64::from(NEXT_DC.0 + ZERO_RUN.0)).div_ceil(8)
}

/// Returns the size in bytes of a grey tile at tile index `index`, including the `tile_size` field.
pub fn grey_tile_len(header: &FrameHeader, index: usize) -> u64 {
    let data: u64 = block_counts(header, index).map(coded_len).sum();
    4 + header_len(header.info.chroma.components()) as u64 + data
}

/// Appends a tile with index `index` that decodes to the mid-range value in every component.
///
/// The caller must check that [`grey_tile_len`] fits in 32 bits.
pub fn write_grey_tile(header: &FrameHeader, index: usize, out: &mut Vec<u8>) {
    let components = header.info.chroma.components();
    let blocks = block_counts(header, index);
    out.extend((grey_tile_len(header, index) as u32 - 4).to_be_bytes());
    out.extend((header_len(components) as u16).to_be_bytes());
    out.extend((index as u16).to_be_bytes());
    for count in blocks.clone() {
        out.extend((coded_len(count) as u32).to_be_bytes());
    }
    out.extend(std::iter::repeat_n(GREY_QP, components));
    out.push(0);
    for count in blocks {
        let mut sink = SyntaxWriter::new(out);
        for block in 0..count {
            let dc = if block == 0 { FIRST_DC } else { NEXT_DC };
            sink.u(dc.0, dc.1);
            sink.u(ZERO_RUN.0, ZERO_RUN.1);
        }
        sink.finish();
    }
}
