// SPDX-License-Identifier: MPL-2.0

//! How large a cloud is, and how far apart its points are.

use crate::codec::ply::{Vertex, position};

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
        let (mut low, mut high) = ([f32::INFINITY; 3], [f32::NEG_INFINITY; 3]);
        for point in vertices.iter().map(position) {
            if point[0].abs() + point[1].abs() + point[2].abs() < FARTHEST {
                for axis in 0..3 {
                    // Plain comparisons are one instruction each, where `min` must mind NaN.
                    low[axis] = if point[axis] < low[axis] {
                        point[axis]
                    } else {
                        low[axis]
                    };
                    high[axis] = if point[axis] > high[axis] {
                        point[axis]
                    } else {
                        high[axis]
                    };
                }
            }
        }
        (low[0] <= high[0]).then_some(Self { low, high })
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
