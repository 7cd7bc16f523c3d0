// SPDX-License-Identifier: MPL-2.0

//! # apvdec
//!
//! Decodes all seven APV profiles. With `alignment=tile` input, tiles are decoded as they arrive.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 ! apvdec ! videoconvert ! fakesink
//! ```

use rtppro_apv::ApvDecoder;
use rtppro_bitstream::apv::Format;

use super::caps;
use crate::base::Metadata;
use crate::base::video::decoder::{DecodeFormat, decoder};

/// The codec-specific part of `apvdec`.
pub struct Apv;

impl DecodeFormat for Apv {
    type Decoder = ApvDecoder;

    const METADATA: Metadata = Metadata {
        long_name: "APV decoder",
        description: "Decodes APV video (RFC 9924)",
    };
    const ACCEPTS_SEPARATE_FIELDS: bool = false;

    fn sink_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn caps(format: &Format) -> gst::Caps {
        caps::of_format(Some(format), None)
    }
}

decoder!(ApvDec, "GstRtpProApvDec", Apv);
