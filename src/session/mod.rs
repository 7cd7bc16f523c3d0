// SPDX-License-Identifier: MPL-2.0

//! Bins that send and receive a whole V3C or V-DMC bitstream as one RTP session.

mod breaker;
mod receiver;
mod sender;
mod stock;
mod workarounds;

use gst::prelude::*;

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
