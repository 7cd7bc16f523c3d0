// SPDX-License-Identifier: MPL-2.0

//! RTP elements for basemesh and displacement streams, the two components that V-DMC adds to V3C.

mod basemesh;
mod displacement;

use gst::prelude::*;

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("rtpbmeshpay", basemesh::RtpBmeshPay::static_type()),
            ("rtpbmeshdepay", basemesh::RtpBmeshDepay::static_type()),
            ("rtpvdmcdpay", displacement::RtpVdmcdPay::static_type()),
            ("rtpvdmcddepay", displacement::RtpVdmcdDepay::static_type()),
        ],
    )
}
