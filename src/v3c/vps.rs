// SPDX-License-Identifier: MPL-2.0

//! # rtpv3cvpspay, rtpv3cvpsdepay
//!
//! Payload and depayload the V3C parameter sets of a bitstream as a separate RTP stream. SDP can
//! carry only the first parameter set, whereas this stream carries all of them.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/growing-atlas.v3c ! v3cdemux framerate=30/1 name=d \
//!     d.vps ! rtpv3cvpspay ! rtpv3cvpsdepay ! fakesink
//! ```

use rtppro_bitstream::v3c::UnitHeader;
use rtppro_engine::nal::Spec;
use rtppro_engine::vps::{VpsDepacketizer, VpsPacketizer};

use crate::base::Metadata;
use crate::base::NegotiationError;
use crate::base::depay::{DepayFormat, depayloader};
use crate::base::pay::{Context, PayFormat, payloader};
use crate::base::v3c_caps as caps;
use crate::sdp::model::VPS_ENCODING;
use crate::sdp::parameters::{Parameter, Parameters};
use crate::sdp::v3c::V3cParameters;

/// The RTP payload format for V3C parameter sets.
pub struct VpsFormat;

impl PayFormat for VpsFormat {
    type Packetizer = VpsPacketizer;
    type Properties = ();
    type FeedbackControl = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP V3C parameter set payloader",
        description: "Sends V3C parameter sets as an RTP stream of their own",
    };
    const MEDIA: &str = "application";
    const ENCODING_NAMES: &[&str] = &[VPS_ENCODING];

    fn sink_caps() -> gst::Caps {
        gst::Caps::new_empty_simple(caps::VPS)
    }

    fn negotiate(_: &Context<Self>) -> Result<(), NegotiationError> {
        Ok(())
    }

    fn parameters(_: &Context<Self>, (): &(), _: Option<&()>) -> Vec<Parameter> {
        V3cParameters {
            unit_header: Some(UnitHeader::VPS),
            ..V3cParameters::default()
        }
        .write(Spec::Rfc10034, false)
    }
}

impl DepayFormat for VpsFormat {
    type Depacketizer = VpsDepacketizer;
    type Properties = ();
    type PacketObserver = ();
    const METADATA: Metadata = Metadata {
        long_name: "RTP V3C parameter set depayloader",
        description: "Extracts V3C parameter sets from an RTP stream of their own",
    };
    const MEDIA: &[&str] = &["application", "video"];
    const ENCODING_NAMES: &[&str] = &[VPS_ENCODING];
    const MAX_UNIT_SIZE: u32 = 64 << 10;

    fn src_caps() -> gst::Caps {
        gst::Caps::new_empty_simple(caps::VPS)
    }

    fn negotiate((): &(), _: &Parameters, _: &mut Vec<String>) -> Result<(), NegotiationError> {
        Ok(())
    }

    fn caps(_: &Parameters, _: Option<&()>) -> Option<gst::Caps> {
        Some(Self::src_caps())
    }
}

payloader!(RtpV3cVpsPay, pay, "GstRtpProV3cVpsPay", VpsFormat);
depayloader!(RtpV3cVpsDepay, depay, "GstRtpProV3cVpsDepay", VpsFormat);
