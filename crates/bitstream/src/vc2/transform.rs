// SPDX-License-Identifier: MPL-2.0

//! Parsing and writing of the transform parameters of a VC-2 picture.

use super::{FRAGMENT_VERSION, SliceLayout};
use crate::bits::{SyntaxReader, SyntaxWriter};
use crate::{Error, Result};

/// The highest wavelet filter index. SMPTE ST 2042-1 defines seven filters.
const MAX_WAVELET: u32 = 6;
/// The maximum transform depth. Each level halves the picture dimensions, which have 32 bits.
const MAX_DEPTH: u32 = 32;
/// The maximum number of slice columns or rows. The slice offsets in a fragment have 16 bits.
const MAX_SLICES_ACROSS: u32 = 1 << 16;
/// The maximum number of slices in a picture: four times the count for 8K video with the smallest
/// slice size in practical use.
const MAX_SLICES: usize = 1 << 21;

/// The wavelet filters, transform depths, slice layout and quantisation matrix of a VC-2 picture.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TransformParameters {
    pub wavelet: u32,
    pub depth: u32,
    horizontal_wavelet: Option<u32>,
    horizontal_depth: Option<u32>,
    pub layout: SliceLayout,
    matrix: Option<Vec<u32>>,
}

impl TransformParameters {
    /// Parses the transform parameters at the start of `data`, and returns them with their length
    /// in bytes.
    pub fn parse(data: &[u8], major_version: u32) -> Result<(Self, usize)> {
        let mut bits = SyntaxReader::new(data, "VC-2 transform parameter block");
        let wavelet = bits.uint()?;
        let depth = bits.uint()?;
        let mut extended = [None; 2];
        if major_version >= FRAGMENT_VERSION {
            for value in &mut extended {
                *value = bits.flag()?.then(|| bits.uint()).transpose()?;
            }
        }
        let [horizontal_wavelet, horizontal_depth] = extended;
        let highest = wavelet.max(horizontal_wavelet.unwrap_or(0));
        if highest > MAX_WAVELET {
            return Err(Error::Invalid("VC-2 wavelet index", highest.into()));
        }
        let deepest = depth.max(horizontal_depth.unwrap_or(0));
        if deepest > MAX_DEPTH {
            return Err(Error::Invalid("VC-2 transform depth", deepest.into()));
        }

        let layout = SliceLayout {
            columns: bits.uint()?,
            rows: bits.uint()?,
            prefix_bytes: bits.uint()?,
            size_scaler: bits.uint()?,
        };
        for count in [layout.columns, layout.rows] {
            if !(1..=MAX_SLICES_ACROSS).contains(&count) {
                return Err(Error::Invalid("VC-2 slice count", count.into()));
            }
        }
        if u64::from(layout.columns) * u64::from(layout.rows) > MAX_SLICES as u64 {
            return Err(Error::TooLarge {
                what: "the number of slices in a VC-2 picture",
                limit: MAX_SLICES,
            });
        }
        if layout.size_scaler == 0 {
            return Err(Error::Invalid("VC-2 slice size scaler", 0));
        }

        let bands = 1 + horizontal_depth.unwrap_or(0) + 3 * depth;
        let matrix = bits
            .flag()?
            .then(|| (0..bands).map(|_| bits.uint()).collect())
            .transpose()?;
        let parameters = Self {
            wavelet,
            depth,
            horizontal_wavelet,
            horizontal_depth,
            layout,
            matrix,
        };
        Ok((parameters, bits.byte_len()))
    }

    /// Returns whether the transform differs between the horizontal and vertical directions. Such a
    /// transform cannot be expressed in the syntax of major versions below 3.
    pub fn is_asymmetric(&self) -> bool {
        self.horizontal_wavelet.is_some_and(|w| w != self.wavelet)
            || self.horizontal_depth.is_some_and(|depth| depth > 0)
    }

    /// Returns whether slice coefficients decode to the same samples with these parameters and with
    /// `other`.
    pub fn shares_slices_with(&self, other: &Self) -> bool {
        let shape = |p: &Self| {
            let horizontal = (
                p.horizontal_wavelet.unwrap_or(p.wavelet),
                p.horizontal_depth.unwrap_or(0),
            );
            let grid = (p.layout.columns, p.layout.rows);
            (p.wavelet, p.depth, horizontal, grid)
        };
        shape(self) == shape(other) && self.matrix == other.matrix
    }

    /// Appends the parameters in the syntax of `major_version`.
    pub fn write(&self, major_version: u32, out: &mut Vec<u8>) {
        let mut sink = SyntaxWriter::new(out);
        sink.uint(self.wavelet);
        sink.uint(self.depth);
        if major_version >= FRAGMENT_VERSION {
            for value in [self.horizontal_wavelet, self.horizontal_depth] {
                sink.flag(value.is_some());
                if let Some(value) = value {
                    sink.uint(value);
                }
            }
        }
        sink.uint(self.layout.columns);
        sink.uint(self.layout.rows);
        sink.uint(self.layout.prefix_bytes);
        sink.uint(self.layout.size_scaler);
        sink.flag(self.matrix.is_some());
        for &q in self.matrix.iter().flatten() {
            sink.uint(q);
        }
        sink.finish();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_3_syntax_adds_two_asymmetric_transform_flags() {
        let version_2 = [0x2c, 0x63, 0x90];
        let version_3 = [0x2c, 0x18, 0xe4];
        let (parameters, len) = TransformParameters::parse(&version_2, 2).unwrap();
        assert_eq!((parameters.layout.count(), len), (16, 3));
        assert_eq!(
            TransformParameters::parse(&version_3, 3).unwrap().0,
            parameters
        );
        for (version, expected) in [(2, version_2), (3, version_3)] {
            let mut out = Vec::new();
            parameters.write(version, &mut out);
            assert_eq!(out, expected);
        }
    }
}
