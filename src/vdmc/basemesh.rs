// SPDX-License-Identifier: MPL-2.0

//! # rtpbmeshpay, rtpbmeshdepay
//!
//! Payloader and depayloader for V-DMC basemesh data (draft-ietf-avtcore-rtp-vdmc).
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/mesh.v3c ! v3cdemux framerate=30/1 name=d \
//!     d.basemesh_0 ! rtpbmeshpay id-pres=1 ! rtpbmeshdepay wait-for-keyframe=true ! filesink location=out.nal
//! ```

use rtppro_bitstream::nal::Syntax;

use crate::base::Metadata;
use crate::base::depay::depayloader;
use crate::base::nal::{NalDepay, NalDepayType, NalPay, NalPayType, NalStreamType};
use crate::base::pay::payloader;
use crate::roi::{RegionControl, RegionObserver};

/// Selects V-DMC basemesh streams in the generic NAL unit payloader and depayloader.
#[derive(Debug, Clone, Default)]
pub struct Basemesh;

impl NalStreamType for Basemesh {
    const SYNTAX: Syntax = Syntax::Basemesh;
    const ENCODING_NAMES: &[&str] = &["BMESH"];
}

impl NalPayType for Basemesh {
    type FeedbackControl = RegionControl;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V-DMC basemesh payloader",
        description: "Sends V-DMC basemesh data as RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

impl NalDepayType for Basemesh {
    type PacketObserver = RegionObserver;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V-DMC basemesh depayloader",
        description: "Extracts V-DMC basemesh data from RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

payloader!(RtpBmeshPay, pay, "GstRtpProBmeshPay", NalPay<Basemesh>);
depayloader!(
    RtpBmeshDepay,
    depay,
    "GstRtpProBmeshDepay",
    NalDepay<Basemesh>
);
