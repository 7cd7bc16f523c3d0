// SPDX-License-Identifier: MPL-2.0

//! # plyrender
//!
//! Draws each PLY point cloud as a picture, on the CPU. Dragging in the video window orbits, and
//! scrolling zooms. A camera that is set or moved goes upstream as a viewport request.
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
    pub struct PlyRender(ObjectSubclass<imp::Imp>) @extends gst_base::BaseTransform, gst::Element, gst::Object;
}
