// SPDX-License-Identifier: MPL-2.0

//! Planar picture types for the input and output of the codec libraries.

use std::ops::Range;

use rtppro_bitstream::Chroma;

use super::{Error, MAX_AREA, MAX_SIDE, Result};

/// The dimensions, chroma format and bit depth of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PictureFormat {
    pub width: u32,
    pub height: u32,
    pub chroma: Chroma,
    pub depth: u32,
}

impl PictureFormat {
    /// Checks the dimensions against the size limits. Call this before allocating memory for the
    /// picture.
    pub fn check(self) -> Result<Self> {
        let is_small = self.width.max(self.height) <= MAX_SIDE
            && u64::from(self.width) * u64::from(self.height) <= MAX_AREA;
        if is_small {
            Ok(self)
        } else {
            Err(Error::TooLarge(self.width, self.height))
        }
    }

    /// Returns the horizontal and vertical subsampling factors of a plane.
    pub fn subsampling(self, plane: usize) -> (usize, usize) {
        match (self.chroma, plane) {
            (Chroma::C420, 1 | 2) => (2, 2),
            (Chroma::C422, 1 | 2) => (2, 1),
            _ => (1, 1),
        }
    }

    pub fn plane_size(self, plane: usize) -> (usize, usize) {
        let (across, down) = self.subsampling(plane);
        (
            (self.width as usize).div_ceil(across),
            (self.height as usize).div_ceil(down),
        )
    }

    /// Returns the size of the uncompressed picture in bits.
    pub fn bits(self) -> u64 {
        let samples = (0..self.chroma.components())
            .map(|plane| self.plane_size(plane))
            .map(|(width, height)| (width * height) as u64);
        samples.sum::<u64>() * u64::from(self.depth)
    }
}

/// One plane of an encoder's input picture. Samples of more than 8 bits are stored as 16-bit
/// little-endian values.
#[derive(Debug, Clone, Copy)]
pub struct Plane<'a> {
    pub data: &'a [u8],
    pub stride: usize,
}

impl Plane<'_> {
    /// Copies the samples of a rectangle out of the plane. `columns` and `rows` are in luma
    /// samples.
    pub fn cut(
        self,
        shape: PictureFormat,
        plane: usize,
        columns: Range<usize>,
        rows: Range<usize>,
    ) -> Vec<u16> {
        let (across, down) = shape.subsampling(plane);
        let (columns, rows) = (
            columns.start / across..columns.end.div_ceil(across),
            rows.start / down..rows.end.div_ceil(down),
        );
        let mut samples = Vec::with_capacity(columns.len() * rows.len());
        let most = ((1u32 << shape.depth) - 1) as u16;
        for row in rows.map(|y| &self.data[y * self.stride..]) {
            match shape.depth {
                8 => samples.extend(row[columns.clone()].iter().map(|&sample| u16::from(sample))),
                _ => samples.extend(
                    row.as_chunks().0[columns.clone()]
                        .iter()
                        .map(|&sample| u16::from_le_bytes(sample).min(most)),
                ),
            }
        }
        samples
    }
}

/// One row of a decoded plane.
#[derive(Debug, Clone, Copy)]
pub enum Samples<'a> {
    Words(&'a [u16]),
    /// Samples in the byte layout of a [`Plane`].
    Bytes(&'a [u8]),
}

/// Row access to a decoded picture whose memory a codec library owns. Samples have the byte layout
/// of a [`Plane`].
pub trait Rows: Send + Sync {
    fn row(&self, plane: usize, y: usize, len: usize) -> &[u8];
}

/// The memory of decoded samples: either owned 16-bit planes or a codec library's frame.
pub enum Storage {
    Words(Vec<Vec<u16>>),
    Lent(Box<dyn Rows>),
}

/// A decoded region of a picture: a tile, a field or the whole picture.
pub struct Patch {
    pub shape: PictureFormat,
    /// The bit depth of all planes except the luma plane.
    pub chroma_depth: u32,
    /// The position of the top left corner in the picture, in luma samples. A field starts at row 0
    /// or 1 of every plane.
    pub origin: (usize, usize),
    pub is_field: bool,
    pub storage: Storage,
}

impl Patch {
    pub fn depth(&self, plane: usize) -> u32 {
        if plane == 0 {
            self.shape.depth
        } else {
            self.chroma_depth
        }
    }

    /// Iterates over the rows of a plane, each with the (x, y) position of its first sample in the
    /// full picture's plane.
    pub fn rows(&self, plane: usize) -> impl Iterator<Item = ((usize, usize), Samples<'_>)> {
        let (width, height) = self.shape.plane_size(plane);
        let (across, down) = self.shape.subsampling(plane);
        (0..height).map(move |y| {
            let samples = match &self.storage {
                Storage::Words(planes) => Samples::Words(&planes[plane][y * width..][..width]),
                Storage::Lent(frame) => {
                    Samples::Bytes(frame.row(plane, y, width << usize::from(self.shape.depth > 8)))
                }
            };
            let y = if self.is_field {
                self.origin.1 + 2 * y
            } else {
                self.origin.1 / down + y
            };
            ((self.origin.0 / across, y), samples)
        })
    }
}

/// A decoded picture, stored as regions (tiles or fields) that together cover the whole picture.
pub struct Picture {
    /// The format of the whole picture. The bit depth is the maximum over all planes.
    pub shape: PictureFormat,
    pub patches: Vec<Patch>,
}
