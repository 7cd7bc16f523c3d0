// SPDX-License-Identifier: MPL-2.0

//! # rtpv3cpay, rtpv3cdepay
//!
//! Payload and depayload V3C atlas data for RTP (RFC 10034).
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! v3cdemux framerate=30/1 name=d \
//!     d.atlas_0 ! rtpv3cpay id-pres=1 ! rtpv3cdepay wait-for-keyframe=true ! filesink location=out.nal
//! ```

use rtppro_bitstream::nal::Syntax;

use crate::base::Metadata;
use crate::base::depay::depayloader;
use crate::base::nal::{NalDepay, NalDepayType, NalPay, NalPayType, NalStreamType};
use crate::base::pay::payloader;
use crate::roi::{RegionControl, RegionObserver};

/// Specializes the generic NAL unit payloader and depayloader for V3C atlas data.
#[derive(Debug, Clone, Default)]
pub struct Atlas;

impl NalStreamType for Atlas {
    const SYNTAX: Syntax = Syntax::Atlas;
    const ENCODING_NAMES: &[&str] = &["V3C"];
}

impl NalPayType for Atlas {
    type FeedbackControl = RegionControl;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V3C atlas payloader",
        description: "Sends V3C atlas data as RTP packets (RFC 10034)",
    };
}

impl NalDepayType for Atlas {
    type PacketObserver = RegionObserver;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V3C atlas depayloader",
        description: "Extracts V3C atlas data from RTP packets (RFC 10034)",
    };
}

payloader!(RtpV3cPay, pay, "GstRtpProV3cPay", NalPay<Atlas>);
depayloader!(RtpV3cDepay, depay, "GstRtpProV3cDepay", NalDepay<Atlas>);
