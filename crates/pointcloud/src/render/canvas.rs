// SPDX-License-Identifier: MPL-2.0

//! Rasterizes points into a combined depth and colour buffer.
//!
//! Each point is drawn as the screen-space bounding rectangle of its voxel, so that there are no
//! gaps between adjacent voxels.

use super::camera::{Camera, CameraProjection};
use super::splats::{BATCH, Splat, SplatBatch};
use crate::ply::{Vertex, colour};

/// The background colour as a BGRA pixel with full alpha.
const BACKGROUND: u32 = u32::from_le_bytes([0x22, 0x1a, 0x18, 0xff]);
/// The value of a cell that no point covers. A cell holds the depth in its high 32 bits and the
/// colour in its low 32 bits, so the depth test is a minimum of two cells.
const EMPTY: u64 = (u32::MAX as u64) << 32 | BACKGROUND as u64;
/// Limits the overdraw in one frame. The budget is `CELLS_PER_PIXEL` cell writes per pixel plus
/// `CELLS_PER_POINT` per point. Once it is used up, the remaining points are drawn as single
/// pixels. Real point clouds stay far below the limit, but many points right in front of the camera
/// would exceed it.
const CELLS_PER_PIXEL: usize = 128;
const CELLS_PER_POINT: usize = 16;
/// Maximum half width or half height of a point's rectangle, in pixels. The limit is finite so that
/// the edges of a rectangle are never NaN.
const MAX_HALF_SIZE: f32 = 1e9;
/// Maximum width and height, in pixels, of the rectangles that are drawn without branches. The
/// buffer is padded by this many rows and cells, because that code always accesses a full square.
const MAX_SMALL_SIDE: usize = 3;

/// The render target: a buffer with one cell of depth and colour for each pixel of the viewport.
#[derive(Default)]
pub struct Canvas {
    /// The width and height of the output picture, in pixels.
    size: [usize; 2],
    /// The width and height of the viewport, in pixels. The viewport has the camera's aspect ratio
    /// and is centred in the picture.
    viewport: [usize; 2],
    cells: Vec<u64>,
}

impl Canvas {
    /// Clears the canvas and draws `vertices` for a picture of `size` pixels. Each point is a cube
    /// with edges of length `point_size`.
    pub fn draw(
        &mut self,
        vertices: &[Vertex],
        camera: &Camera,
        point_size: f32,
        size: [usize; 2],
    ) {
        let aspect = camera.lens.aspect();
        let [width, height] = size.map(|side| side as f32);
        let fitted = |side: f32, most: usize| (side.round() as usize).max(1).min(most);
        self.size = size;
        self.viewport = [
            fitted(height * aspect, size[0]),
            fitted(width / aspect, size[1]),
        ];
        self.cells.clear();
        self.cells.resize(
            self.viewport[0] * (self.viewport[1] + MAX_SMALL_SIDE) + MAX_SMALL_SIDE,
            EMPTY,
        );

        let [width, height] = self.viewport.map(|side| side as f32);
        let [ahead, aside, above] = camera.cube_half_extents(point_size);
        match camera.lens {
            CameraProjection::Orthographic {
                width: view_width, ..
            } => {
                let scale_x = width / view_width;
                let scale_y = height * aspect / view_width;
                self.fill(vertices, camera, |[forward, left, up]| Splat {
                    depth: forward,
                    centre: [-left * scale_x, -up * scale_y],
                    half_size: [aside * scale_x, above * scale_y],
                });
            }
            CameraProjection::Perspective { angle, .. } => {
                let view_width = 2.0 * (angle / 2.0).tan().abs();
                let scale_x = width / view_width;
                let scale_y = height * aspect / view_width;
                self.fill(vertices, camera, |[forward, left, up]| {
                    let inverse = 1.0 / forward;
                    let left = left * inverse;
                    let up = up * inverse;
                    Splat {
                        depth: forward,
                        centre: [-left * scale_x, -up * scale_y],
                        // A cube away from the optical axis also shows a side face, which makes its
                        // projection larger.
                        half_size: [
                            (aside + left.abs() * ahead) * inverse * scale_x,
                            (above + up.abs() * ahead) * inverse * scale_y,
                        ],
                    }
                });
            }
            CameraProjection::Equirectangular {
                longitude,
                latitude,
            } => {
                let scale_x = width / longitude;
                let scale_y = height / latitude;
                let radius = point_size * 3f32.sqrt() / 2.0;
                self.fill(vertices, camera, |[forward, left, up]| {
                    let level = (forward * forward + left * left).sqrt();
                    let depth = (level * level + up * up).sqrt();
                    Splat {
                        depth,
                        centre: [-left.atan2(forward) * scale_x, -up.atan2(level) * scale_y],
                        half_size: [radius / level * scale_x, radius / depth * scale_y],
                    }
                });
            }
        }
    }

    fn fill(&mut self, vertices: &[Vertex], camera: &Camera, project: impl Fn([f32; 3]) -> Splat) {
        let sides = self.viewport.map(|side| side as f32);
        let mut budget = CELLS_PER_PIXEL * self.viewport[0] * self.viewport[1]
            + CELLS_PER_POINT * vertices.len();
        for batch in vertices.chunks(BATCH) {
            let largest = if budget > 0 { MAX_HALF_SIZE } else { 0.5 };
            let splats = SplatBatch::project(batch, camera, (sides, largest), &project);
            let sides = splats.width.iter().chain(&splats.height);
            match sides.fold(0, |longest, &side| side.max(longest)) as usize {
                0 => {}
                1..=2 => self.write_small::<2>(batch, &splats),
                MAX_SMALL_SIDE => self.write_small::<MAX_SMALL_SIDE>(batch, &splats),
                _ => budget = budget.saturating_sub(self.write_large(batch, &splats)),
            }
        }
    }

    /// Draws a batch of rectangles that are at most `SIDE` pixels wide and high. Loop bounds that
    /// vary by a pixel cause branch mispredictions, so this always visits a full square and masks
    /// the cells outside the rectangle.
    fn write_small<const SIDE: usize>(&mut self, batch: &[Vertex], splats: &SplatBatch) {
        let stride = self.viewport[0];
        let cells = &mut self.cells[..];
        for (at, vertex) in batch.iter().take(BATCH).enumerate() {
            let cell = pack_cell(vertex, splats.depth[at]);
            let first = splats.top[at] as usize * stride + splats.left[at] as usize;
            let outside = |index: usize, len: u32| u64::from(index as u32 >= len).wrapping_neg();
            for y in 0..SIDE {
                let cell = cell | outside(y, splats.height[at]);
                for (x, old) in cells[first + y * stride..][..SIDE].iter_mut().enumerate() {
                    *old = (cell | outside(x, splats.width[at])).min(*old);
                }
            }
        }
    }

    /// Draws a batch of rectangles of any size, and returns the number of cells that they cover.
    fn write_large(&mut self, batch: &[Vertex], splats: &SplatBatch) -> usize {
        let stride = self.viewport[0];
        let mut count = 0;
        for (at, vertex) in batch.iter().take(BATCH).enumerate() {
            let cell = pack_cell(vertex, splats.depth[at]);
            let left = splats.left[at] as usize;
            let width = splats.width[at] as usize;
            for y in splats.top[at]..splats.top[at] + splats.height[at] {
                for old in &mut self.cells[y as usize * stride + left..][..width] {
                    *old = cell.min(*old);
                }
                count += width;
            }
        }
        count
    }

    /// Copies the rendered image to `picture` as BGRA with full alpha, and fills the area around
    /// the viewport with the background colour. `stride` is in bytes.
    pub fn copy_to(&self, picture: &mut [u8], stride: usize) {
        let [left, top] = [0, 1].map(|axis| (self.size[axis] - self.viewport[axis]) / 2);
        let mut drawn = self
            .cells
            .chunks_exact(self.viewport[0].max(1))
            .take(self.viewport[1]);
        for (y, row) in picture.chunks_mut(stride).take(self.size[1]).enumerate() {
            let row = &mut row.as_chunks_mut().0[..self.size[0]];
            let cells = (y >= top)
                .then(|| drawn.next())
                .flatten()
                .unwrap_or_default();
            row[..left].fill(BACKGROUND.to_le_bytes());
            for (pixel, &cell) in row[left..].iter_mut().zip(cells) {
                *pixel = (cell as u32).to_le_bytes();
            }
            row[left + cells.len()..].fill(BACKGROUND.to_le_bytes());
        }
    }
}

#[inline]
fn pack_cell(vertex: &Vertex, depth: u32) -> u64 {
    let [red, green, blue] = colour(vertex);
    u64::from(depth) << 32 | u64::from(u32::from_le_bytes([blue, green, red, 0xff]))
}
