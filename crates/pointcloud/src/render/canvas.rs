// SPDX-License-Identifier: MPL-2.0

//! The depth buffer.
//!
//! A point is drawn as the rectangle around its voxel, so that voxels that touch leave no gap.

use super::camera::{Camera, Lens};
use super::splats::{BATCH, Splat, Splats};
use crate::ply::{Vertex, colour};

/// Blue, green, red and a full fourth byte.
const BACKGROUND: u32 = u32::from_le_bytes([0x22, 0x1a, 0x18, 0xff]);
/// A cell has the depth above the colour, so the least is the nearest.
const EMPTY: u64 = (u32::MAX as u64) << 32 | BACKGROUND as u64;
/// Once a frame has filled this many cells for each pixel and each point, the remaining points
/// get one pixel each. Real clouds stay far below; points heaped in front of the lens would not.
const CELLS_PER_PIXEL: usize = 128;
const CELLS_PER_POINT: usize = 16;
/// It is finite so that the ends of a rectangle are always numbers.
const LARGEST_HALF: f32 = 1e9;
/// The side up to which rectangles are written without a branch. The buffer has that much to spare.
const SMALL: usize = 3;

#[derive(Default)]
pub struct Canvas {
    /// Of the picture.
    size: [usize; 2],
    /// Of the camera's view, which keeps its shape in the middle of the picture.
    view: [usize; 2],
    cells: Vec<u64>,
}

impl Canvas {
    /// Draws `vertices`, each as a cube of `point_size`, in a picture of `size` pixels.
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
        self.view = [
            fitted(height * aspect, size[0]),
            fitted(width / aspect, size[1]),
        ];
        self.cells.clear();
        self.cells
            .resize(self.view[0] * (self.view[1] + SMALL) + SMALL, EMPTY);

        let [width, height] = self.view.map(|side| side as f32);
        let [ahead, aside, above] = camera.reach(point_size);
        match camera.lens {
            Lens::Orthographic { width: seen, .. } => {
                let across = width / seen;
                let down = height * aspect / seen;
                self.fill(vertices, camera, |[forward, left, up]| Splat {
                    depth: forward,
                    centre: [-left * across, -up * down],
                    half: [aside * across, above * down],
                });
            }
            Lens::Perspective { angle, .. } => {
                let seen = 2.0 * (angle / 2.0).tan().abs();
                let across = width / seen;
                let down = height * aspect / seen;
                self.fill(vertices, camera, |[forward, left, up]| {
                    let inverse = 1.0 / forward;
                    let left = left * inverse;
                    let up = up * inverse;
                    Splat {
                        depth: forward,
                        centre: [-left * across, -up * down],
                        // Off the axis a cube shows its side too.
                        half: [
                            (aside + left.abs() * ahead) * inverse * across,
                            (above + up.abs() * ahead) * inverse * down,
                        ],
                    }
                });
            }
            Lens::Equirectangular {
                longitude,
                latitude,
            } => {
                let across = width / longitude;
                let down = height / latitude;
                let radius = point_size * 3f32.sqrt() / 2.0;
                self.fill(vertices, camera, |[forward, left, up]| {
                    let level = (forward * forward + left * left).sqrt();
                    let depth = (level * level + up * up).sqrt();
                    Splat {
                        depth,
                        centre: [-left.atan2(forward) * across, -up.atan2(level) * down],
                        half: [radius / level * across, radius / depth * down],
                    }
                });
            }
        }
    }

    fn fill(&mut self, vertices: &[Vertex], camera: &Camera, project: impl Fn([f32; 3]) -> Splat) {
        let sides = self.view.map(|side| side as f32);
        let mut budget =
            CELLS_PER_PIXEL * self.view[0] * self.view[1] + CELLS_PER_POINT * vertices.len();
        for batch in vertices.chunks(BATCH) {
            let largest = if budget > 0 { LARGEST_HALF } else { 0.5 };
            let splats = Splats::of(batch, camera, (sides, largest), &project);
            let sides = splats.width.iter().chain(&splats.height);
            match sides.fold(0, |longest, &side| side.max(longest)) as usize {
                0 => {}
                1..=2 => self.write_small::<2>(batch, &splats),
                SMALL => self.write_small::<SMALL>(batch, &splats),
                _ => budget = budget.saturating_sub(self.write_large(batch, &splats)),
            }
        }
    }

    /// Sizes that vary by a pixel defeat the branch predictor, so this goes over a whole square of
    /// `SIDE` and masks what is outside the rectangle.
    fn write_small<const SIDE: usize>(&mut self, batch: &[Vertex], splats: &Splats) {
        let stride = self.view[0];
        let cells = &mut self.cells[..];
        for (at, vertex) in batch.iter().take(BATCH).enumerate() {
            let cell = cell_of(vertex, splats.depth[at]);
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

    /// Gives the number of cells.
    fn write_large(&mut self, batch: &[Vertex], splats: &Splats) -> usize {
        let stride = self.view[0];
        let mut count = 0;
        for (at, vertex) in batch.iter().take(BATCH).enumerate() {
            let cell = cell_of(vertex, splats.depth[at]);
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

    /// Writes what was drawn as blue, green, red and 255, with rows `stride` bytes apart.
    pub fn copy_to(&self, picture: &mut [u8], stride: usize) {
        let [left, top] = [0, 1].map(|axis| (self.size[axis] - self.view[axis]) / 2);
        let mut drawn = self
            .cells
            .chunks_exact(self.view[0].max(1))
            .take(self.view[1]);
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
fn cell_of(vertex: &Vertex, depth: u32) -> u64 {
    let [red, green, blue] = colour(vertex);
    u64::from(depth) << 32 | u64::from(u32::from_le_bytes([blue, green, red, 0xff]))
}
