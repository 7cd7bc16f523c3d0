// SPDX-License-Identifier: MPL-2.0

//! How large a cloud is, and how far apart its points are.

use crate::ply::{Vertex, position};

/// The box around some points.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Extent {
    pub low: [f32; 3],
    pub high: [f32; 3],
}

/// Beyond this, squares and sums of coordinates overflow.
const FARTHEST: f32 = 1e15;
/// How many points show whether a cloud is on a grid.
const SAMPLED: usize = 256;

impl Extent {
    /// `None` if no point has usable coordinates.
    pub fn of(vertices: &[Vertex]) -> Option<Self> {
        let points = vertices.iter().map(position);
        let is_usable = |point: &[f32; 3]| point.iter().all(|value| value.abs() < FARTHEST);
        // Testing each point takes longer than the rest, and is seldom needed.
        Self::around(points.clone())
            .filter(|extent| is_usable(&extent.low) && is_usable(&extent.high))
            .or_else(|| Self::around(points.filter(is_usable)))
    }

    fn around(points: impl Iterator<Item = [f32; 3]>) -> Option<Self> {
        // A fourth lane makes each comparison one vector instruction. It passes over NaN.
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

    /// The distance between neighbours among the `vertices` in this box: 1 for voxels, and else
    /// what it would be on a surface that fills the box.
    pub fn spacing(&self, vertices: &[Vertex]) -> f32 {
        let sampled = vertices.iter().step_by(vertices.len() / SAMPLED + 1);
        let is_on_grid = sampled.flat_map(position).all(|value| value.fract() == 0.0);
        match self.diagonal() / (vertices.len() as f32).sqrt() {
            estimate if !is_on_grid && estimate > 0.0 => estimate,
            _ => 1.0,
        }
    }
}
