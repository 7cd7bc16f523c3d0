// SPDX-License-Identifier: MPL-2.0

//! High Quality slices: a prefix, a quantiser, and three components behind their lengths.

/// A decoder reads set bits past the end of a component, and they code zero coefficients.
const NO_COEFFICIENTS: u8 = 0xff;

/// How a picture is divided, and how its slices are framed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SliceLayout {
    pub columns: u32,
    pub rows: u32,
    pub prefix_bytes: u32,
    pub size_scaler: u32,
}

impl SliceLayout {
    pub fn count(self) -> u32 {
        self.columns * self.rows
    }

    /// The raster index of the slice at `x`, `y`.
    pub fn index(self, x: u16, y: u16) -> Option<u32> {
        let (x, y) = (u32::from(x), u32::from(y));
        (x < self.columns && y < self.rows).then(|| y * self.columns + x)
    }

    /// The `x` and `y` of slice `index`, as fragments and packets write them.
    pub fn offsets(self, index: u32) -> [u8; 4] {
        ((index % self.columns) << 16 | (index / self.columns)).to_be_bytes()
    }

    /// The length of the slice that `data` begins with, if all of it is there.
    #[inline]
    pub fn slice_len(self, data: &[u8]) -> Option<usize> {
        let mut len = u64::from(self.prefix_bytes) + 1;
        for _component in 0..3 {
            let coded = *data.get(usize::try_from(len).ok()?)?;
            len += 1 + u64::from(coded) * u64::from(self.size_scaler);
        }
        usize::try_from(len).ok().filter(|&len| len <= data.len())
    }

    /// The number and total length of the whole slices that `data` begins with, up to `most`.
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

    /// Appends a slice without coefficients, which decodes to grey.
    ///
    /// The components are not of length 0, because FFmpeg leaves those uninitialised.
    pub fn write_empty_slice(self, out: &mut Vec<u8>) {
        out.resize(out.len() + self.prefix_bytes as usize + 1, 0);
        for _ in 0..3 {
            self.write_component(&[NO_COEFFICIENTS], out);
        }
    }

    /// Appends a whole `slice` that is framed by `from`, framed by this layout.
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

    /// The three components of a whole `slice`.
    pub fn components(self, slice: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut rest = &slice[self.prefix_bytes as usize + 1..];
        std::iter::from_fn(move || {
            let coded = *rest.split_off_first()?;
            rest.split_off(..usize::from(coded) * self.size_scaler as usize)
        })
    }

    /// As [`Self::write_slice`], in a form that FFmpeg reads exactly. Where a component leaves its last
    /// coefficients out, FFmpeg needs a byte of zero coefficients at its end, and makes one up if the byte
    /// after it is odd and 41 or more. So such lengths are rounded up, and the layout needs a prefix byte
    /// to keep the quantiser away.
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

    /// A component too long for the scaler loses its end, which is the finest detail.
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
