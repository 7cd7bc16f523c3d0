// SPDX-License-Identifier: MPL-2.0

//! Parsing and rewriting of VC-2 High Quality slices.
//!
//! A slice consists of prefix bytes, a quantisation index and three length-prefixed components.

/// A padding byte that decodes to zero coefficients. A 1 bit codes a zero coefficient, and decoders
/// also read 1 bits past the end of a component.
const NO_COEFFICIENTS: u8 = 0xff;

/// The slice grid of a VC-2 picture, and the parameters that determine the byte layout of a slice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SliceLayout {
    pub columns: u32,
    pub rows: u32,
    pub prefix_bytes: u32,
    /// The number of bytes per unit of a component's length field.
    pub size_scaler: u32,
}

impl SliceLayout {
    pub fn count(self) -> u32 {
        self.columns * self.rows
    }

    /// Returns the raster scan index of the slice in column `x` and row `y`, or `None` if that
    /// position is outside the picture.
    pub fn index(self, x: u16, y: u16) -> Option<u32> {
        let (x, y) = (u32::from(x), u32::from(y));
        (x < self.columns && y < self.rows).then(|| y * self.columns + x)
    }

    /// Returns the column and row of slice `index` as two big-endian 16-bit values, the format used
    /// in fragment headers and RTP payload headers.
    pub fn offsets(self, index: u32) -> [u8; 4] {
        ((index % self.columns) << 16 | (index / self.columns)).to_be_bytes()
    }

    /// Returns the length of the slice at the start of `data`, or `None` if the slice is
    /// incomplete.
    #[inline]
    pub fn slice_len(self, data: &[u8]) -> Option<usize> {
        let mut len = u64::from(self.prefix_bytes) + 1;
        for _component in 0..3 {
            let coded = *data.get(usize::try_from(len).ok()?)?;
            len += 1 + u64::from(coded) * u64::from(self.size_scaler);
        }
        usize::try_from(len).ok().filter(|&len| len <= data.len())
    }

    /// Returns the number and total length of the complete slices at the start of `data`, counting
    /// at most `most` slices.
    #[inline]
    pub fn whole_slices(self, data: &[u8], most: u32) -> (u32, usize) {
        let mut count = 0;
        let mut len = 0;
        while count < most
            && let Some(next) = self.slice_len(&data[len..])
        {
            count += 1;
            len += next;
        }
        (count, len)
    }

    /// Appends a slice whose coefficients are all zero, which decodes to grey.
    ///
    /// Each component gets a non-zero length, because FFmpeg leaves empty components uninitialised.
    pub fn write_empty_slice(self, out: &mut Vec<u8>) {
        out.resize(out.len() + self.prefix_bytes as usize + 1, 0);
        for _ in 0..3 {
            self.write_component(&[NO_COEFFICIENTS], out);
        }
    }

    /// Appends the complete `slice`, converted from the prefix size and size scaler of layout
    /// `from` to those of this layout.
    pub fn write_slice(self, slice: &[u8], from: Self, out: &mut Vec<u8>) {
        if self == from {
            return out.extend_from_slice(slice);
        }
        out.resize(out.len() + self.prefix_bytes as usize, 0);
        out.push(slice[from.prefix_bytes as usize]);
        for component in from.components(slice) {
            self.write_component(component, out);
        }
    }

    /// Returns the coefficient data of the three components of `slice`, which must be complete.
    pub fn components(self, slice: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut rest = &slice[self.prefix_bytes as usize + 1..];
        std::iter::from_fn(move || {
            let coded = *rest.split_off_first()?;
            rest.split_off(..usize::from(coded) * self.size_scaler as usize)
        })
    }

    /// Like [`Self::write_slice`], but pads the components so that FFmpeg decodes them exactly.
    ///
    /// If a component omits its trailing coefficients, FFmpeg needs the component to end with a
    /// byte of zero coefficients. FFmpeg also decodes a spurious coefficient if the byte after the
    /// component is odd and at least 41, so such length fields are rounded up to an even value.
    /// This layout must have a prefix byte, so that the quantisation index of the next slice does
    /// not directly follow the last component.
    pub fn write_filled_slice(self, slice: &[u8], from: Self, out: &mut Vec<u8>) {
        out.resize(out.len() + self.prefix_bytes as usize, 0);
        out.push(slice[from.prefix_bytes as usize]);
        for component in from.components(slice) {
            let len = component.len() + usize::from(component.last() != Some(&NO_COEFFICIENTS));
            let coded = len.div_ceil(self.size_scaler as usize);
            self.write_padded(
                component,
                coded + usize::from(coded >= 41 && coded % 2 == 1),
                out,
            );
        }
    }

    /// Appends one component with its length field, padded to a multiple of the size scaler. Data
    /// beyond 255 times the size scaler is truncated, which discards the finest detail.
    pub fn write_component(self, data: &[u8], out: &mut Vec<u8>) {
        self.write_padded(data, data.len().div_ceil(self.size_scaler as usize), out);
    }

    fn write_padded(self, data: &[u8], coded: usize, out: &mut Vec<u8>) {
        let scaler = self.size_scaler as usize;
        let coded = coded.min(255);
        out.push(coded as u8);
        let end = out.len() + coded * scaler;
        out.extend_from_slice(data);
        out.resize(end, NO_COEFFICIENTS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_is_padded_with_set_bits_for_a_larger_scaler() {
        let layout = |prefix_bytes, size_scaler| SliceLayout {
            columns: 1,
            rows: 1,
            prefix_bytes,
            size_scaler,
        };
        let slice = [9, 7, 3, 0xa, 0xb, 0xc, 0, 1, 0xd];
        assert_eq!(layout(1, 1).slice_len(&slice), Some(9));
        assert_eq!(layout(1, 1).slice_len(&slice[..8]), None);

        let mut out = Vec::new();
        layout(0, 2).write_slice(&slice, layout(1, 1), &mut out);
        assert_eq!(out, [7, 2, 0xa, 0xb, 0xc, 0xff, 0, 1, 0xd, 0xff]);
    }
}
