// SPDX-License-Identifier: MPL-2.0

//! The property values of `rtpv3csink`.

use crate::base::nal::SpecChoice;
use crate::base::roi_properties::RegionProperties;
use crate::base::transport::BreakerMode;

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
    pub regions: Option<String>,
    /// The region table most recently generated from the stream's tiles, used for `regions=auto`.
    pub auto_regions: String,
    pub units_per_metre: f64,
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
