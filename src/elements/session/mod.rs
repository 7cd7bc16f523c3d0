// SPDX-License-Identifier: MPL-2.0

//! Bins that send and receive a whole V3C or V-DMC bitstream as one RTP session.

pub mod address;
pub mod breaker;
pub mod error;
mod receiver;
pub mod sdp_file;
mod sender;
mod stock;
mod workarounds;

use gst::prelude::*;

pub use stock::{REPORT_INTERVAL, interface_spec};

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    register_elements(
        plugin,
        gst::Rank::NONE,
        [
            ("rtpv3csink", sender::RtpV3cSink::static_type()),
            ("rtpv3csrc", receiver::RtpV3cSrc::static_type()),
            (
                "rtpcircuitbreaker",
                breaker::RtpCircuitBreaker::static_type(),
            ),
        ],
    )
}
