// SPDX-License-Identifier: MPL-2.0

//! Elements for VC-2 High Quality.

mod caps;
#[cfg(feature = "codecs")]
mod dec;
pub mod depay;
#[cfg(feature = "codecs")]
mod enc;
mod parse;
pub mod pay;

use gst::prelude::*;

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    #[cfg(feature = "doc")]
    {
        pay::OversizedSlices::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
        depay::Output::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
    }

    register_elements(
        plugin,
        gst::Rank::PRIMARY,
        [("vc2parse", parse::Vc2Parse::static_type())],
    )?;
    #[cfg(feature = "codecs")]
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("vc2dec", dec::Vc2Dec::static_type()),
            ("vc2enc", enc::Vc2Enc::static_type()),
        ],
    )?;
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("rtpvc2hqpay", pay::RtpVc2HqPay::static_type()),
            ("rtpvc2hqdepay", depay::RtpVc2HqDepay::static_type()),
        ],
    )
}
