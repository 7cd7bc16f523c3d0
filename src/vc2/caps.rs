// SPDX-License-Identifier: MPL-2.0

//! Builds `video/x-dirac` caps, the media type that GStreamer uses for VC-2.

use rtppro_bitstream::vc2::Format;

use crate::base::{colorimetry, fraction};

const NAME: &str = "video/x-dirac";

pub fn any() -> gst::Caps {
    gst::Caps::new_empty_simple(NAME)
}

/// Returns caps for a parsed stream, in which each buffer holds complete pictures.
pub fn parsed() -> gst::Caps {
    gst::Caps::builder(NAME).field("parsed", true).build()
}

pub fn of_format(format: &Format) -> gst::Caps {
    let interlaced = format.interlaced_source || format.pictures_are_fields;
    let field_order = if format.top_field_first {
        "top-field-first"
    } else {
        "bottom-field-first"
    };
    gst::Caps::builder(NAME)
        .field("parsed", true)
        .field("width", format.size.0 as i32)
        .field("height", format.size.1 as i32)
        .field("framerate", fraction(Some(format.frame_rate)))
        .field_if_some(
            "pixel-aspect-ratio",
            format.pixel_aspect_ratio.map(|ratio| fraction(Some(ratio))),
        )
        .field(
            "interlace-mode",
            if interlaced {
                "interleaved"
            } else {
                "progressive"
            },
        )
        .field_if("field-order", field_order, interlaced)
        .field("profile", "vc2-high-quality")
        .field("level", format.level.to_string())
        .field("chroma-format", format.chroma.name())
        .field("bit-depth-luma", format.bit_depth)
        .field("colorimetry", colorimetry(format.colour))
        .build()
}
