// SPDX-License-Identifier: MPL-2.0

//! V-PCC reconstruction: converts atlas patches and decoded video pictures to a point cloud. No
//! smoothing is applied.

mod assembler;
mod colour;
mod input;
mod picture;
mod projection;
mod reconstruct;
mod slot;

pub use assembler::{Assembler, Frame};
pub use input::Error;
pub use picture::{ColourPlanes, Picture, Plane};
pub use reconstruct::Reconstructor;
pub use slot::{PictureRole, Slots};
