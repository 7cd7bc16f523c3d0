// SPDX-License-Identifier: MPL-2.0

//! Elements for whole V3C and V-DMC bitstreams.

pub mod caps;
mod demux;
mod mux;
mod vps;

use gst::glib;
use gst::prelude::*;

use crate::bitstream::v3c;

fn find_type(finder: &mut gst::TypeFind) {
    // The header, a size field, a unit header and the start of a parameter set.
    if finder.peek(0, 24).is_some_and(v3c::is_sample_stream) {
        finder.suggest(
            gst::TypeFindProbability::NearlyCertain,
            &caps::sample_stream(),
        );
    }
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    let caps = caps::sample_stream();
    gst::TypeFind::register(
        Some(plugin),
        caps::SAMPLE_STREAM,
        gst::Rank::PRIMARY,
        Some("v3c,bin,bit,vmesh"),
        Some(&caps),
        find_type,
    )?;
    gst::Element::register(
        Some(plugin),
        "v3cmux",
        gst::Rank::NONE,
        mux::V3cMux::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "rtpv3cvpspay",
        gst::Rank::SECONDARY,
        vps::RtpV3cVpsPay::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "rtpv3cvpsdepay",
        gst::Rank::SECONDARY,
        vps::RtpV3cVpsDepay::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "v3cdemux",
        gst::Rank::PRIMARY,
        demux::V3cDemux::static_type(),
    )
}
