// SPDX-License-Identifier: MPL-2.0

//! # rtpapvdepay
//!
//! Reassembles APV access units from RTP packets in simple or low-delay mode, and can conceal lost
//! tiles.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 ! rtpapvpay mode=low-delay \
//!     ! identity drop-probability=0.01 ! rtpapvdepay on-loss=conceal ! filesink location=out.apv
//! ```

use rtppro_bitstream::apv::Format;
use rtppro_bitstream::time::Rate;
use rtppro_engine as engine;
use rtppro_engine::apv::ApvDepacketizer;

use super::caps;
use crate::base::NegotiationError;
use crate::base::depay::{DepayFormat, OnLoss, depayloader};
use crate::base::{Metadata, Properties, accessors};
use crate::sdp::parameters::Parameters;

#[derive(Debug, Clone, Default)]
pub struct DepayProperties {
    on_loss: OnLoss,
}

impl Properties for DepayProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        vec![OnLoss::spec()]
    }

    accessors!("on-loss" => on_loss);
}

/// Converts the decimal value of the SDP attribute `a=framerate` to a fraction. NTSC rates are
/// recognized, so 29.97 becomes 30000/1001.
fn sdp_framerate(parameters: &Parameters) -> Option<Rate> {
    let rate: f64 = parameters
        .get("a-framerate")?
        .1
        .parse()
        .ok()
        .filter(|rate| (0.001..1e6).contains(rate))?;
    let near_whole = |rate: f64| (rate - rate.round()).abs() < 0.005;
    match rate {
        _ if near_whole(rate) => Rate::new(rate.round() as u32, 1),
        _ if near_whole(rate * 1.001) => Rate::new((rate * 1.001).round() as u32 * 1000, 1001),
        _ => Rate::new((rate * 1000.0).round() as u32, 1000),
    }
}

/// The APV payload format, as implemented by `rtpapvdepay`.
pub struct Apv;

impl DepayFormat for Apv {
    type Depacketizer = ApvDepacketizer;
    type Properties = DepayProperties;
    type PacketObserver = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP APV depayloader",
        description: "Extracts APV video from RTP packets (draft-lim-rtp-apv)",
    };
    const MEDIA: &[&str] = &["video"];
    const ENCODING_NAMES: &[&str] = &["APV"];
    const MAX_UNIT_SIZE: u32 = 256 << 20;

    fn src_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn negotiate(
        properties: &DepayProperties,
        _: &Parameters,
        _: &mut Vec<String>,
    ) -> Result<engine::OnLoss, NegotiationError> {
        Ok(properties.on_loss.into())
    }

    fn caps(parameters: &Parameters, format: Option<&Format>) -> Option<gst::Caps> {
        format.map(|format| caps::of_format(Some(format), sdp_framerate(parameters)))
    }
}

depayloader!(RtpApvDepay, imp, "GstRtpProApvDepay", Apv);
