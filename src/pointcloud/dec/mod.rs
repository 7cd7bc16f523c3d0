// SPDX-License-Identifier: MPL-2.0

//! # vpccdec
//!
//! Decodes a V-PCC sample stream (ISO/IEC 23090-5) to one PLY file for each frame, without
//! smoothing. The video components are decoded by the installed GStreamer video decoders.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! vpccdec framerate=30/1 ! multifilesink location=%04d.ply
//! ```

mod imp;
mod pictures;
mod properties;
mod seek;
mod stream;
mod timing;
mod video;

#[cfg(feature = "doc")]
pub use properties::DepthOrigin;

glib::wrapper! {
    pub struct VpccDec(ObjectSubclass<imp::VpccDec>) @extends gst::Bin, gst::Element, gst::Object;
}
