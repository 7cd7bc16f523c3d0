// SPDX-License-Identifier: MPL-2.0

//! A software renderer that draws point clouds with a depth buffer.

mod camera;
mod canvas;
mod extent;
mod splats;

pub use camera::{Camera, CameraProjection};
pub use canvas::Canvas;
pub use extent::BoundingBox;
