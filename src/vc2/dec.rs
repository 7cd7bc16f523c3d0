// SPDX-License-Identifier: MPL-2.0

//! # vc2dec
//!
//! Decodes VC-2 High Quality video, coded as frames or fields and stored as pictures or fragments.
//! Dirac and the other VC-2 profiles are passed to gst-libav's `avdec_dirac`, if it is installed.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.vc2 ! vc2parse ! vc2dec ! videoconvert ! fakesink
//! ```

use rtppro_bitstream::vc2::Format;
use rtppro_vc2::Vc2Decoder;

use super::caps;
use crate::base::Metadata;
use crate::base::video::decoder::{DecodeFormat, decoder};

/// The codec-specific part of `vc2dec`.
pub struct Vc2;

impl DecodeFormat for Vc2 {
    type Decoder = Vc2Decoder;

    const METADATA: Metadata = Metadata {
        long_name: "VC-2 decoder",
        description: "Decodes VC-2 High Quality video (SMPTE ST 2042-1)",
    };
    const ACCEPTS_SEPARATE_FIELDS: bool = true;
    const FALLBACK_DECODER: Option<&str> = Some("avdec_dirac");

    fn sink_caps() -> gst::Caps {
        caps::any()
    }

    fn caps(format: &Format) -> gst::Caps {
        caps::of_format(format)
    }

    fn has_fields(format: &Format) -> bool {
        format.pictures_are_fields
    }
}

decoder!(Vc2Dec, "GstRtpProVc2Dec", Vc2);
