// SPDX-License-Identifier: MPL-2.0

//! # vc2parse
//!
//! Splits a raw VC-2 High Quality stream, cut anywhere, into timed frames or fields with full
//! caps. Unlike `diracparse` it knows fields, fragments and pictures without a stated length.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.vc2 ! vc2parse ! matroskamux ! filesink location=out.mkv
//! ```

use rtppro_bitstream::time::Rate;
use rtppro_bitstream::vc2::{Format, Vc2Framer};

use super::caps;
use crate::base::Metadata;
use crate::base::parse::{ParseFormat, parser};

pub struct Vc2;

impl ParseFormat for Vc2 {
    type Framer = Vc2Framer;
    const METADATA: Metadata = Metadata {
        long_name: "VC-2 parser",
        description: "Splits a raw VC-2 High Quality stream into pictures",
    };
    const CODEC: &str = "VC-2";
    const TAKES_RATE: bool = false;

    fn sink_caps() -> gst::Caps {
        caps::any()
    }

    fn src_caps() -> gst::Caps {
        caps::parsed()
    }

    fn caps(format: &Format, _rate: Rate) -> gst::Caps {
        caps::of_format(format)
    }
}

parser!(Vc2Parse, "GstRtpProVc2Parse", Vc2);
