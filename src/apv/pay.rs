// SPDX-License-Identifier: MPL-2.0

//! # rtpapvpay
//!
//! Payloads APV access units into RTP packets, in simple or low-delay mode.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 \
//!     ! rtpapvpay mode=low-delay pacing=0.8 ! udpsink host=127.0.0.1 port=5004
//! ```

use gst::prelude::*;
use rtppro_engine::apv::{self, ApvPacketizer, Description, Settings};

use super::caps;
use crate::base::NegotiationError;
use crate::base::pay::{Context, PayFormat, pacing_spec, payloader};
use crate::base::{Metadata, Properties, accessors};
use crate::sdp::parameters::Parameter;
use crate::sdp::value::Value;

/// Values of the `mode` property: the APV packetization mode.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProApvMode")]
pub(super) enum Mode {
    #[default]
    #[enum_value(name = "Fill every packet", nick = "simple")]
    Simple,
    #[enum_value(name = "Begin a packet with each tile", nick = "low-delay")]
    LowDelay,
}

/// Values of the `marker` property: which packet of an access unit has the RTP marker bit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProApvMarker")]
pub(super) enum Marker {
    #[default]
    #[enum_value(name = "On the last packet, as in draft-lim-rtp-apv", nick = "last")]
    Last,
    #[enum_value(
        name = "On the first packet, as in draft-ietf-avtcore-rtp-apv",
        nick = "first"
    )]
    First,
}

#[derive(Debug, Clone, Default)]
pub struct PayProperties {
    mode: Mode,
    header_interval: u32,
    marker: Marker,
    pacing: f64,
}

impl Properties for PayProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        vec![
            glib::ParamSpecEnum::builder::<Mode>("mode")
                .nick("Mode")
                .blurb("Packetization mode; with low-delay a lost packet costs one tile at most, and a frame may span more than 65536 packets")
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt::builder("header-interval")
                .nick("Header interval")
                .blurb("In low-delay mode, number of tiles after which the frame header is repeated to protect against its loss (0: never)")
                .maximum(1 << 16)
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<Marker>("marker")
                .nick("Marker")
                .blurb("Which packet of an access unit has the marker bit; use first for receivers that follow draft-ietf-avtcore-rtp-apv")
                .mutable_playing()
                .build(),
            pacing_spec(),
        ]
    }

    accessors!("mode" => mode, "header-interval" => header_interval, "marker" => marker, "pacing" => pacing);
}

/// The APV payload format, as implemented by `rtpapvpay`.
pub struct Apv;

impl PayFormat for Apv {
    type Packetizer = ApvPacketizer;
    type Properties = PayProperties;
    type FeedbackControl = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP APV payloader",
        description: "Sends APV video as RTP packets (draft-lim-rtp-apv)",
    };
    const MEDIA: &str = "video";
    const ENCODING_NAMES: &[&str] = &["APV"];

    fn sink_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn negotiate(context: &Context<Self>) -> Result<Settings, NegotiationError> {
        let properties = context.properties;
        Ok(Settings {
            mode: match properties.mode {
                Mode::Simple => apv::Mode::Simple,
                Mode::LowDelay => apv::Mode::LowDelay,
            },
            marker: match properties.marker {
                Marker::Last => apv::Marker::Last,
                Marker::First => apv::Marker::First,
            },
            header_interval: properties.header_interval as usize,
        })
    }

    fn parameters(
        _: &Context<Self>,
        _: &Settings,
        description: Option<&Description>,
    ) -> Vec<Parameter> {
        description.map_or_else(Vec::new, |stream| {
            vec![
                Parameter::fmtp("profile-id", Value::Level(stream.profile.into())),
                Parameter::fmtp("level-id", Value::Level(stream.level.into())),
                Parameter::fmtp("band-id", Value::Level(stream.band.into())),
            ]
        })
    }

    fn pacing(properties: &PayProperties) -> f64 {
        properties.pacing
    }
}

payloader!(RtpApvPay, imp, "GstRtpProApvPay", Apv);
