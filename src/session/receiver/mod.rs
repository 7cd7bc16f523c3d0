// SPDX-License-Identifier: MPL-2.0

//! # rtpv3csrc
//!
//! Receives the RTP session that an SDP describes, and outputs its V3C or V-DMC sample stream.
//!
//! ```sh
//! gst-launch-1.0 rtpv3csrc sdp-location=s.sdp ! filesink location=out.v3c \
//!     filesrc location=samples/point-cloud.v3c ! rtpv3csink framerate=30/1 sdp-location=s.sdp start-delay=1000
//! ```

mod backlog;
mod branch;
mod fragments;
mod imp;
mod nacks;
mod properties;
mod repair;
mod requests;
mod return_path;
mod routes;
mod session;
mod srtp_streams;
mod stats;
mod stream_config;
mod supervisor;
mod timeline;
mod transport;
mod wake;

glib::wrapper! {
    pub struct RtpV3cSrc(ObjectSubclass<imp::RtpV3cSrc>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}
