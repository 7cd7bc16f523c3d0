// SPDX-License-Identifier: MPL-2.0

//! Planar pictures, as the libraries take and give them.

use std::ops::Range;

use rtppro_bitstream::Chroma;

use super::{Error, MAX_AREA, MAX_SIDE, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub width: u32,
    pub height: u32,
    pub chroma: Chroma,
    pub depth: u32,
}

impl Shape {
    /// It comes before any memory is taken for the picture.
    pub fn check(self) -> Result<Self> {
        let is_small = self.width.max(self.height) <= MAX_SIDE
            && u64::from(self.width) * u64::from(self.height) <= MAX_AREA;
        if is_small {
            Ok(self)
        } else {
            Err(Error::TooLarge(self.width, self.height))
        }
    }

    /// How many luma samples across and down one sample of a plane stands for.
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

    /// The bits of a picture that is not compressed.
    pub fn bits(self) -> u64 {
        let samples = (0..self.chroma.components())
            .map(|plane| self.plane_size(plane))
            .map(|(width, height)| (width * height) as u64);
        samples.sum::<u64>() * u64::from(self.depth)
    }
}

/// An encoder's input. Samples of more than 8 bits have two bytes, the low one first.
#[derive(Debug, Clone, Copy)]
pub struct Plane<'a> {
    pub data: &'a [u8],
    pub stride: usize,
}

impl Plane<'_> {
    /// The samples of a rectangle, whose sides are given in luma samples.
    pub fn cut(
        self,
        shape: Shape,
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
    /// As in a [`Plane`].
    Bytes(&'a [u8]),
}

/// Planes that a library keeps, with samples as in a [`Plane`].
pub trait Rows: Send + Sync {
    fn row(&self, plane: usize, y: usize, len: usize) -> &[u8];
}

pub enum Storage {
    Words(Vec<Vec<u16>>),
    Lent(Box<dyn Rows>),
}

/// A tile, a field, or all of a picture.
pub struct Patch {
    pub shape: Shape,
    /// The depth of the planes after the first.
    pub chroma_depth: u32,
    /// Where it begins, in luma samples. A field begins in row 0 or 1 of every plane.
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

    /// Each row of a plane, with the place in the picture's plane where it begins.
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

/// Its patches cover it.
pub struct Picture {
    /// Its depth is the greatest of any plane.
    pub shape: Shape,
    pub patches: Vec<Patch>,
}
