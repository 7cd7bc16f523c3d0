// SPDX-License-Identifier: MPL-2.0

//! The caps of point clouds.

/// Returns the caps of a point cloud stream, in which each buffer is a complete PLY file.
pub fn ply() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-ply")
}
