// SPDX-License-Identifier: MPL-2.0

//! The properties of `rtpprosink`.

use std::net::SocketAddr;

use gst::prelude::*;
use rtppro_udp::Route;

use crate::base::transport::BreakerMode;
use crate::base::transport::address::{address_of, local_address};
use crate::base::transport::error::{Error, Result};
use crate::base::transport::interface_spec;
use crate::base::{Properties, accessors, stats_spec};
use crate::link::member::interface;
use crate::link::specs::{number, offload, text};
use crate::{apv, vc2};

#[derive(Debug, Clone)]
pub struct LinkProperties {
    host: Option<String>,
    port: u32,
    second_host: Option<String>,
    second_port: u32,
    bind_port: u32,
    pub pt: u32,
    pub mtu: u32,
    pub sdp_location: Option<String>,
    pub start_delay: u32,
    pub ttl_mc: u32,
    multicast_iface: Option<String>,
    qos_dscp: i32,
    pub circuit_breaker: BreakerMode,
    pub pacing: f64,
    pub max_burst: u32,
    pub offload: bool,
}

impl Default for LinkProperties {
    fn default() -> Self {
        Self {
            host: Some("127.0.0.1".into()),
            port: 5004,
            second_host: None,
            second_port: 0,
            bind_port: 0,
            pt: 96,
            mtu: 1400,
            sdp_location: None,
            start_delay: 0,
            ttl_mc: 1,
            multicast_iface: None,
            qos_dscp: -1,
            circuit_breaker: BreakerMode::Auto,
            pacing: 0.9,
            max_burst: 65_536,
            offload: true,
        }
    }
}

impl LinkProperties {
    /// Returns the local and remote RTP addresses for each configured network path.
    pub fn routes(&self) -> Result<Vec<Route>> {
        let mut ends = vec![(self.host.as_deref(), self.port)];
        if self.second_host.is_some() || self.second_port > 0 {
            let port = if self.second_port > 0 {
                self.second_port
            } else {
                self.port
            };
            ends.push((self.second_host.as_deref().or(self.host.as_deref()), port));
        }
        let route = |(path, (host, port)): (usize, (Option<&str>, u32))| {
            let to = SocketAddr::new(address_of(host)?, port as u16);
            let own_port = if self.bind_port > 0 {
                self.bind_port as u16 + 2 * path as u16
            } else {
                0
            };
            Ok(Route {
                from: SocketAddr::new(local_address(Some(to.ip()), to.is_ipv6()), own_port),
                to,
                multicast_ttl: self.ttl_mc,
                multicast_interface: interface(self.multicast_iface.as_deref(), path)
                    .map(String::from),
                dscp: self.qos_dscp.try_into().ok(),
            })
        };
        let routes: Vec<_> = ends
            .into_iter()
            .enumerate()
            .map(route)
            .collect::<Result<_>>()?;
        match &routes[..] {
            [first, second]
                if first.to == second.to
                    && first.multicast_interface == second.multicast_interface =>
            {
                Err(Error::SamePaths)
            }
            _ => Ok(routes),
        }
    }
}

impl Properties for LinkProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        vec![
            text("host", "Set it to the receiver's name or its IPv4, IPv6 or multicast address", default.host.as_deref()),
            number("port", "The receiver's port for RTP; RTCP goes to the one above", 1..=65534, default.port),
            text("second-host", "Set it to send every packet on a second path too, as in SMPTE ST 2022-7", None),
            number("second-port", "The port of the second path (0: as port); setting it alone makes a second path to host", 0..=65534, 0),
            number("bind-port", "The port to send from, with RTCP on the one above and the second path on the next two; set it for a receiver that reports to a fixed port (0: any)", 0..=65532, 0),
            number("pt", "The RTP payload type; set it for a receiver that has an SDP of its own", 96..=127, default.pt),
            number("mtu", "The largest packet; lower it for tunnels, raise it for jumbo frames", 100..=65507, default.mtu),
            text("sdp-location", "Set it to have the SDP written to this file", None),
            glib::ParamSpecString::builder("sdp").nick("SDP").blurb("The session description, once the first frame has come").read_only().build(),
            number("start-delay", "Milliseconds between the SDP and the first packet, to give a receiver time to start; a live source's frames are dropped meanwhile", 0..=u32::MAX, 0),
            number("ttl-mc", "Raise it for multicast that is to cross routers", 0..=255, default.ttl_mc),
            interface_spec(),
            glib::ParamSpecInt::builder("qos-dscp")
                .nick("DSCP")
                .blurb("The differentiated services code point of the packets, such as 34 for AF41 (-1: the system's)")
                .minimum(-1)
                .maximum(63)
                .default_value(default.qos_dscp)
                .mutable_ready()
                .build(),
            glib::ParamSpecEnum::builder_with_default("circuit-breaker", default.circuit_breaker)
                .nick("Circuit breaker")
                .blurb("When RFC 8083 may stop a unicast session; choose strict on the public internet")
                .mutable_ready()
                .build(),
            glib::ParamSpecDouble::builder("pacing")
                .nick("Pacing")
                .blurb("Spread a frame's packets over this part of its duration; lower it for less delay (0: send them at once)")
                .minimum(0.0)
                .maximum(1.0)
                .default_value(default.pacing)
                .mutable_playing()
                .build(),
            number("max-burst", "The most bytes sent at once; lower it for switches with small buffers, raise it to save CPU time", 0..=u32::MAX, default.max_burst),
            offload(),
            stats_spec("packets, bytes, padding-bytes, frames-out and frames-dropped; the receiver's packets-lost and round-trip; packets, bytes, packets-refused and offload for each of the paths"),
        ]
    }

    accessors!(
        "host" => host, "port" => port, "second-host" => second_host, "second-port" => second_port,
        "bind-port" => bind_port, "pt" => pt, "mtu" => mtu, "sdp-location" => sdp_location,
        "start-delay" => start_delay, "ttl-mc" => ttl_mc, "multicast-iface" => multicast_iface,
        "qos-dscp" => qos_dscp, "circuit-breaker" => circuit_breaker, "pacing" => pacing,
        "max-burst" => max_burst, "offload" => offload
    );
}

/// All properties of `rtpprosink`: the transport settings and the APV and VC-2 payloader settings.
#[derive(Debug, Clone, Default)]
pub struct SinkProperties {
    pub link: LinkProperties,
    pub apv: apv::pay::PayProperties,
    pub vc2: vc2::pay::PayProperties,
}

impl Properties for SinkProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let formats = [
            apv::pay::PayProperties::specs(),
            vc2::pay::PayProperties::specs(),
        ]
        .concat();
        LinkProperties::specs()
            .into_iter()
            .chain(formats.into_iter().filter(|spec| spec.name() != "pacing"))
            .collect()
    }

    fn set(&mut self, name: &str, value: &glib::Value) -> Option<()> {
        self.link
            .set(name, value)
            .or_else(|| self.apv.set(name, value))
            .or_else(|| self.vc2.set(name, value))
    }

    fn get(&self, name: &str) -> Option<glib::Value> {
        self.link
            .get(name)
            .or_else(|| self.apv.get(name))
            .or_else(|| self.vc2.get(name))
    }
}
