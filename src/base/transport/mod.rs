// SPDX-License-Identifier: MPL-2.0

//! What all elements with sockets share: addresses, SDP files, errors and common properties.

pub mod address;
pub mod error;
pub mod sdp_file;

use gst::prelude::*;

/// The least time between regular RTCP reports.
pub const REPORT_INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(500);

/// When the circuit breakers of RFC 8083 apply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProCircuitBreakerMode")]
pub enum BreakerMode {
    #[default]
    #[enum_value(name = "From the first packet on, as RFC 8083 asks", nick = "strict")]
    Strict,
    #[enum_value(
        name = "While a receiver is reporting, so that one without RTCP can be served",
        nick = "auto"
    )]
    Auto,
    #[enum_value(name = "Never, for a network that is managed", nick = "off")]
    Off,
}

pub fn interface_spec() -> glib::ParamSpec {
    glib::ParamSpecString::builder("multicast-iface")
        .nick("Multicast interface")
        .blurb("Set it when multicast is to use another network interface than the system's choice")
        .mutable_ready()
        .build()
}
