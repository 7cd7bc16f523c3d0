// SPDX-License-Identifier: MPL-2.0

//! # apvparse
//!
//! Splits a raw APV stream, cut anywhere, into timed access units with full caps. It inserts
//! the signature that files from before March 2025 lack.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=60/1 ! fakesink
//! ```

use super::caps;
use crate::bitstream::apv::{ApvFramer, Format};
use crate::bitstream::time::Rate;
use crate::elements::base::Metadata;
use crate::elements::base::parse::{ParseFormat, parser};

pub struct Apv;

impl ParseFormat for Apv {
    type Framer = ApvFramer;
    const METADATA: Metadata = Metadata {
        long_name: "APV parser",
        description: "Splits a raw APV stream into access units",
    };
    const CODEC: &str = "APV";
    const TAKES_RATE: bool = true;

    fn sink_caps() -> gst::Caps {
        caps::unparsed()
    }

    fn src_caps() -> gst::Caps {
        caps::framed()
    }

    fn caps(format: &Option<Format>, rate: Rate) -> gst::Caps {
        caps::of_format(format.as_ref(), Some(rate))
    }
}

parser!(ApvParse, "GstRtpProApvParse", Apv);
