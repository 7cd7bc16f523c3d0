// SPDX-License-Identifier: MPL-2.0

//! Helpers for pads and pad templates, and conversions between caps values and bitstream values.

use gst::prelude::*;
use gst_video::{
    VideoColorMatrix, VideoColorPrimaries, VideoColorRange, VideoColorimetry, VideoTransferFunction,
};
use rtppro_bitstream::Colour;
use rtppro_bitstream::time::Rate;

/// Creates a sink pad template if `name` starts with "sink", and a source pad template otherwise.
pub fn pad_template(name: &str, presence: gst::PadPresence, caps: &gst::Caps) -> gst::PadTemplate {
    let direction = if name.starts_with("sink") {
        gst::PadDirection::Sink
    } else {
        gst::PadDirection::Src
    };
    gst::PadTemplate::new(name, direction, presence, caps)
        .expect("the template's name suits its presence")
}

pub fn always_pads(sink: &gst::Caps, src: &gst::Caps) -> Vec<gst::PadTemplate> {
    [("sink", sink), ("src", src)]
        .map(|(name, caps)| pad_template(name, gst::PadPresence::Always, caps))
        .into()
}

/// Adds a ghost pad without a target to `bin`, created from the bin's pad template `name`.
pub fn ghost_pad(bin: &impl IsA<gst::Element>, name: &str) {
    let template = bin.pad_template(name).expect("the bin has this template");
    bin.add_pad(&gst::GhostPad::from_template(&template))
        .expect("the pad is the first of its name");
}

/// Creates the highest-ranked RTP header extension that implements `uri`. This replaces
/// `RTPHeaderExtension::create_from_uri`, which in GStreamer 1.22 returns a floating reference that
/// the Rust bindings treat as a full reference.
pub fn header_extension(uri: &str) -> Option<gst_rtp::RTPHeaderExtension> {
    let features = gst::Registry::get().features(gst::ElementFactory::static_type());
    let factories = features
        .iter()
        .filter_map(|feature| feature.downcast_ref::<gst::ElementFactory>());
    let factory = factories
        .filter(|factory| factory.metadata("RTP-Header-Extension-URI") == Some(uri))
        .max_by_key(|factory| factory.rank())?;
    factory.create().build().ok().and_downcast()
}

/// Converts a frame rate or aspect ratio to a caps fraction. `None` (unknown) becomes 0/1.
pub fn fraction(rate: Option<Rate>) -> gst::Fraction {
    rate.map_or((0, 1), Rate::terms).into()
}

pub fn rate_of(fraction: gst::Fraction) -> Option<Rate> {
    Rate::new(
        fraction.numer().try_into().ok()?,
        fraction.denom().try_into().ok()?,
    )
}

pub fn colorimetry(colour: Colour) -> String {
    let range = if colour.full_range {
        VideoColorRange::Range0_255
    } else {
        VideoColorRange::Range16_235
    };
    let matrix = VideoColorMatrix::from_iso(colour.matrix.into());
    let transfer = VideoTransferFunction::from_iso(colour.transfer.into());
    let primaries = VideoColorPrimaries::from_iso(colour.primaries.into());
    VideoColorimetry::new(range, matrix, transfer, primaries).to_string()
}
