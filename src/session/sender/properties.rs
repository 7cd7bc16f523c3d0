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
    /// The region table most recently generated from the stream's tiles, used for `regions=auto`.
    pub auto_regions: String,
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
            auto_regions: String::new(),
            regions,
            units_per_metre,
        }
    }
}

impl SinkProperties {
    pub fn has_auto_regions(&self) -> bool {
        self.regions.as_deref().map(str::trim) == Some("auto")
    }

    pub fn regions(&self) -> RegionProperties {
        RegionProperties {
            regions: if self.has_auto_regions() {
                Some(self.auto_regions.clone())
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
        let number = |name, blurb, minimum, maximum, value| {
            glib::ParamSpecUInt::builder(name)
                .nick(name)
                .blurb(blurb)
                .minimum(minimum)
                .maximum(maximum)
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
            text("host", "Destination host name, or IPv4, IPv6 or multicast address", default.host.as_deref()),
            number("port", "RTP port of the first stream; each further stream uses the port 2 higher, and RTCP uses the RTP port plus 1", 1, 65534, default.port),
            switch("bundle", "Send all streams and their RTCP to a single port, for example to pass a firewall", default.bundle),
            number("mtu", "Maximum size of an RTP packet in bytes; lower it for tunnels or raise it for jumbo frames", 100, 65507, default.mtu),
            switch("vps-stream", "Send every V3C parameter set in a separate RTP stream; disable for receivers that only use the parameter set in the SDP", default.vps_stream),
            switch("retransmission", "Offer retransmission of lost packets (RFC 4588) in unicast sessions; disable on lossless networks to save memory", default.retransmission),
            switch("independent-slices", "Omit H.265 slices that overlap no requested tile; enable only if no slice is predicted from outside its own area", default.independent_slices),
            glib::ParamSpecString::builder("answer").nick("Answer").blurb("SDP answer from the receiver; set it in the PAUSED state, before going to PLAYING").mutable_paused().build(),
            stats_spec("Counters packets, bytes, packets-lost, packets-retransmitted, frames-out and frames-dropped, as totals and per stream in the streams array"),
            text("sdp-location", "Path of the file to which the SDP is written", None),
            glib::ParamSpecString::builder("sdp").nick("SDP").blurb("The generated session description, available once the stream has started").read_only().build(),
            number("start-delay", "Milliseconds between the SDP and the first packet, to give a receiver time to start", 0, u32::MAX, default.start_delay),
            number("ttl-mc", "Time to live of multicast packets", 0, 255, default.ttl_mc),
            glib::ParamSpecEnum::builder_with_default("circuit-breaker", default.circuit_breaker)
                .nick("Circuit breaker")
                .blurb("When the RFC 8083 circuit breakers may stop a unicast session; use strict on the public internet")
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
