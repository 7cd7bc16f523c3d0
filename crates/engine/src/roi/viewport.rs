// SPDX-License-Identifier: MPL-2.0

//! Viewports, and the test of whether a bounding box is visible in a viewport.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::Bounds;

/// The projection type of a viewport's camera. It determines the meaning of the two field-of-view
/// values in [`Viewport`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Projection {
    /// `horizontal_fov` is the range of longitude and `vertical_fov` is the range of latitude, both
    /// in radians.
    Equirectangular,
    /// `horizontal_fov` is an angle in radians, and `vertical_fov` is the aspect ratio (width
    /// divided by height).
    Perspective,
    /// `horizontal_fov` is a width in metres, and `vertical_fov` is the aspect ratio (width divided
    /// by height).
    Orthographic,
}

impl Projection {
    /// All projections with their names, indexed by the camera type value in RTCP feedback
    /// messages.
    pub(crate) const ALL: [(Self, &str); 3] = [
        (Self::Equirectangular, "erp"),
        (Self::Perspective, "perspective"),
        (Self::Orthographic, "orthographic"),
    ];
}

/// The names of the projections in properties and events. The plugin exports [`Projection`] but not
/// this trait, so these methods stay out of its API.
pub trait ProjectionNames: Sized {
    /// Returns the projection with this name. The comparison is case-insensitive.
    fn named(name: &str) -> Option<Self>;
    fn name(self) -> &'static str;
}

impl ProjectionNames for Projection {
    fn named(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .find(|known| known.1.eq_ignore_ascii_case(name))
            .map(|known| known.0)
    }

    fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// The position, orientation and field of view of a viewer's camera. Without rotation, the camera
/// looks along the x axis, with the y axis to its left and the z axis up.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Viewport {
    /// The projection type, which determines the meaning of `horizontal_fov` and `vertical_fov`.
    pub projection: Projection,
    /// The position of the camera in metres.
    pub position: [f32; 3],
    /// The orientation of the camera, as the x, y and z components of a unit quaternion whose w
    /// component is not negative.
    pub rotation: [f32; 3],
    /// See [`Projection`].
    pub horizontal_fov: f32,
    /// See [`Projection`].
    pub vertical_fov: f32,
    /// The near clipping distance in metres.
    pub near: f32,
    /// The far clipping distance in metres.
    pub far: f32,
}

type Vector = [f64; 3];

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

/// The maximum number of times that the visibility test bisects a box before it assumes that the
/// box is visible. A box accepted for this reason is within 1/64 of its own size of the view
/// volume.
const MAX_BISECTION_DEPTH: u32 = 18;
/// The maximum total number of bisections in the visibility test of one box, which limits its CPU
/// time.
const MAX_STEPS: u32 = 600;

/// A box that is aligned with the scene's axes, given by its centre relative to the camera and its
/// half extents, in metres.
#[derive(Debug, Clone, Copy)]
struct CameraRelativeBox {
    centre: Vector,
    half: Vector,
}

/// The volume that a viewport sees, with the camera axes precomputed from the rotation quaternion.
pub(crate) struct ViewVolume {
    viewport: Viewport,
    /// The forward, left and up unit vectors of the camera.
    pub axes: [Vector; 3],
}

impl Viewport {
    /// A viewport at the origin that sees the whole scene, in all directions.
    pub(crate) const EVERYTHING: Self = Self {
        projection: Projection::Equirectangular,
        position: [0.0; 3],
        rotation: [0.0; 3],
        horizontal_fov: std::f32::consts::TAU,
        vertical_fov: std::f32::consts::PI,
        near: 0.0,
        far: f32::MAX,
    };
}

/// Geometric operations on a viewport. The plugin exports [`Viewport`] but not this trait, so these
/// methods stay out of its API.
pub trait ViewportGeometry {
    /// Returns whether every field is within its valid range. NaN is never valid.
    fn is_valid(&self) -> bool;
    /// The forward, left and up directions of the camera.
    fn axes(self) -> [[f64; 3]; 3];
    /// Returns a copy of the viewport, rotated so that its forward, left and up directions are
    /// `axes`.
    fn with_axes(self, axes: [[f64; 3]; 3]) -> Self;
}

impl ViewportGeometry for Viewport {
    fn is_valid(&self) -> bool {
        const ROUNDING: f32 = 1.001;
        let (widest, highest) = match self.projection {
            Projection::Equirectangular => (TAU as f32 * ROUNDING, PI as f32 * ROUNDING),
            Projection::Perspective => (PI as f32 * ROUNDING, f32::MAX),
            Projection::Orthographic => (f32::MAX, f32::MAX),
        };
        self.position.iter().all(|value| value.is_finite())
            && self.rotation.iter().map(|value| value * value).sum::<f32>() <= ROUNDING
            && (f32::MIN_POSITIVE..=widest).contains(&self.horizontal_fov)
            && (f32::MIN_POSITIVE..=highest).contains(&self.vertical_fov)
            && (0.0..self.far).contains(&self.near)
    }

    fn axes(self) -> [Vector; 3] {
        self.view().axes
    }

    fn with_axes(self, [forward, left, up]: [Vector; 3]) -> Self {
        let wx = left[2] - up[1];
        let wy = up[0] - forward[2];
        let wz = forward[1] - left[0];
        let xy = forward[1] + left[0];
        let xz = up[0] + forward[2];
        let yz = left[2] + up[1];
        // Each row is the quaternion scaled by four times one of its components. The row with the
        // largest magnitude has the smallest rounding error.
        let rows = [
            [1.0 + forward[0] + left[1] + up[2], wx, wy, wz],
            [wx, 1.0 + forward[0] - left[1] - up[2], xy, xz],
            [wy, xy, 1.0 - forward[0] + left[1] - up[2], yz],
            [wz, xz, yz, 1.0 - forward[0] - left[1] + up[2]],
        ];
        let longest = (0..4).max_by(|&a, &b| rows[a][a].total_cmp(&rows[b][b]));
        let [w, vector @ ..] = rows[longest.unwrap_or(0)];
        let length = (w * w + dot(vector, vector)).sqrt().copysign(w);
        Self {
            rotation: vector.map(|part| (part / length) as f32),
            ..self
        }
    }
}

impl Viewport {
    pub(crate) fn view(self) -> ViewVolume {
        let vector = self.rotation.map(f64::from);
        let [x, y, z] = vector.map(|value| value / dot(vector, vector).sqrt().max(1.0));
        let w = (1.0 - x * x - y * y - z * z).max(0.0).sqrt();
        let axes = [
            [
                1.0 - 2.0 * (y * y + z * z),
                2.0 * (x * y + w * z),
                2.0 * (x * z - w * y),
            ],
            [
                2.0 * (x * y - w * z),
                1.0 - 2.0 * (x * x + z * z),
                2.0 * (y * z + w * x),
            ],
            [
                2.0 * (x * z + w * y),
                2.0 * (y * z - w * x),
                1.0 - 2.0 * (x * x + y * y),
            ],
        ];
        ViewVolume {
            viewport: self,
            axes,
        }
    }
}

impl ViewVolume {
    /// Returns whether any part of `bounds` may be visible. The test is conservative: it can return
    /// true for an invisible box, but never false for a visible box.
    pub fn may_see(&self, bounds: &Bounds, units_per_metre: f64) -> bool {
        let of_axes = |value: &dyn Fn(f64, f64, usize) -> f64| {
            [0, 1, 2].map(|axis| {
                let (low, high) = bounds.span(axis);
                value(
                    low as f64 / units_per_metre,
                    high as f64 / units_per_metre,
                    axis,
                )
            })
        };
        let centre = of_axes(&|low, high, axis| {
            (low + high) / 2.0 - f64::from(self.viewport.position[axis])
        });
        let cell = CameraRelativeBox {
            centre,
            half: of_axes(&|low, high, _| (high - low) / 2.0),
        };
        self.search(cell, MAX_BISECTION_DEPTH, &mut { MAX_STEPS })
    }

    /// Bisects `cell` recursively until every piece is outside the view volume (false) or the
    /// centre of one piece is inside it (true). Also returns true when `depth` or `steps` runs out.
    fn search(&self, cell: CameraRelativeBox, depth: u32, steps: &mut u32) -> bool {
        if self.excludes(cell) {
            return false;
        }
        if depth == 0
            || *steps == 0
            || !self.excludes(CameraRelativeBox {
                half: [0.0; 3],
                ..cell
            })
        {
            return true;
        }
        *steps -= 1;
        let longest = (0..3)
            .max_by(|&a, &b| cell.half[a].total_cmp(&cell.half[b]))
            .unwrap_or(0);
        [-0.5, 0.5].into_iter().any(|side| {
            let mut piece = cell;
            piece.centre[longest] += side * cell.half[longest];
            piece.half[longest] /= 2.0;
            self.search(piece, depth - 1, steps)
        })
    }

    /// Returns the minimum and maximum over `cell` of a linear function of the camera coordinates.
    /// `factors` holds the coefficients for forward, left and up.
    fn range(&self, cell: CameraRelativeBox, factors: Vector) -> (f64, f64) {
        let direction = [0, 1, 2].map(|axis| dot(factors, self.axes.map(|vector| vector[axis])));
        let middle = dot(direction, cell.centre);
        let reach = dot(direction.map(f64::abs), cell.half);
        (middle - reach, middle + reach)
    }

    /// Returns true only if `cell` lies entirely outside the view volume.
    fn excludes(&self, cell: CameraRelativeBox) -> bool {
        let Viewport {
            projection,
            horizontal_fov,
            vertical_fov,
            near,
            far,
            ..
        } = self.viewport;
        let [width, height, near, far] = [horizontal_fov, vertical_fov, near, far].map(f64::from);
        let beyond = |factors: Vector, limit: f64| self.range(cell, factors).0 > limit;
        let either_side = |test: &dyn Fn(f64) -> bool| test(1.0) || test(-1.0);
        let clipped = || beyond([1.0, 0.0, 0.0], far) || beyond([-1.0, 0.0, 0.0], -near);
        let (sine, cosine) = (width / 2.0).min(PI).sin_cos();
        match projection {
            Projection::Orthographic => {
                clipped()
                    || either_side(&|side| {
                        beyond([0.0, side, 0.0], width / 2.0)
                            || beyond([0.0, 0.0, side], width / height / 2.0)
                    })
            }
            Projection::Perspective => {
                let cosine = cosine.max(0.0);
                clipped()
                    || either_side(&|side| {
                        beyond([-sine, side * cosine, 0.0], 0.0)
                            || beyond([-sine, 0.0, side * cosine * height], 0.0)
                    })
            }
            Projection::Equirectangular => {
                let distance = |gap: fn(f64, f64) -> f64| {
                    (0..3)
                        .map(|axis| gap(cell.centre[axis].abs(), cell.half[axis]).powi(2))
                        .sum::<f64>()
                        .sqrt()
                };
                let nearest = distance(|centre, half| (centre - half).max(0.0));
                let farthest = distance(|centre, half| centre + half);
                let [left, right] =
                    [1.0, -1.0].map(|side| beyond([-sine, side * cosine, 0.0], 0.0));
                let beside = if width <= PI {
                    left || right
                } else {
                    left && right && width < TAU
                };
                let steepest = farthest * (height / 2.0).sin();
                nearest > far
                    || farthest < near
                    || beside
                    || (height / 2.0 < FRAC_PI_2
                        && either_side(&|side| beyond([0.0, 0.0, side], steepest)))
            }
        }
    }
}
