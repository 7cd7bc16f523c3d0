// SPDX-License-Identifier: MPL-2.0

//! # plyrender
//!
//! Renders each PLY point cloud as a video frame, on the CPU. Dragging in the video window orbits
//! the camera, and scrolling zooms. Whenever the camera is set or moved, the element sends a
//! viewport request upstream.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! vpccdec framerate=30/1 ! plyrender \
//!     ! video/x-raw,width=640,height=480 ! videoconvert ! fakesink
//! ```

mod imp;
mod orbit;
mod properties;
mod view;

glib::wrapper! {
    pub struct PlyRender(ObjectSubclass<imp::PlyRender>) @extends gst_base::BaseTransform, gst::Element, gst::Object;
}
