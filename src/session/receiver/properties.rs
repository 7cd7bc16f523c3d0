// SPDX-License-Identifier: MPL-2.0

//! The property values of `rtpv3csrc`.

use rtppro_engine::roi::selection::UNITS_PER_METRE;

use crate::base::nal::SpecChoice;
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
