// SPDX-License-Identifier: MPL-2.0

//! Pictures and points: adapters over codec libraries, and V-PCC reconstruction.

#[cfg(feature = "pointcloud")]
pub mod ply;
#[cfg(feature = "pointcloud")]
pub mod render;
#[cfg(feature = "codecs")]
pub mod video;
#[cfg(feature = "pointcloud")]
pub mod vpcc;
