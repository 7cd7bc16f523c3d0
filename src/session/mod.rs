// SPDX-License-Identifier: MPL-2.0

//! The bins `rtpv3csink` and `rtpv3csrc`, which send and receive all components of a V3C or V-DMC
//! bitstream over RTP, and the `rtpcircuitbreaker` element.

mod breaker;
mod receiver;
mod sender;
mod stock;
mod workarounds;

use gst::prelude::*;

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    #[cfg(feature = "doc")]
    crate::base::transport::BreakerMode::static_type()
        .mark_as_plugin_api(gst::PluginAPIFlags::empty());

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
