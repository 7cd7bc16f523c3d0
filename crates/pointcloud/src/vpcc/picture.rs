// SPDX-License-Identifier: MPL-2.0

//! Borrowed views of decoded video pictures. Samples are read row by row and converted to the
//! nominal bit depth that the V3C stream signals.

use std::ops::Range;

/// One plane of a decoded picture. Each sample is one byte, or two bytes in little-endian order if
/// `bits` is greater than 8.
#[derive(Debug, Clone, Copy)]
pub struct Plane<'a> {
    pub data: &'a [u8],
    pub stride: usize,
    pub bits: u32,
}

/// The colour format of a picture, with the planes other than its luma or green plane.
#[derive(Debug, Clone, Copy)]
pub enum ColourPlanes<'a> {
    Monochrome,
    /// The Cb and Cr planes of 4:2:0 video.
    Chroma420([Plane<'a>; 2]),
    /// The red and blue planes of RGB video.
    Rgb([Plane<'a>; 2]),
    /// 4:2:2 or 4:4:4 video that is not marked as RGB. The colour space is unknown, because the
    /// reference encoder stores RGB in such video.
    Ambiguous,
}

/// A decoded video picture. Every plane must be large enough for a picture of `size`.
#[derive(Debug, Clone, Copy)]
pub struct Picture<'a> {
    pub size: (u32, u32),
    /// The luma plane, or the green plane of RGB video.
    pub first: Plane<'a>,
    pub colours: ColourPlanes<'a>,
}

impl Plane<'_> {
    /// Returns a function that converts a sample to a bit depth of `bits`. Samples with more bits
    /// are rounded, as in the reference decoder, because the reference encoder codes 8-bit maps as
    /// 10-bit video.
    fn scale(&self, bits: u32) -> impl Fn(u16) -> u16 {
        let shift = self.bits.saturating_sub(bits);
        let half = (1 << shift) >> 1;
        let highest = u16::MAX >> (16 - bits);
        move |sample| (sample.saturating_add(half) >> shift).min(highest)
    }

    /// Replaces the contents of `out` with the given `columns` of row `y`, converted to a bit depth
    /// of `bits`.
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

    /// Applies a 4-tap vertical filter to `rows` and appends the result, at 8-bit scale, to `out`.
    /// The `weights` must add up to 32.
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
