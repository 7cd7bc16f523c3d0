// SPDX-License-Identifier: MPL-2.0

//! Elements for VC-2 High Quality.

mod caps;
mod dec;
mod depay;
mod parse;
mod pay;

use gst::glib;
use gst::prelude::*;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "vc2parse",
        gst::Rank::PRIMARY,
        parse::Vc2Parse::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "vc2dec",
        gst::Rank::SECONDARY,
        dec::Vc2Dec::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "rtpvc2hqpay",
        gst::Rank::SECONDARY,
        pay::RtpVc2HqPay::static_type(),
    )?;
    gst::Element::register(
        Some(plugin),
        "rtpvc2hqdepay",
        gst::Rank::SECONDARY,
        depay::RtpVc2HqDepay::static_type(),
    )
}
