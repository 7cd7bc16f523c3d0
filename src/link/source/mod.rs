// SPDX-License-Identifier: MPL-2.0

//! # rtpprosrc
//!
//! Receives the APV or VC-2 RTP stream that an SDP describes, from any sender, and outputs its
//! frames as a live source. The element reorders packets and merges two redundant network paths.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.vc2 ! vc2parse \
//!     ! rtpprosink port=5004 sdp-location=link.sdp start-delay=2000 &
//! gst-launch-1.0 rtpprosrc sdp-location=link.sdp ! filesink location=out.vc2
//! ```

mod depayloader;
mod imp;
mod path;
mod properties;
mod queue;
mod receiver;
mod shared;
mod supervisor;

glib::wrapper! {
    pub struct RtpProSrc(ObjectSubclass<imp::RtpProSrc>) @extends gst_base::PushSrc, gst_base::BaseSrc, gst::Element, gst::Object;
}
