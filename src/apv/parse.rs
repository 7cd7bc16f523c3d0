// SPDX-License-Identifier: MPL-2.0

//! # apvparse
//!
//! Parses a raw APV byte stream with arbitrary buffer boundaries into timestamped access units with
//! complete caps. The parser inserts the access unit signature, which files written before March
//! 2025 lack. It also accepts APV from `qtdemux` and `matroskademux`.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/hdr.apv ! apvparse framerate=60/1 ! fakesink
//! ```

use rtppro_bitstream::apv::{ApvFramer, Format};
use rtppro_bitstream::time::Rate;

use super::caps;
use crate::base::Metadata;
use crate::base::parse::{ParseFormat, parser};

/// The media type that `matroskademux` gives an APV track.
const MATROSKA_MEDIA_TYPE: &str = "video/x-unknown";

/// The codec-specific part of `apvparse`.
pub struct Apv;

impl ParseFormat for Apv {
    type Framer = ApvFramer;
    const METADATA: Metadata = Metadata {
        long_name: "APV parser",
        description: "Splits a raw APV stream into access units",
    };
    const CODEC: &str = "APV";
    const HAS_FRAMERATE_PROPERTY: bool = true;

    fn sink_caps() -> gst::Caps {
        // `qtdemux` and `matroskademux` do not recognize APV, so they output generic caps that
        // carry the container's codec identifier.
        let in_mp4 = gst::Caps::new_empty_simple("video/x-gst-fourcc-apv1");
        let in_matroska = gst::Caps::builder(MATROSKA_MEDIA_TYPE)
            .field("codec-id", "V_QUICKTIME")
            .build();
        [caps::unparsed(), in_mp4, in_matroska]
            .into_iter()
            .collect()
    }

    fn lacks_size_prefix(input: &gst::StructureRef) -> bool {
        input.name() == MATROSKA_MEDIA_TYPE
    }

    fn src_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn caps(format: &Option<Format>, rate: Rate) -> gst::Caps {
        caps::of_format(format.as_ref(), Some(rate))
    }
}

parser!(ApvParse, "GstRtpProApvParse", Apv);
