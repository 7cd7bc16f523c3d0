// SPDX-License-Identifier: MPL-2.0

//! Bins that send and receive a whole V3C or V-DMC bitstream as one RTP session.

mod parts;
mod sink;
mod src;

use gst::glib;
use gst::prelude::*;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "rtpv3csink",
        gst::Rank::NONE,
        sink::RtpV3cSink::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "rtpv3csrc",
        gst::Rank::NONE,
        src::RtpV3cSrc::static_type(),
    )
}
