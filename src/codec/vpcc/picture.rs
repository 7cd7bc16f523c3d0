// SPDX-License-Identifier: MPL-2.0

//! Decoded pictures, read a row at a time at the depth that the stream states.

use std::ops::Range;

/// Samples of one byte, or of two little-endian ones if `bits` exceeds 8.
#[derive(Debug, Clone, Copy)]
pub struct Plane<'a> {
    pub data: &'a [u8],
    pub stride: usize,
    pub bits: u32,
}

/// What a picture has beside its luma or green plane.
#[derive(Debug, Clone, Copy)]
pub enum Colours<'a> {
    Monochrome,
    /// Cb and Cr.
    Chroma420([Plane<'a>; 2]),
    /// Red and blue.
    Rgb([Plane<'a>; 2]),
    /// 4:2:2 or 4:4:4 that is not marked as RGB. The reference encoder puts RGB there.
    Ambiguous,
}

/// The planes must have all the samples of this size.
#[derive(Debug, Clone, Copy)]
pub struct Picture<'a> {
    pub size: (u32, u32),
    pub first: Plane<'a>,
    pub colours: Colours<'a>,
}

impl Plane<'_> {
    /// Puts part of a row in `out`. Deeper video is rounded to `bits`, as the reference decoder
    /// does: its encoder codes 8-bit maps as 10-bit video.
    pub(super) fn load(&self, y: usize, columns: Range<usize>, bits: u32, out: &mut Vec<u16>) {
        let row = &self.data[y * self.stride..];
        let shift = self.bits.saturating_sub(bits);
        let (half, highest) = ((1 << shift) >> 1, u16::MAX >> (16 - bits));
        let scaled = |sample: u16| (sample.saturating_add(half) >> shift).min(highest);
        out.clear();
        if self.bits > 8 {
            let samples = &row.as_chunks().0[columns];
            out.extend(
                samples
                    .iter()
                    .map(|&bytes| scaled(u16::from_le_bytes(bytes))),
            );
        } else if shift > 0 {
            out.extend(row[columns].iter().map(|&sample| scaled(sample.into())));
        } else {
            out.extend(row[columns].iter().map(|&sample| u16::from(sample)));
        }
    }
}
