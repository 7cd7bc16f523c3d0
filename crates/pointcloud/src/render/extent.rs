// SPDX-License-Identifier: MPL-2.0

//! Computes the bounding box of a point cloud and estimates the spacing of its points.

use crate::ply::{Vertex, position};

/// The axis-aligned bounding box of a set of points.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct BoundingBox {
    pub low: [f32; 3],
    pub high: [f32; 3],
}

/// Points with a coordinate of this magnitude or more are ignored, because squares and sums of such
/// coordinates could overflow.
const MAX_COORDINATE: f32 = 1e15;
/// Maximum number of points that are sampled to decide whether a point cloud lies on an integer
/// grid.
const GRID_TEST_POINTS: usize = 256;

impl BoundingBox {
    /// Returns the bounding box of `vertices`, ignoring coordinates that are NaN or too large.
    /// Returns `None` if no point has usable coordinates.
    pub fn of(vertices: &[Vertex]) -> Option<Self> {
        let points = vertices.iter().map(position);
        let is_usable = |point: &[f32; 3]| point.iter().all(|value| value.abs() < MAX_COORDINATE);
        // Validating every point costs more than computing the box and is rarely needed, so do it
        // only if the unfiltered box is out of range.
        Self::around(points.clone())
            .filter(|extent| is_usable(&extent.low) && is_usable(&extent.high))
            .or_else(|| Self::around(points.filter(is_usable)))
    }

    fn around(points: impl Iterator<Item = [f32; 3]>) -> Option<Self> {
        // With a fourth lane, each comparison compiles to one SIMD instruction. Comparisons with
        // NaN are false, so NaN coordinates are ignored.
        let mut low = [f32::INFINITY; 4];
        let mut high = [f32::NEG_INFINITY; 4];
        for [x, y, z] in points {
            for (lane, value) in [x, y, z, z].into_iter().enumerate() {
                low[lane] = if value < low[lane] { value } else { low[lane] };
                high[lane] = if value > high[lane] {
                    value
                } else {
                    high[lane]
                };
            }
        }
        (low[0] <= high[0]).then_some(Self {
            low: [low[0], low[1], low[2].min(low[3])],
            high: [high[0], high[1], high[2].max(high[3])],
        })
    }

    pub fn centre(&self) -> [f32; 3] {
        [0, 1, 2].map(|axis| self.low[axis].midpoint(self.high[axis]))
    }

    pub fn size(&self) -> [f32; 3] {
        [0, 1, 2].map(|axis| self.high[axis] - self.low[axis])
    }

    pub fn diagonal(&self) -> f32 {
        self.size()
            .iter()
            .map(|side| side * side)
            .sum::<f32>()
            .sqrt()
    }

    pub fn union(&self, other: &Self) -> Self {
        Self {
            low: [0, 1, 2].map(|axis| self.low[axis].min(other.low[axis])),
            high: [0, 1, 2].map(|axis| self.high[axis].max(other.high[axis])),
        }
    }

    pub fn grown(&self, margin: f32) -> Self {
        Self {
            low: self.low.map(|end| end - margin),
            high: self.high.map(|end| end + margin),
        }
    }

    /// Estimates the distance between neighbouring `vertices`. The result is 1 if the points lie on
    /// an integer voxel grid. Otherwise the estimate assumes that the points are spread evenly over
    /// a surface that spans this box.
    pub fn spacing(&self, vertices: &[Vertex]) -> f32 {
        let sampled = vertices
            .iter()
            .step_by(vertices.len() / GRID_TEST_POINTS + 1);
        let is_on_grid = sampled.flat_map(position).all(|value| value.fract() == 0.0);
        match self.diagonal() / (vertices.len() as f32).sqrt() {
            estimate if !is_on_grid && estimate > 0.0 => estimate,
            _ => 1.0,
        }
    }
}
