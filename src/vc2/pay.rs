// SPDX-License-Identifier: MPL-2.0

//! # rtpvc2hqpay
//!
//! Payloads VC-2 High Quality video into RTP packets. Each input buffer must hold complete data
//! units, as in the output of `vc2parse` and of GStreamer's demuxers.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.mkv ! matroskademux \
//!     ! rtpvc2hqpay pacing=0.8 ! udpsink host=127.0.0.1 port=5004
//! ```

use gst::prelude::*;
use rtppro_bitstream::vc2::FRAGMENT_VERSION;
use rtppro_engine::vc2::{self, Description, SendSettings, Vc2Packetizer};

use super::caps;
use crate::base::NegotiationError;
use crate::base::pay::{Context, PayFormat, pacing_spec, payloader};
use crate::base::{Metadata, Properties, accessors, config_interval};
use crate::sdp::parameters::Parameter;
use crate::sdp::value::Value;

/// Values of the `oversized-slices` property: how to handle a slice that does not fit the MTU.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProVc2OversizedSlices")]
pub(super) enum OversizedSlices {
    #[default]
    #[enum_value(
        name = "Send a packet larger than the MTU, with one warning",
        nick = "send"
    )]
    Send,
    #[enum_value(name = "Stop with an error", nick = "error")]
    Error,
}

#[derive(Debug, Clone)]
pub struct PayProperties {
    aux_data: bool,
    oversized_slices: OversizedSlices,
    config_interval: i32,
    pacing: f64,
}

impl Default for PayProperties {
    fn default() -> Self {
        Self {
            aux_data: true,
            oversized_slices: OversizedSlices::Send,
            config_interval: 1,
            pacing: 0.0,
        }
    }
}

impl Properties for PayProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        vec![
            glib::ParamSpecBoolean::builder("aux-data")
                .nick("Auxiliary data")
                .blurb("Send auxiliary data and padding; turn it off for a receiver that predates RFC 8450")
                .default_value(default.aux_data)
                .mutable_playing()
                .build(),
            glib::ParamSpecEnum::builder::<OversizedSlices>("oversized-slices")
                .nick("Oversized slices")
                .blurb("How to handle a slice that does not fit the MTU; use error on networks that drop IP fragments")
                .mutable_playing()
                .build(),
            glib::ParamSpecInt::builder("config-interval")
                .nick("Sequence header interval")
                .blurb("Seconds between sequence headers; a shorter interval lets late receivers start sooner (0: only those in the input, -1: every frame)")
                .minimum(-1)
                .maximum(3600)
                .default_value(default.config_interval)
                .mutable_playing()
                .build(),
            pacing_spec(),
        ]
    }

    accessors!("aux-data" => aux_data, "oversized-slices" => oversized_slices, "config-interval" => config_interval, "pacing" => pacing);
}

/// The VC-2 HQ payload format (RFC 8450), as implemented by `rtpvc2hqpay`.
pub struct Vc2;

impl PayFormat for Vc2 {
    type Packetizer = Vc2Packetizer;
    type Properties = PayProperties;
    type FeedbackControl = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP VC-2 HQ payloader",
        description: "Sends VC-2 High Quality video as RTP packets (RFC 8450)",
    };
    const MEDIA: &str = "video";
    const ENCODING_NAMES: &[&str] = &["VC2"];

    fn sink_caps() -> gst::Caps {
        caps::any()
    }

    fn negotiate(context: &Context<Self>) -> Result<SendSettings, NegotiationError> {
        let properties = context.properties;
        Ok(SendSettings {
            aux_data: properties.aux_data,
            oversized_slices: match properties.oversized_slices {
                OversizedSlices::Send => vc2::OversizedSlices::Send,
                OversizedSlices::Error => vc2::OversizedSlices::Refuse,
            },
            header_interval: config_interval(properties.config_interval),
        })
    }

    fn parameters(
        context: &Context<Self>,
        _: &SendSettings,
        description: Option<&Description>,
    ) -> Vec<Parameter> {
        let mut parameters = vec![Parameter::fmtp("profile", Value::Word("HQ"))];
        if let Some(stream) = description {
            // RFC 8450 allows only the value 3 for `version`, so omit it for other major versions.
            if stream.major_version == FRAGMENT_VERSION {
                parameters.push(Parameter::fmtp("version", Value::Number(FRAGMENT_VERSION)));
            }
            // Every stream conforms to the unconstrained level 0, so use it if downstream asks.
            let unconstrained = context
                .peer
                .get("level")
                .is_some_and(|(_, level)| level == "0");
            parameters.push(Parameter::fmtp(
                "level",
                Value::Number(if unconstrained { 0 } else { stream.level }),
            ));
        }
        parameters
    }

    fn pacing(properties: &PayProperties) -> f64 {
        properties.pacing
    }
}

payloader!(RtpVc2HqPay, imp, "GstRtpProVc2HqPay", Vc2);
