// SPDX-License-Identifier: MPL-2.0

//! Placing and moving a viewport. All lengths are in metres.

use std::f32::consts::{PI, TAU};

use rtppro_engine::roi::{Projection, Viewport, ViewportGeometry};

type Vector = [f64; 3];

/// Forward, left and up of a camera on the +z side of a scene whose y is up.
const UPRIGHT: [Vector; 3] = [[0.0, 0.0, -1.0], [-1.0, 0.0, 0.0], [0.0, 1.0, 0.0]];
/// How many diagonals of the scene the camera stands back, so that it never clips what moves.
const DISTANCE: f64 = 4.0;
/// Zooming stops short of views that no longer change.
const NARROWEST: f32 = 1e-6;
const WIDEST_PERSPECTIVE: f32 = 3.0;

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn moved(from: Vector, step: Vector, count: f64) -> Vector {
    [0, 1, 2].map(|axis| from[axis] + step[axis] * count)
}

/// `vector` turned anticlockwise around a unit `axis`.
fn turned(vector: Vector, axis: Vector, angle: f64) -> Vector {
    let (sine, cosine) = angle.sin_cos();
    [0, 1, 2].map(|own| {
        let next = (own + 1) % 3;
        let last = (own + 2) % 3;
        let across = axis[next] * vector[last] - axis[last] * vector[next];
        vector[own] * cosine + across * sine + axis[own] * dot(axis, vector) * (1.0 - cosine)
    })
}

/// The upright view that just holds a box, for a picture whose width over height is `aspect`.
pub fn overview(centre: Vector, size: Vector, aspect: f64) -> Viewport {
    let distance = DISTANCE * dot(size, size).sqrt();
    let viewport = Viewport {
        projection: Projection::Orthographic,
        position: moved(centre, UPRIGHT[0], -distance).map(|part| part as f32),
        rotation: [0.0; 3],
        horizontal_fov: size[0].max(size[1] * aspect) as f32,
        vertical_fov: aspect as f32,
        near: 0.0,
        far: 2.0 * distance as f32,
    };
    viewport.with_axes(UPRIGHT)
}

/// Turns the scene with the pointer, by angles to the right and down. The pivot is the point
/// straight ahead that is as far as `centre`; with that behind it, the camera turns in place.
pub fn orbit(viewport: Viewport, centre: Vector, [right, down]: [f64; 2]) -> Viewport {
    let axes = viewport.axes();
    let position = viewport.position.map(f64::from);
    let [forward, left, up] = axes;
    let distance = dot(moved(centre, position, -1.0), forward).max(0.0);
    let pivot = moved(position, forward, distance);

    // The horizon stays level if the camera turns around the scene's axis that its left is square
    // to. Of two such axes, the vertical is the one nearer to its up.
    let tilt = |axis: usize| 100.0 * left[axis].abs() - up[axis].abs();
    let level = (0..3)
        .min_by(|&a, &b| tilt(a).total_cmp(&tilt(b)))
        .unwrap_or(1);
    let mut vertical = [0.0; 3];
    vertical[level] = up[level].signum();

    let axes = axes.map(|axis| turned(turned(axis, left, down), vertical, -right));
    Viewport {
        position: moved(pivot, axes[0], -distance).map(|part| part as f32),
        ..viewport.with_axes(axes)
    }
}

/// Makes what is seen `factor` times as wide.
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
