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
    /// Takes a sample to `bits`. Deeper video is rounded, as the reference decoder does: its encoder
    /// codes 8-bit maps as 10-bit video.
    fn scale(&self, bits: u32) -> impl Fn(u16) -> u16 {
        let shift = self.bits.saturating_sub(bits);
        let half = (1 << shift) >> 1;
        let highest = u16::MAX >> (16 - bits);
        move |sample| (sample.saturating_add(half) >> shift).min(highest)
    }

    /// Puts part of a row in `out`, at a depth of `bits`.
    pub(super) fn load(&self, y: usize, columns: Range<usize>, bits: u32, out: &mut Vec<u16>) {
        let row = &self.data[y * self.stride..];
        let scaled = self.scale(bits);
        out.clear();
        if self.bits > 8 {
            let samples = &row.as_chunks().0[columns];
            out.extend(
                samples
                    .iter()
                    .map(|&bytes| scaled(u16::from_le_bytes(bytes))),
            );
        } else if bits < 8 {
            out.extend(row[columns].iter().map(|&sample| scaled(sample.into())));
        } else {
            out.extend(row[columns].iter().map(|&sample| u16::from(sample)));
        }
    }

    /// Appends the sum of four `rows` at 8 bits, by `weights` that add up to 32.
    pub(super) fn blend(
        &self,
        rows: [usize; 4],
        weights: [i16; 4],
        columns: Range<usize>,
        out: &mut Vec<i16>,
    ) {
        #[inline]
        fn append<T: Copy>(
            rows: [&[T]; 4],
            weights: [i16; 4],
            value: impl Fn(T) -> u16,
            out: &mut Vec<i16>,
        ) {
            let term = move |sample: &T, row: usize| value(*sample) as i16 * weights[row];
            let samples = rows[0].iter().zip(rows[1]).zip(rows[2]).zip(rows[3]);
            out.extend(samples.map(move |(((a, b), c), d)| {
                (term(a, 0) + term(b, 1) + term(c, 2) + term(d, 3) + 16) >> 5
            }));
        }
        let rows = rows.map(|y| &self.data[y * self.stride..]);
        if self.bits > 8 {
            let rows = rows.map(|row| &row.as_chunks().0[columns.clone()]);
            let scaled = self.scale(8);
            append(
                rows,
                weights,
                move |bytes| scaled(u16::from_le_bytes(bytes)),
                out,
            );
        } else {
            append(
                rows.map(|row| &row[columns.clone()]),
                weights,
                u16::from,
                out,
            );
        }
    }
}
