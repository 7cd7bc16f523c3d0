// SPDX-License-Identifier: MPL-2.0

//! # rtpprosink
//!
//! Sends APV or VC-2 as paced RTP with RTCP, on one path or two, and writes the SDP.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 \
//!     ! rtpprosink host=127.0.0.1 port=5004 sdp-location=link.sdp
//! ```

mod imp;
mod payloader;
mod properties;
mod reporter;
mod stream;
mod wire;

glib::wrapper! {
    pub struct RtpProSink(ObjectSubclass<imp::RtpProSink>) @extends gst_base::BaseSink, gst::Element, gst::Object;
}
