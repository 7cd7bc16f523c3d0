// SPDX-License-Identifier: MPL-2.0

//! # rtpvdmcdpay, rtpvdmcddepay
//!
//! Payloader and depayloader for V-DMC displacement data (draft-ietf-avtcore-rtp-vdmc).
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/mesh.v3c ! v3cdemux framerate=30/1 name=d \
//!     d.displacement_0 ! rtpvdmcdpay id-pres=1 ! rtpvdmcddepay wait-for-keyframe=true ! filesink location=out.nal
//! ```

use rtppro_bitstream::nal::Syntax;

use crate::base::Metadata;
use crate::base::depay::depayloader;
use crate::base::nal::{NalDepay, NalDepayType, NalPay, NalPayType, NalStreamType};
use crate::base::pay::payloader;
use crate::roi::{RegionControl, RegionObserver};

/// Selects V-DMC displacement streams in the generic NAL unit payloader and depayloader.
#[derive(Debug, Clone, Default)]
pub struct Displacement;

impl NalStreamType for Displacement {
    const SYNTAX: Syntax = Syntax::Displacement;
    // The V-DMC payload draft uses all three spellings of the encoding name.
    const ENCODING_NAMES: &[&str] = &["VDMCD", "VMDCD", "DISP"];
}

impl NalPayType for Displacement {
    type FeedbackControl = RegionControl;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V-DMC displacement payloader",
        description: "Sends V-DMC displacement data as RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

impl NalDepayType for Displacement {
    type PacketObserver = RegionObserver;

    const METADATA: Metadata = Metadata {
        long_name: "RTP V-DMC displacement depayloader",
        description: "Extracts V-DMC displacement data from RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

payloader!(RtpVdmcdPay, pay, "GstRtpProVdmcdPay", NalPay<Displacement>);
depayloader!(
    RtpVdmcdDepay,
    depay,
    "GstRtpProVdmcdDepay",
    NalDepay<Displacement>
);
