// SPDX-License-Identifier: MPL-2.0

//! Converts one row of an attribute picture to 8-bit RGB, upsampling 4:2:0 chroma if necessary.

use std::ops::Range;

use super::picture::{ColourPlanes, Picture, Plane};
use crate::ply::GREY;

/// The taps of the reference software's vertical chroma upsampling filter, in units of 1/32. For an
/// even luma row, they apply to the chroma rows from two above to one below. The taps are reversed
/// for odd luma rows.
const VERTICAL_TAPS: [i16; 4] = [-1, 8, 27, -2];
/// The Cb and Cr coefficients for red, green and blue, in units of 1/64. As in the reference
/// software, the matrix is always full-range BT.709, regardless of the colorimetry that the video
/// signals.
const MATRIX: [(i16, i16); 3] = [(0, 101), (-12, -30), (119, 0)];

/// The RGB values of part of a picture row, with the scratch buffers used to compute them.
#[derive(Debug, Default)]
pub struct ColourRow {
    samples: Vec<u16>,
    /// A row of Cb or Cr after vertical filtering, still at half the luma width. It has one extra
    /// sample on the left and two on the right for the horizontal filter.
    half_width_chroma: Vec<i16>,
    /// Cb and Cr at full width, centred on 0. The rows start at the first requested column, rounded
    /// down to an even number.
    chroma: [Vec<i16>; 2],
    channels: [Vec<u8>; 3],
}

impl ColourRow {
    /// Converts the given `columns` of row `y` to RGB. If there is no picture, the row is grey.
    pub fn load(&mut self, picture: Option<&Picture>, y: usize, columns: Range<usize>) {
        let Some(picture) = picture else {
            for (channel, value) in self.channels.iter_mut().zip(GREY) {
                channel.clear();
                channel.resize(columns.len(), value);
            }
            return;
        };
        let planes = match picture.colours {
            ColourPlanes::Chroma420(chroma) => return self.load_420(picture, chroma, y, columns),
            ColourPlanes::Rgb([red, blue]) => [red, picture.first, blue],
            ColourPlanes::Monochrome | ColourPlanes::Ambiguous => [picture.first; 3],
        };
        for (plane, channel) in planes.iter().zip(&mut self.channels) {
            plane.load(y, columns.clone(), 8, &mut self.samples);
            channel.clear();
            channel.extend(self.samples.iter().map(|&sample| sample as u8));
        }
    }

    /// Filters a chroma plane of `size` vertically for luma row `y`, and stores the given chroma
    /// `columns` in `half_width_chroma`.
    fn filter_vertically(
        &mut self,
        plane: Plane,
        size: (usize, usize),
        y: usize,
        columns: Range<usize>,
    ) {
        let read = columns.start.saturating_sub(1)..(columns.end + 2).min(size.0);
        let before = usize::from(columns.start == 0);
        self.half_width_chroma.clear();
        self.half_width_chroma.resize(before, 0);
        let rows = [0, 1, 2, 3].map(|tap| (y.div_ceil(2) + tap).saturating_sub(2).min(size.1 - 1));
        let mut weights = VERTICAL_TAPS;
        if y % 2 == 1 {
            weights.reverse();
        }
        plane.blend(rows, weights, read, &mut self.half_width_chroma);
        // Pad the row by repeating the samples at the edges of the picture.
        let first = self.half_width_chroma[before];
        let last = self.half_width_chroma[self.half_width_chroma.len() - 1];
        self.half_width_chroma[0] = first;
        self.half_width_chroma.resize(columns.len() + 3, last);
    }

    fn load_420(&mut self, picture: &Picture, planes: [Plane; 2], y: usize, columns: Range<usize>) {
        let size = (
            picture.size.0.div_ceil(2) as usize,
            picture.size.1.div_ceil(2) as usize,
        );
        let chroma_columns = columns.start / 2..columns.end.div_ceil(2);
        for (index, plane) in planes.into_iter().enumerate() {
            self.filter_vertically(plane, size, y, chroma_columns.clone());
            self.chroma[index].resize(2 * chroma_columns.len(), 0);
            let pairs = self.chroma[index].as_chunks_mut().0;
            let [a, b, c, d] =
                [0, 1, 2, 3].map(|tap| &self.half_width_chroma[tap..][..pairs.len()]);
            // Chroma is co-sited with the even luma columns, so only odd columns are interpolated.
            for (at, pair) in pairs.iter_mut().enumerate() {
                let between = 9 * (b[at] + c[at]) - a[at] - d[at];
                *pair = [b[at], (between + 8) >> 4].map(|value| value.clamp(0, 255) - 128);
            }
        }
        let [cb, cr] = self.chroma.each_ref().map(|row| &row[columns.start % 2..]);
        picture.first.load(y, columns, 8, &mut self.samples);
        for (channel, (of_cb, of_cr)) in self.channels.iter_mut().zip(MATRIX) {
            let value = |((&luma, &cb), &cr): ((&u16, &i16), &i16)| {
                (luma as i16 + ((cb * of_cb + cr * of_cr + 32) >> 6)).clamp(0, 255) as u8
            };
            channel.clear();
            channel.extend(self.samples.iter().zip(cb).zip(cr).map(value));
        }
    }

    /// Returns the red, green and blue values of `columns`, which are relative to the first column
    /// that was loaded.
    #[inline]
    pub fn channels(&self, columns: Range<usize>) -> [&[u8]; 3] {
        self.channels
            .each_ref()
            .map(|channel| &channel[columns.clone()])
    }
}
