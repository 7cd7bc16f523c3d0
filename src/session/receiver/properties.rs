// SPDX-License-Identifier: MPL-2.0

//! The properties of `rtpv3csrc`.

use gst::prelude::*;
use rtppro_engine::roi::selection::UNITS_PER_METRE;

use crate::base::nal::SpecChoice;
use crate::base::roi_properties::{roi_spec, units_spec};
use crate::base::transport::interface_spec;
use crate::base::{Properties, accessors, stats_spec};
use crate::session::stock::rtpbin_spec;
use crate::v3c::OnLoss;

#[derive(Debug, Clone)]
pub struct SrcProperties {
    pub sdp_location: Option<String>,
    pub sdp: Option<String>,
    pub latency: u32,
    pub timeout: u32,
    pub on_loss: OnLoss,
    pub spec: SpecChoice,
    pub roi: Option<String>,
    pub units_per_metre: f64,
    pub multicast_iface: Option<String>,
}

impl Default for SrcProperties {
    fn default() -> Self {
        Self {
            sdp_location: None,
            sdp: None,
            latency: 200,
            timeout: 10_000,
            on_loss: OnLoss::default(),
            spec: SpecChoice::Auto,
            roi: None,
            units_per_metre: UNITS_PER_METRE,
            multicast_iface: None,
        }
    }
}

impl Properties for SrcProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        let text = |name, blurb| {
            glib::ParamSpecString::builder(name)
                .nick(name)
                .blurb(blurb)
                .mutable_ready()
                .build()
        };
        let time = |name, blurb, value| {
            glib::ParamSpecUInt::builder(name)
                .nick(name)
                .blurb(blurb)
                .default_value(value)
                .mutable_ready()
                .build()
        };
        vec![
            text(
                "sdp-location",
                "Path of the SDP file; the element waits for the file if it does not exist yet",
            ),
            text("sdp", "The SDP as text, used instead of sdp-location"),
            time(
                "latency",
                "Milliseconds to wait for a late packet; increase for high jitter or a long round-trip time",
                default.latency,
            ),
            time(
                "timeout",
                "Milliseconds to wait for the file and for packets; increase if the sender starts late (0 = wait forever)",
                default.timeout,
            ),
            OnLoss::spec(),
            SpecChoice::spec(),
            stats_spec(
                "Counters frames-out, frames-dropped, groups-whole, groups-damaged and access-units-discarded; packets, bytes, packets-lost, packets-retransmitted and packets-discarded, as totals and per stream in the streams array",
            ),
            roi_spec(),
            units_spec(),
            interface_spec(),
            rtpbin_spec(),
        ]
    }

    accessors!(
        "sdp-location" => sdp_location, "sdp" => sdp, "latency" => latency, "timeout" => timeout,
        "on-loss" => on_loss, "spec" => spec, "roi" => roi, "units-per-metre" => units_per_metre, "multicast-iface" => multicast_iface
    );
}
