// SPDX-License-Identifier: MPL-2.0

//! # apvparse
//!
//! Splits a raw APV stream, cut anywhere, into timed access units with full caps. It inserts
//! the signature that files from before March 2025 lack. It also takes APV from `qtdemux` and
//! `matroskademux`.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=60/1 ! fakesink
//! ```

use rtppro_bitstream::apv::{ApvFramer, Format};
use rtppro_bitstream::time::Rate;

use super::caps;
use crate::base::Metadata;
use crate::base::parse::{ParseFormat, parser};

const IN_MATROSKA: &str = "video/x-unknown";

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
        // The stock demuxers do not know APV, and give it under the container's name for it.
        let in_mp4 = gst::Caps::new_empty_simple("video/x-gst-fourcc-apv1");
        let in_matroska = gst::Caps::builder(IN_MATROSKA)
            .field("codec-id", "V_QUICKTIME")
            .build();
        [caps::unparsed(), in_mp4, in_matroska]
            .into_iter()
            .collect()
    }

    fn lacks_size(input: &gst::StructureRef) -> bool {
        input.name() == IN_MATROSKA
    }

    fn src_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn caps(format: &Option<Format>, rate: Rate) -> gst::Caps {
        caps::of_format(format.as_ref(), Some(rate))
    }
}

parser!(ApvParse, "GstRtpProApvParse", Apv);
