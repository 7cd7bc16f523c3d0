// SPDX-License-Identifier: MPL-2.0

//! Code shared by the elements that own sockets: addresses, SDP files, errors and properties.

pub mod address;
pub mod error;
pub mod sdp_file;

use gst::prelude::*;

/// The minimum interval between regular RTCP reports.
pub const REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(500);

/// Selects when the RTP circuit breakers of RFC 8083 are active.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProCircuitBreakerMode")]
pub enum BreakerMode {
    #[default]
    #[enum_value(
        name = "Active from the first packet, as RFC 8083 requires",
        nick = "strict"
    )]
    Strict,
    #[enum_value(
        name = "Active only while a receiver sends reports, which allows receivers without RTCP",
        nick = "auto"
    )]
    Auto,
    #[enum_value(name = "Disabled, for use on managed networks", nick = "off")]
    Off,
}

/// The blurb of the `multicast-iface` property.
pub const INTERFACE_BLURB: &str =
    "Network interface to use for multicast (unset: chosen by the system)";

pub fn interface_spec() -> glib::ParamSpec {
    glib::ParamSpecString::builder("multicast-iface")
        .nick("Multicast interface")
        .blurb(INTERFACE_BLURB)
        .mutable_ready()
        .build()
}
