// SPDX-License-Identifier: MPL-2.0

//! Elements that demux and mux V3C and V-DMC sample streams, and the payloaders and depayloaders
//! for atlas data and V3C parameter sets.

mod atlas;
pub mod demux;
mod mux;
mod vps;

pub use demux::V3cDemux;
pub use mux::{MuxPad, OnLoss};

use gst::prelude::*;
use rtppro_bitstream::v3c;

use super::base::{register_elements, v3c_caps as caps};

fn find_type(finder: &mut gst::TypeFind) {
    // 24 bytes cover the sample stream header, a size field, a V3C unit header and the start of a
    // V3C parameter set.
    if finder.peek(0, 24).is_some_and(v3c::is_sample_stream) {
        finder.suggest(
            gst::TypeFindProbability::NearlyCertain,
            &caps::sample_stream(),
        );
    }
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    #[cfg(feature = "doc")]
    {
        MuxPad::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
        OnLoss::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
        crate::base::nal::AggregateMode::static_type()
            .mark_as_plugin_api(gst::PluginAPIFlags::empty());
        crate::base::nal::SpecChoice::static_type()
            .mark_as_plugin_api(gst::PluginAPIFlags::empty());
        crate::base::nal::TxModeChoice::static_type()
            .mark_as_plugin_api(gst::PluginAPIFlags::empty());
    }

    let caps = caps::sample_stream();
    gst::TypeFind::register(
        Some(plugin),
        caps::SAMPLE_STREAM,
        gst::Rank::PRIMARY,
        Some("v3c,bin,bit,vmesh"),
        Some(&caps),
        find_type,
    )?;
    register_elements(
        plugin,
        gst::Rank::NONE,
        [("v3cmux", mux::V3cMux::static_type())],
    )?;
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("rtpv3cpay", atlas::RtpV3cPay::static_type()),
            ("rtpv3cdepay", atlas::RtpV3cDepay::static_type()),
            ("rtpv3cvpspay", vps::RtpV3cVpsPay::static_type()),
            ("rtpv3cvpsdepay", vps::RtpV3cVpsDepay::static_type()),
        ],
    )?;
    register_elements(
        plugin,
        gst::Rank::PRIMARY,
        [("v3cdemux", demux::V3cDemux::static_type())],
    )
}
