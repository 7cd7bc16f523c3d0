// SPDX-License-Identifier: MPL-2.0

//! Projects points to rectangles of pixels, a batch at a time so that the arithmetic vectorizes.

use super::camera::Camera;
use crate::ply::{Vertex, position};

pub const BATCH: usize = 64;
/// Keeps rounding from opening a gap between rectangles that just touch, in pixels.
const OVERLAP: f32 = 1.0 / 64.0;
/// Adding it leaves a small number, rounded, in the low bits. A cast would not vectorize.
const ROUNDER: f32 = (1 << 23) as f32;

/// Where a point appears: in pixels from the middle of the view, with half its width and height.
pub struct Splat {
    pub depth: f32,
    pub centre: [f32; 2],
    pub half: [f32; 2],
}

/// Rectangles within the view. One that is not seen has no width and no height.
pub struct Splats {
    pub left: [u32; BATCH],
    pub top: [u32; BATCH],
    pub width: [u32; BATCH],
    pub height: [u32; BATCH],
    /// In the order of the distances that they stand for.
    pub depth: [u32; BATCH],
}

/// The first pixel whose middle is within `half` of `centre`, and how many are. There are none if
/// `centre` is not a number.
#[inline(always)]
fn covered(centre: f32, half: f32, largest: f32, side: f32) -> (u32, u32) {
    // Plain comparisons are one instruction each, and take NaN to the lower end.
    let within = |value: f32, low: f32, high: f32| {
        let value = if value > low { value } else { low };
        if value < high { value } else { high }
    };
    let pixel = |edge: f32| (within(edge, 0.0, side) + ROUNDER).to_bits() - ROUNDER.to_bits();
    let centre = centre + side / 2.0;
    let half = within(half, 0.5, largest) + OVERLAP;
    let first = pixel(centre - half);
    (first, pixel(centre + half).wrapping_sub(first))
}

impl Splats {
    /// `project` takes how far forward, left and up a point is. No half exceeds `largest`.
    #[inline(always)]
    pub fn of(
        vertices: &[Vertex],
        camera: &Camera,
        (sides, largest): ([f32; 2], f32),
        project: impl Fn([f32; 3]) -> Splat,
    ) -> Self {
        let [mut x, mut y, mut z] = [[f32::NAN; BATCH]; 3];
        for (at, vertex) in vertices.iter().take(BATCH).enumerate() {
            [x[at], y[at], z[at]] = position(vertex);
        }
        let mut splats = Self {
            left: [0; BATCH],
            top: [0; BATCH],
            width: [0; BATCH],
            height: [0; BATCH],
            depth: [0; BATCH],
        };
        for at in 0..BATCH {
            let splat = project(camera.relative([x[at], y[at], z[at]]));
            let (left, width) = covered(splat.centre[0], splat.half[0], largest, sides[0]);
            let (top, height) = covered(splat.centre[1], splat.half[1], largest, sides[1]);
            let is_seen = (splat.depth >= camera.near)
                & (splat.depth <= camera.far)
                & (width > 0)
                & (height > 0);
            let kept = u32::from(is_seen).wrapping_neg();
            splats.left[at] = left & kept;
            splats.top[at] = top & kept;
            splats.width[at] = width & kept;
            splats.height[at] = height & kept;
            splats.depth[at] = splat.depth.abs().to_bits();
        }
        splats
    }
}
