// SPDX-License-Identifier: MPL-2.0

//! # rtpvc2hqdepay
//!
//! Reassembles a valid VC-2 stream from RTP packets, including those sent by FFmpeg, and can
//! conceal lost slices. Each output buffer holds one frame, which is one picture or two fields.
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

/// Values of the `output` property: whether slices are output in picture or fragment data units.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProVc2Output")]
pub(super) enum Output {
    #[default]
    #[enum_value(
        name = "Pictures or fragments, whichever the stream's major version allows",
        nick = "auto"
    )]
    Auto,
    #[enum_value(
        name = "Pictures, with major version 2 unless the stream needs version 3",
        nick = "pictures"
    )]
    Pictures,
    #[enum_value(name = "Fragments, with major version 3", nick = "fragments")]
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
                "Type of VC-2 data units to output; use pictures for FFmpeg, which cannot decode fragments",
            )
            .mutable_playing()
            .build();
        vec![OnLoss::spec(), output]
    }

    accessors!("on-loss" => on_loss, "output" => output);
}

/// The VC-2 HQ payload format (RFC 8450), as implemented by `rtpvc2hqdepay`.
pub struct Vc2;

impl DepayFormat for Vc2 {
    type Depacketizer = Vc2Depacketizer;
    type Properties = DepayProperties;
    type PacketObserver = ();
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
        // A missing `profile` parameter is accepted, because FFmpeg's SDP omits it.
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
