// SPDX-License-Identifier: MPL-2.0

//! Helpers that build `ParamSpec`s for properties that can be changed up to the READY state.

use std::ops::RangeInclusive;

use gst::prelude::*;

pub fn number(
    name: &str,
    blurb: &str,
    range: RangeInclusive<u32>,
    default: u32,
) -> glib::ParamSpec {
    let spec = glib::ParamSpecUInt::builder(name).nick(name).blurb(blurb);
    spec.minimum(*range.start())
        .maximum(*range.end())
        .default_value(default)
        .mutable_ready()
        .build()
}

pub fn text(name: &str, blurb: &str, default: Option<&str>) -> glib::ParamSpec {
    glib::ParamSpecString::builder(name)
        .nick(name)
        .blurb(blurb)
        .default_value(default)
        .mutable_ready()
        .build()
}

pub fn offload() -> glib::ParamSpec {
    glib::ParamSpecBoolean::builder("offload")
        .nick("Offload")
        .blurb("Let the system cut and join runs of packets (UDP_SEGMENT, UDP_GRO); turn it off for a faulty driver, or for VC-2 without RTP padding")
        .default_value(true)
        .mutable_ready()
        .build()
}
