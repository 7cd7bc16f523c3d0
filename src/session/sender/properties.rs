// SPDX-License-Identifier: MPL-2.0

//! The properties of `rtpv3csink`.

use gst::prelude::*;

use crate::base::nal::SpecChoice;
use crate::base::roi_properties::RegionProperties;
use crate::base::transport::BreakerMode;
use crate::base::transport::interface_spec;
use crate::base::{Properties, accessors, framerate_spec, stats_spec};
use crate::session::stock::rtpbin_spec;

#[derive(Debug, Clone)]
pub struct SinkProperties {
    pub host: Option<String>,
    pub port: u32,
    pub bundle: bool,
    pub mtu: u32,
    pub vps_stream: bool,
    pub retransmission: bool,
    pub answer: Option<String>,
    pub sdp_location: Option<String>,
    pub start_delay: u32,
    pub framerate: gst::Fraction,
    pub spec: SpecChoice,
    pub circuit_breaker: BreakerMode,
    pub multicast_iface: Option<String>,
    pub ttl_mc: u32,
    pub independent_slices: bool,
    regions: Option<String>,
    /// What `regions=auto` stands for at present.
    pub found_regions: String,
    units_per_metre: f64,
}

impl Default for SinkProperties {
    fn default() -> Self {
        let RegionProperties {
            regions,
            units_per_metre,
        } = RegionProperties::default();
        Self {
            host: Some("127.0.0.1".into()),
            port: 5004,
            bundle: false,
            mtu: 1400,
            vps_stream: true,
            retransmission: true,
            answer: None,
            sdp_location: None,
            start_delay: 0,
            framerate: gst::Fraction::new(0, 1),
            spec: SpecChoice::Auto,
            circuit_breaker: BreakerMode::Auto,
            multicast_iface: None,
            ttl_mc: 1,
            independent_slices: false,
            found_regions: String::new(),
            regions,
            units_per_metre,
        }
    }
}

impl SinkProperties {
    pub fn finds_regions(&self) -> bool {
        self.regions.as_deref().map(str::trim) == Some("auto")
    }

    pub fn regions(&self) -> RegionProperties {
        RegionProperties {
            regions: if self.finds_regions() {
                Some(self.found_regions.clone())
            } else {
                self.regions.clone()
            },
            units_per_metre: self.units_per_metre,
        }
    }
}

impl Properties for SinkProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        let number = |name, blurb, least, most, value| {
            glib::ParamSpecUInt::builder(name)
                .nick(name)
                .blurb(blurb)
                .minimum(least)
                .maximum(most)
                .default_value(value)
                .mutable_ready()
                .build()
        };
        let switch = |name, blurb, value| {
            glib::ParamSpecBoolean::builder(name)
                .nick(name)
                .blurb(blurb)
                .default_value(value)
                .mutable_ready()
                .build()
        };
        let text = |name, blurb, value| {
            glib::ParamSpecString::builder(name)
                .nick(name)
                .blurb(blurb)
                .default_value(value)
                .mutable_ready()
                .build()
        };
        let mut specs = vec![
            text("host", "Set it to the receiver's name or its IPv4, IPv6 or multicast address", default.host.as_deref()),
            number("port", "The first stream's port; the others take every second one after it, and RTCP the one above each", 1, 65534, default.port),
            switch("bundle", "Turn it on to send all streams and RTCP to one port, as through a firewall", default.bundle),
            number("mtu", "The largest packet; lower it for tunnels, raise it for jumbo frames", 100, 65507, default.mtu),
            switch("vps-stream", "Send every V3C parameter set as a stream; turn it off for a receiver that takes the one in the SDP only", default.vps_stream),
            switch("retransmission", "Offer a unicast receiver lost packets again (RFC 4588); turn it off where nothing is lost, to save memory", default.retransmission),
            switch("independent-slices", "Turn it on if no H.265 slice refers outside its own area, so that slices which no wanted tile touches are left out", default.independent_slices),
            glib::ParamSpecString::builder("answer").nick("Answer").blurb("Set it to the receiver's answer to the SDP, after pausing and before playing").mutable_paused().build(),
            stats_spec("packets, bytes, packets-lost, packets-retransmitted, frames-out and frames-dropped, in all and for each of the streams"),
            text("sdp-location", "Set it to have the SDP written to this file", None),
            glib::ParamSpecString::builder("sdp").nick("SDP").blurb("The session description, once the stream has begun").read_only().build(),
            number("start-delay", "Milliseconds between the SDP and the first packet; set it to give a receiver time to start", 0, u32::MAX, default.start_delay),
            number("ttl-mc", "Raise it for multicast that is to cross routers", 0, 255, default.ttl_mc),
            glib::ParamSpecEnum::builder_with_default("circuit-breaker", default.circuit_breaker)
                .nick("Circuit breaker")
                .blurb("When RFC 8083 may stop a unicast session; choose strict on the public internet")
                .mutable_ready()
                .build(),
            framerate_spec(),
            SpecChoice::spec(),
            interface_spec(),
            rtpbin_spec(),
        ];
        specs.extend(RegionProperties::specs());
        specs
    }

    accessors!(
        "host" => host, "port" => port, "bundle" => bundle, "mtu" => mtu, "vps-stream" => vps_stream,
        "retransmission" => retransmission, "answer" => answer,
        "sdp-location" => sdp_location, "start-delay" => start_delay, "framerate" => framerate, "spec" => spec,
        "circuit-breaker" => circuit_breaker, "multicast-iface" => multicast_iface, "ttl-mc" => ttl_mc,
        "independent-slices" => independent_slices, "regions" => regions, "units-per-metre" => units_per_metre
    );
}
