// SPDX-License-Identifier: MPL-2.0

//! Point cloud processing: V-PCC reconstruction, PLY file reading and writing, and a software
//! renderer.

pub mod ply;
pub mod render;
pub mod vpcc;
