// SPDX-License-Identifier: MPL-2.0

//! # rtpv3csink
//!
//! Sends a V3C or V-DMC sample stream as an RTP session, and writes the SDP for it.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! rtpv3csink framerate=30/1 sdp-location=s.sdp
//! ```
//!
//! One thread sends all components in the order that `v3cdemux` gives them. With no queue
//! between, memory stays flat and a region request acts on the very next frame.

mod branch;
mod describe;
mod history;
mod imp;
mod input;
mod pacer;
mod properties;
mod regions;
mod repeat;
mod stats;
mod tail;
mod tiles;
mod transport;

glib::wrapper! {
    pub struct RtpV3cSink(ObjectSubclass<imp::Imp>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}
