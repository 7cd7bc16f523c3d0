// SPDX-License-Identifier: MPL-2.0

//! The depth buffer.
//!
//! A point is drawn as the rectangle around its voxel, so that voxels that touch leave no gap.

use super::camera::{Camera, Lens};
use crate::codec::ply::{Vertex, colour, position};

/// Blue, green, red and a full fourth byte.
const BACKGROUND: u32 = u32::from_le_bytes([0x22, 0x1a, 0x18, 0xff]);
/// A cell has the depth above the colour, so the least is the nearest.
const EMPTY: u64 = (u32::MAX as u64) << 32 | BACKGROUND as u64;
/// Once a frame has filled this many cells for each pixel and each point, the remaining points
/// get one pixel each. Real clouds stay far below; points heaped in front of the lens would not.
const CELLS_PER_PIXEL: usize = 128;
const CELLS_PER_POINT: usize = 16;
/// Keeps rounding from opening a gap between rectangles that just touch, in pixels.
const OVERLAP: f32 = 1.0 / 64.0;

/// Where a point appears: in pixels from the middle of the view, with half its width and height.
struct Splat {
    depth: f32,
    centre: [f32; 2],
    half: [f32; 2],
}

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
        let (aspect, [width, height]) = (camera.lens.aspect(), size.map(|side| side as f32));
        let fitted = |side: f32, most: usize| (side.round() as usize).max(1).min(most);
        self.size = size;
        self.view = [
            fitted(height * aspect, size[0]),
            fitted(width / aspect, size[1]),
        ];
        self.cells.clear();
        self.cells.resize(self.view[0] * self.view[1], EMPTY);

        let [width, height] = self.view.map(|side| side as f32);
        let [ahead, aside, above] = camera.reach(point_size);
        match camera.lens {
            Lens::Orthographic { width: seen, .. } => {
                let (across, down) = (width / seen, height * aspect / seen);
                self.fill(vertices, camera, |[forward, left, up]| Splat {
                    depth: forward,
                    centre: [-left * across, -up * down],
                    half: [aside * across, above * down],
                });
            }
            Lens::Perspective { angle, .. } => {
                let seen = 2.0 * (angle / 2.0).tan().abs();
                let (across, down) = (width / seen, height * aspect / seen);
                self.fill(vertices, camera, |[forward, left, up]| {
                    let inverse = 1.0 / forward;
                    let (left, up) = (left * inverse, up * inverse);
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
                let (across, down) = (width / longitude, height / latitude);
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

    #[inline]
    fn fill(&mut self, vertices: &[Vertex], camera: &Camera, project: impl Fn([f32; 3]) -> Splat) {
        let (stride, sides) = (self.view[0], self.view.map(|side| side as f32));
        let mut budget = CELLS_PER_PIXEL * self.cells.len() + CELLS_PER_POINT * vertices.len();
        for vertex in vertices {
            let splat = project(camera.relative(position(vertex)));
            if !(splat.depth >= camera.near && splat.depth <= camera.far) {
                continue;
            }
            let span = |axis: usize| {
                let half = if budget > 0 && splat.half[axis] > 0.5 {
                    splat.half[axis]
                } else {
                    0.5
                };
                covered(splat.centre[axis], half + OVERLAP, sides[axis])
            };
            let ((left, right), (top, bottom)) = (span(0), span(1));
            if left >= right {
                continue;
            }
            let [red, green, blue] = colour(vertex);
            let pixel = u32::from_le_bytes([blue, green, red, 0xff]);
            let cell = u64::from(splat.depth.abs().to_bits()) << 32 | u64::from(pixel);
            for y in top..bottom {
                for old in &mut self.cells[y * stride + left..y * stride + right] {
                    *old = cell.min(*old);
                }
                budget = budget.saturating_sub(right - left);
            }
        }
    }

    /// Writes what was drawn as blue, green, red and 255, with rows `stride` bytes apart.
    pub fn copy_to(&self, picture: &mut [u8], stride: usize) {
        let [left, top] = [0, 1].map(|axis| (self.size[axis] - self.view[axis]) / 2);
        let mut drawn = self.cells.chunks_exact(self.view[0].max(1));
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

/// The first pixel whose middle is within `half` of `centre`, and the one after the last. There
/// are none if `centre` is not a number.
#[inline]
fn covered(centre: f32, half: f32, side: f32) -> (usize, usize) {
    let pixel = |edge: f32| {
        let edge = if edge > 0.0 { edge } else { 0.0 };
        (if edge < side { edge } else { side }) as i32 as usize
    };
    let centre = centre + (side + 1.0) / 2.0;
    (pixel(centre - half), pixel(centre + half))
}
