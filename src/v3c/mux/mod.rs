// SPDX-License-Identifier: MPL-2.0

//! # v3cmux
//!
//! Muxes component streams into a V3C sample stream. Each group of frames is written as its V3C
//! parameter set followed by one V3C unit for each component. One component may be split across
//! several sink pads.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/four-tiles.v3c ! v3cdemux framerate=30/1 name=d \
//!     v3cmux name=m sink_2::unit-header=10000000 ! filesink location=out.v3c \
//!     d.vps ! queue ! m.sink_0 d.atlas_0 ! queue ! m.sink_1 d.video_0 ! queue ! rtph265pay ! rtph265depay ! m.sink_2
//! ```

mod imp;
mod pad;

pub use pad::MuxPad;

/// How `v3cmux` handles frames that are affected by data loss (the `on-loss` property).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProV3cOnLoss")]
pub enum OnLoss {
    #[default]
    #[enum_value(name = "Write only decodable frames", nick = "drop")]
    Drop,
    #[enum_value(
        name = "Write all received data, and flag damaged output as corrupted",
        nick = "keep"
    )]
    Keep,
}

impl OnLoss {
    /// The blurb of the `on-loss` property.
    pub const BLURB: &str = "How to handle frames affected by data loss. Use keep if the decoder tolerates \
        missing data, or to examine the damage";
}

glib::wrapper! {
    pub struct V3cMux(ObjectSubclass<imp::V3cMux>) @extends gst_base::Aggregator, gst::Element, gst::Object, @implements gst::ChildProxy;
}
