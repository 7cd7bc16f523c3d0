// SPDX-License-Identifier: MPL-2.0

//! Geometry for positioning, orbiting and zooming a viewport. All lengths are in metres.

use std::f32::consts::{PI, TAU};

use rtppro_engine::roi::{Projection, Viewport, ViewportGeometry};

type Vector = [f64; 3];

/// The forward, left and up axes of a camera that looks at a y-up scene from the +z side.
const UPRIGHT: [Vector; 3] = [[0.0, 0.0, -1.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0]];
/// The distance of the default camera from the scene centre, in scene diagonals. It is large enough
/// that moving content is not clipped.
const DISTANCE: f64 = 4.0;
/// The smallest horizontal field of view. The zoom limits exclude the range in which further
/// zooming would no longer change the view.
const NARROWEST: f32 = 1e-6;
const WIDEST_PERSPECTIVE: f32 = 3.0;

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn add_scaled(from: Vector, step: Vector, count: f64) -> Vector {
    [0, 1, 2].map(|axis| from[axis] + step[axis] * count)
}

/// Returns `vector` rotated anticlockwise by `angle` radians around the unit vector `axis`.
fn rotated(vector: Vector, axis: Vector, angle: f64) -> Vector {
    let (sine, cosine) = angle.sin_cos();
    [0, 1, 2].map(|own| {
        let next = (own + 1) % 3;
        let last = (own + 2) % 3;
        let across = axis[next] * vector[last] - axis[last] * vector[next];
        vector[own] * cosine + across * sine + axis[own] * dot(axis, vector) * (1.0 - cosine)
    })
}

/// Returns the upright orthographic viewport that just fits the box with the given `centre` and
/// `size`. `aspect` is the picture's width divided by its height.
pub fn overview(centre: Vector, size: Vector, aspect: f64) -> Viewport {
    let distance = DISTANCE * dot(size, size).sqrt();
    let viewport = Viewport {
        projection: Projection::Orthographic,
        position: add_scaled(centre, UPRIGHT[0], -distance).map(|part| part as f32),
        rotation: [0.0; 3],
        horizontal_fov: size[0].max(size[1] * aspect) as f32,
        vertical_fov: aspect as f32,
        near: 0.0,
        far: 2.0 * distance as f32,
    };
    viewport.with_axes(UPRIGHT)
}

/// Orbits the camera so that the scene follows a pointer drag of `right` and `down` radians. The
/// pivot is the point on the view axis at the depth of `centre`. If `centre` is behind the camera,
/// the camera rotates in place.
pub fn orbit(viewport: Viewport, centre: Vector, [right, down]: [f64; 2]) -> Viewport {
    let axes = viewport.axes();
    let position = viewport.position.map(f64::from);
    let [forward, left, up] = axes;
    let distance = dot(add_scaled(centre, position, -1.0), forward).max(0.0);
    let pivot = add_scaled(position, forward, distance);

    // To keep the horizon level, rotate around the scene axis that is perpendicular to the camera's
    // left axis. If two axes qualify, use the one closer to the camera's up axis.
    let tilt = |axis: usize| 100.0 * left[axis].abs() - up[axis].abs();
    let level = (0..3)
        .min_by(|&a, &b| tilt(a).total_cmp(&tilt(b)))
        .unwrap_or(1);
    let mut vertical = [0.0; 3];
    vertical[level] = up[level].signum();

    let axes = axes.map(|axis| rotated(rotated(axis, left, down), vertical, -right));
    Viewport {
        position: add_scaled(pivot, axes[0], -distance).map(|part| part as f32),
        ..viewport.with_axes(axes)
    }
}

/// Scales the visible width of the viewport by `factor`. A factor above 1 zooms out.
pub fn zoom(viewport: Viewport, factor: f32) -> Viewport {
    let width = viewport.horizontal_fov;
    let mut height = viewport.vertical_fov;
    let width = match viewport.projection {
        Projection::Orthographic => width * factor,
        Projection::Perspective => {
            2.0 * ((width.min(WIDEST_PERSPECTIVE) / 2.0).tan() * factor).atan()
        }
        Projection::Equirectangular => {
            let factor = factor.min(TAU / width).min(PI / height);
            height *= factor;
            width * factor
        }
        _ => width,
    };
    if width < NARROWEST && factor < 1.0 {
        viewport
    } else {
        Viewport {
            horizontal_fov: width,
            vertical_fov: height,
            ..viewport
        }
    }
}
