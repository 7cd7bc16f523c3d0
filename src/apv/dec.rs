// SPDX-License-Identifier: MPL-2.0

//! # apvdec
//!
//! Decodes APV of all seven profiles. With `alignment=tile` it decodes tiles as they come.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=30/1 ! apvdec ! videoconvert ! fakesink
//! ```

use rtppro_apv::ApvDecoder;
use rtppro_bitstream::apv::Format;

use super::caps;
use crate::base::Metadata;
use crate::base::video::decoder::{DecodeFormat, decoder};

pub struct Apv;

impl DecodeFormat for Apv {
    type Decoder = ApvDecoder;

    const METADATA: Metadata = Metadata {
        long_name: "APV decoder",
        description: "Decodes APV video (RFC 9924)",
    };
    const TAKES_FIELDS: bool = false;

    fn sink_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn caps(format: &Format) -> gst::Caps {
        caps::of_format(Some(format), None)
    }
}

decoder!(ApvDec, "GstRtpProApvDec", Apv);
