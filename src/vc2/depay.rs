// SPDX-License-Identifier: MPL-2.0

//! # rtpvc2hqdepay
//!
//! Puts a valid VC-2 stream together from RTP packets, also from FFmpeg's, and can conceal lost
//! slices. A buffer is one frame: a picture, or two fields.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/ffmpeg.rtp \
//!     ! application/x-rtp-stream,media=video,clock-rate=90000,encoding-name=VC2 ! rtpstreamdepay \
//!     ! rtpvc2hqdepay ! matroskamux ! filesink location=out.mkv
//! ```

use gst::prelude::*;
use rtppro_bitstream::vc2::Format;
use rtppro_engine::vc2::{OutputForm, ReceiveSettings, Vc2Depacketizer};

use super::caps;
use crate::base::NegotiationError;
use crate::base::depay::{DepayFormat, OnLoss, depayloader};
use crate::base::{Metadata, Properties, accessors};
use crate::sdp::parameters::Parameters;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProVc2Output")]
enum Output {
    #[default]
    #[enum_value(name = "Whichever is valid under the stream's version", nick = "auto")]
    Auto,
    #[enum_value(
        name = "Pictures, as version 2 where nothing needs 3",
        nick = "pictures"
    )]
    Pictures,
    #[enum_value(name = "Fragments, as version 3", nick = "fragments")]
    Fragments,
}

#[derive(Debug, Clone, Default)]
pub struct DepayProperties {
    on_loss: OnLoss,
    output: Output,
}

impl Properties for DepayProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let output = glib::ParamSpecEnum::builder::<Output>("output")
            .nick("Output")
            .blurb(
                "The data units to write; choose pictures for FFmpeg, which decodes nothing else",
            )
            .mutable_playing()
            .build();
        vec![OnLoss::spec(), output]
    }

    accessors!("on-loss" => on_loss, "output" => output);
}

pub struct Vc2;

impl DepayFormat for Vc2 {
    type Depacketizer = Vc2Depacketizer;
    type Properties = DepayProperties;
    type Observer = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP VC-2 HQ depayloader",
        description: "Extracts VC-2 High Quality video from RTP packets (RFC 8450)",
    };
    const MEDIA: &[&str] = &["video"];
    const ENCODING_NAMES: &[&str] = &["VC2"];
    const ANY_CLOCK_RATE: bool = true;
    const MAX_UNIT_SIZE: u32 = 256 << 20;

    fn src_caps() -> gst::Caps {
        caps::parsed()
    }

    fn negotiate(
        properties: &DepayProperties,
        parameters: &Parameters,
        _: &mut Vec<String>,
    ) -> Result<ReceiveSettings, NegotiationError> {
        // FFmpeg gives no profile.
        let mut reader = parameters.reader();
        reader.read("profile", "HQ", |profile| {
            profile.eq_ignore_ascii_case("HQ").then_some(())
        });
        if let Some(bad) = reader.bad.first() {
            return Err(bad.clone().into());
        }
        Ok(ReceiveSettings {
            on_loss: properties.on_loss.into(),
            form: match properties.output {
                Output::Auto => OutputForm::Auto,
                Output::Pictures => OutputForm::Pictures,
                Output::Fragments => OutputForm::Fragments,
            },
        })
    }

    fn caps(_: &Parameters, format: Option<&Format>) -> Option<gst::Caps> {
        format.map(caps::of_format)
    }
}

depayloader!(RtpVc2HqDepay, imp, "GstRtpProVc2HqDepay", Vc2);
