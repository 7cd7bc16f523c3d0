// SPDX-License-Identifier: MPL-2.0

//! # rtpv3csink
//!
//! Sends a V3C or V-DMC sample stream as an RTP session, and writes the SDP for it.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! rtpv3csink framerate=30/1 sdp-location=s.sdp
//! ```
//!
//! A single streaming thread sends all components in the order in which `v3cdemux` outputs them.
//! The bin contains no queues, so memory use stays constant and a region-of-interest request takes
//! effect on the next frame.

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
    pub struct RtpV3cSink(ObjectSubclass<imp::RtpV3cSink>) @extends gst::Bin, gst::Element, gst::Object, @implements gst::ChildProxy;
}
