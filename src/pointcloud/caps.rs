// SPDX-License-Identifier: MPL-2.0

//! The caps of point clouds.

/// Each buffer is a whole PLY file.
pub fn ply() -> gst::Caps {
    gst::Caps::new_empty_simple("application/x-ply")
}
