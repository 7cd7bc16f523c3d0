// SPDX-License-Identifier: MPL-2.0

//! # vc2parse
//!
//! Parses a raw VC-2 High Quality byte stream with arbitrary buffer boundaries into timestamped
//! frames or fields with complete caps. Unlike `diracparse`, it supports field coding, fragments,
//! and pictures whose header does not give their length.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.vc2 ! vc2parse ! matroskamux ! filesink location=out.mkv
//! ```

use rtppro_bitstream::time::Rate;
use rtppro_bitstream::vc2::{Format, Vc2Framer};

use super::caps;
use crate::base::Metadata;
use crate::base::parse::{ParseFormat, parser};

/// The codec-specific part of `vc2parse`.
pub struct Vc2;

impl ParseFormat for Vc2 {
    type Framer = Vc2Framer;
    const METADATA: Metadata = Metadata {
        long_name: "VC-2 parser",
        description: "Splits a raw VC-2 High Quality stream into pictures",
    };
    const CODEC: &str = "VC-2";
    const HAS_FRAMERATE_PROPERTY: bool = false;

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
