// SPDX-License-Identifier: MPL-2.0

//! The colours of a row of an attribute picture.

use std::ops::Range;

use super::picture::{Colours, Picture, Plane};
use crate::ply::GREY;

/// The reference software's filter from two chroma rows above to one below, in 32nds. It is for
/// even luma rows, and mirrored for odd ones.
const VERTICAL: [i16; 4] = [-1, 8, 27, -2];
/// What Cb and Cr add to red, green and blue, in 64ths. The matrix is BT.709 at full range, as in
/// the reference software, whatever the video says.
const MATRIX: [(i16, i16); 3] = [(0, 101), (-12, -30), (119, 0)];

#[derive(Debug, Default)]
pub struct ColourRow {
    samples: Vec<u16>,
    /// One of Cb and Cr at half the width, with a sample more before and two after.
    halved: Vec<i16>,
    /// Cb and Cr around 0, from the even column at or before the first.
    chroma: [Vec<i16>; 2],
    channels: [Vec<u8>; 3],
}

impl ColourRow {
    pub fn load(&mut self, picture: Option<&Picture>, y: usize, columns: Range<usize>) {
        let Some(picture) = picture else {
            for (channel, value) in self.channels.iter_mut().zip(GREY) {
                channel.clear();
                channel.resize(columns.len(), value);
            }
            return;
        };
        let planes = match picture.colours {
            Colours::Chroma420(chroma) => return self.load_420(picture, chroma, y, columns),
            Colours::Rgb([red, blue]) => [red, picture.first, blue],
            Colours::Monochrome | Colours::Ambiguous => [picture.first; 3],
        };
        for (plane, channel) in planes.iter().zip(&mut self.channels) {
            plane.load(y, columns.clone(), 8, &mut self.samples);
            channel.clear();
            channel.extend(self.samples.iter().map(|&sample| sample as u8));
        }
    }

    /// Fills `halved` for luma row `y` and these chroma `columns` of a plane of `size`.
    fn filter_down(&mut self, plane: Plane, size: (usize, usize), y: usize, columns: Range<usize>) {
        let read = columns.start.saturating_sub(1)..(columns.end + 2).min(size.0);
        let before = usize::from(columns.start == 0);
        self.halved.clear();
        self.halved.resize(before, 0);
        let rows = [0, 1, 2, 3].map(|tap| (y.div_ceil(2) + tap).saturating_sub(2).min(size.1 - 1));
        let mut weights = VERTICAL;
        if y % 2 == 1 {
            weights.reverse();
        }
        plane.blend(rows, weights, read, &mut self.halved);
        // The picture's edges are repeated.
        let first = self.halved[before];
        let last = self.halved[self.halved.len() - 1];
        self.halved[0] = first;
        self.halved.resize(columns.len() + 3, last);
    }

    fn load_420(&mut self, picture: &Picture, planes: [Plane; 2], y: usize, columns: Range<usize>) {
        let size = (
            picture.size.0.div_ceil(2) as usize,
            picture.size.1.div_ceil(2) as usize,
        );
        let halved = columns.start / 2..columns.end.div_ceil(2);
        for (index, plane) in planes.into_iter().enumerate() {
            self.filter_down(plane, size, y, halved.clone());
            self.chroma[index].resize(2 * halved.len(), 0);
            let pairs = self.chroma[index].as_chunks_mut().0;
            let [a, b, c, d] = [0, 1, 2, 3].map(|tap| &self.halved[tap..][..pairs.len()]);
            // Chroma is sited at the even columns.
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

    /// Red, green and blue for `columns`, counted from the first that was loaded.
    #[inline]
    pub fn channels(&self, columns: Range<usize>) -> [&[u8]; 3] {
        self.channels
            .each_ref()
            .map(|channel| &channel[columns.clone()])
    }
}
