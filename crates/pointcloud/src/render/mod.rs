// SPDX-License-Identifier: MPL-2.0

//! Draws points with a depth buffer, on the CPU.

mod camera;
mod canvas;
mod extent;
mod splats;

pub use camera::{Camera, Lens};
pub use canvas::Canvas;
pub use extent::Extent;
