// SPDX-License-Identifier: MPL-2.0

//! `rtpprosink` and `rtpprosrc`, which carry APV or VC-2 as RTP over UDP without allocating a
//! `GstBuffer` for each packet.

mod member;
mod sink;
mod source;
mod specs;

use gst::prelude::*;

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    let elements = [
        ("rtpprosink", sink::RtpProSink::static_type()),
        ("rtpprosrc", source::RtpProSrc::static_type()),
    ];
    register_elements(plugin, gst::Rank::NONE, elements)
}
