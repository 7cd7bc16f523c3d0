// SPDX-License-Identifier: MPL-2.0

//! Projects points to splats, the screen-space rectangles that the renderer draws. Points are
//! processed in batches so that the compiler can vectorize the arithmetic.

use super::camera::Camera;
use crate::ply::{Vertex, position};

/// The number of points that are projected together.
pub const BATCH: usize = 64;
/// Margin in pixels that is added around each splat, so that rounding errors do not open a gap
/// between adjacent splats.
const OVERLAP: f32 = 1.0 / 64.0;
/// Adding this constant to a small non-negative `f32` leaves the rounded integer value in the low
/// mantissa bits. It replaces a cast to integer, which would not vectorize.
const ROUNDING_BIAS: f32 = (1 << 23) as f32;

/// The screen-space rectangle and the depth of one projected point.
pub struct Splat {
    pub depth: f32,
    /// The centre of the rectangle, in pixels from the centre of the viewport.
    pub centre: [f32; 2],
    /// Half the width and half the height of the rectangle, in pixels.
    pub half_size: [f32; 2],
}

/// The pixel rectangles of a batch of points, clipped to the viewport. An invisible point has a
/// width and height of 0.
pub struct SplatBatch {
    pub left: [u32; BATCH],
    pub top: [u32; BATCH],
    pub width: [u32; BATCH],
    pub height: [u32; BATCH],
    /// The bit patterns of the `f32` depths. The depths are not negative, so the patterns sort in
    /// the same order as the depths.
    pub depth: [u32; BATCH],
}

/// Returns the first pixel and the number of pixels, along one axis, whose centres lie within
/// `half_size` of `centre`. The number is 0 if `centre` is NaN.
#[inline(always)]
fn covered_pixels(centre: f32, half_size: f32, largest: f32, side: f32) -> (u32, u32) {
    // Each plain comparison compiles to one instruction, and NaN is clamped to `low`.
    let clamp = |value: f32, low: f32, high: f32| {
        let value = if value > low { value } else { low };
        if value < high { value } else { high }
    };
    let pixel =
        |edge: f32| (clamp(edge, 0.0, side) + ROUNDING_BIAS).to_bits() - ROUNDING_BIAS.to_bits();
    let centre = centre + side / 2.0;
    let half_size = clamp(half_size, 0.5, largest) + OVERLAP;
    let first = pixel(centre - half_size);
    (first, pixel(centre + half_size).wrapping_sub(first))
}

impl SplatBatch {
    /// Projects up to [`BATCH`] vertices into a viewport whose width and height are `sides`.
    /// `project` maps a point in camera space (forward, left, up) to its splat. The half width and
    /// half height of each splat are limited to `largest`.
    #[inline(always)]
    pub fn project(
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
            let splat = project(camera.world_to_camera([x[at], y[at], z[at]]));
            let (left, width) =
                covered_pixels(splat.centre[0], splat.half_size[0], largest, sides[0]);
            let (top, height) =
                covered_pixels(splat.centre[1], splat.half_size[1], largest, sides[1]);
            let is_visible = (splat.depth >= camera.near)
                & (splat.depth <= camera.far)
                & (width > 0)
                & (height > 0);
            let mask = u32::from(is_visible).wrapping_neg();
            splats.left[at] = left & mask;
            splats.top[at] = top & mask;
            splats.width[at] = width & mask;
            splats.height[at] = height & mask;
            splats.depth[at] = splat.depth.abs().to_bits();
        }
        splats
    }
}
