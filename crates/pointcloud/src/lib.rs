// SPDX-License-Identifier: MPL-2.0

//! Point clouds: V-PCC reconstruction, PLY files, and a renderer that runs on the CPU.

pub mod ply;
pub mod render;
pub mod vpcc;
