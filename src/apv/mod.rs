// SPDX-License-Identifier: MPL-2.0

//! Elements for APV (Advanced Professional Video).

mod caps;
#[cfg(feature = "codecs")]
mod dec;
pub mod depay;
#[cfg(feature = "codecs")]
mod enc;
mod parse;
pub mod pay;

use gst::prelude::*;
use rtppro_bitstream::apv::{self, AU_PREFIX_LEN, PBU_PREFIX_LEN, PbuStart};

use super::base::register_elements;

fn find_type(finder: &mut gst::TypeFind) {
    let Some(start) = finder.peek(0, (AU_PREFIX_LEN + PBU_PREFIX_LEN) as u32) else {
        return;
    };
    let probability = if apv::len_with_signature(start).is_some() {
        gst::TypeFindProbability::Maximum
    } else if apv::len_without_signature(start).is_some()
        && PbuStart::parse(&start[4..]).is_some_and(|pbu| pbu.header == apv::PRIMARY_FRAME_HEADER)
    {
        gst::TypeFindProbability::Likely
    } else {
        return;
    };
    finder.suggest(probability, &caps::unparsed());
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    #[cfg(feature = "doc")]
    {
        pay::Mode::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
        pay::Marker::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
        crate::base::depay::OnLoss::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());
    }

    gst::TypeFind::register(
        Some(plugin),
        caps::NAME,
        gst::Rank::PRIMARY,
        Some("apv"),
        Some(&caps::unparsed()),
        find_type,
    )?;
    register_elements(
        plugin,
        gst::Rank::PRIMARY,
        [("apvparse", parse::ApvParse::static_type())],
    )?;
    #[cfg(feature = "codecs")]
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("apvdec", dec::ApvDec::static_type()),
            ("apvenc", enc::ApvEnc::static_type()),
        ],
    )?;
    register_elements(
        plugin,
        gst::Rank::SECONDARY,
        [
            ("rtpapvpay", pay::RtpApvPay::static_type()),
            ("rtpapvdepay", depay::RtpApvDepay::static_type()),
        ],
    )
}
