// SPDX-License-Identifier: MPL-2.0

//! The properties of `rtpprosrc`.

use rtppro_bitstream::time::{MILLISECOND, Nanos};

use crate::base::depay::{DepayFormat, max_unit_size_spec};
use crate::base::transport::interface_spec;
use crate::base::{Properties, accessors, stats_spec};
use crate::link::specs::{number, offload, text};
use crate::{apv, vc2};

#[derive(Debug, Clone)]
pub struct LinkProperties {
    pub sdp_location: Option<String>,
    pub sdp: Option<String>,
    latency: u32,
    pub timeout: u32,
    pub multicast_iface: Option<String>,
    pub buffer_size: u32,
    pub offload: bool,
    pub max_unit_size: u32,
}

impl Default for LinkProperties {
    fn default() -> Self {
        Self {
            sdp_location: None,
            sdp: None,
            latency: 50,
            timeout: 10_000,
            multicast_iface: None,
            buffer_size: 64 << 20,
            offload: true,
            max_unit_size: apv::depay::Apv::MAX_UNIT_SIZE,
        }
    }
}

impl LinkProperties {
    pub fn latency(&self) -> Nanos {
        Nanos::from(self.latency) * MILLISECOND
    }
}

impl Properties for LinkProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        vec![
            text(
                "sdp-location",
                "Set it to the SDP file, which need not be there yet",
                None,
            ),
            text(
                "sdp",
                "Set it to the SDP itself when there is no file",
                None,
            ),
            number(
                "latency",
                "Milliseconds to wait for a missing packet; it must cover the jitter, and the difference between two paths",
                0..=10_000,
                default.latency,
            ),
            number(
                "timeout",
                "Milliseconds to wait for the file and for packets (0: for ever, and also for the next sender after a BYE)",
                0..=u32::MAX,
                default.timeout,
            ),
            interface_spec(),
            number(
                "buffer-size",
                "The socket buffer to ask the system for, in bytes; it must hold what arrives while the receiver is held up",
                4096..=1 << 29,
                default.buffer_size,
            ),
            offload(),
            max_unit_size_spec(default.max_unit_size),
            stats_spec(
                "packets, bytes, packets-lost, packets-malformed, packets-stray, frames-out, frames-dropped and frames-concealed; packets, bytes, packets-lost, packets-used, overruns and up for each of the paths",
            ),
        ]
    }

    accessors!(
        "sdp-location" => sdp_location, "sdp" => sdp, "latency" => latency, "timeout" => timeout,
        "multicast-iface" => multicast_iface, "buffer-size" => buffer_size, "offload" => offload,
        "max-unit-size" => max_unit_size
    );
}

/// All properties of `rtpprosrc`: the transport settings and the depayloader settings. The VC-2
/// depayloader's properties include all of the APV depayloader's.
#[derive(Debug, Clone, Default)]
pub struct SrcProperties {
    pub link: LinkProperties,
    pub apv: apv::depay::DepayProperties,
    pub vc2: vc2::depay::DepayProperties,
}

impl Properties for SrcProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        [
            LinkProperties::specs(),
            vc2::depay::DepayProperties::specs(),
        ]
        .concat()
    }

    fn set(&mut self, name: &str, value: &glib::Value) -> Option<()> {
        self.apv.set(name, value);
        self.link
            .set(name, value)
            .or_else(|| self.vc2.set(name, value))
    }

    fn get(&self, name: &str) -> Option<glib::Value> {
        self.link.get(name).or_else(|| self.vc2.get(name))
    }
}
