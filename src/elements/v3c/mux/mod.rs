// SPDX-License-Identifier: MPL-2.0

//! # v3cmux
//!
//! Writes component streams as a V3C sample stream. Each group of frames is its parameter set
//! and then one unit for each component. Several pads may carry parts of one component.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/four-tiles.v3c ! v3cdemux framerate=30/1 name=d \
//!     v3cmux name=m sink_2::unit-header=10000000 ! filesink location=out.v3c \
//!     d.vps ! queue ! m.sink_0 d.atlas_0 ! queue ! m.sink_1 d.video_0 ! queue ! rtph265pay ! rtph265depay ! m.sink_2
//! ```

mod imp;
mod pad;

glib::wrapper! {
    pub struct V3cMux(ObjectSubclass<imp::Imp>) @extends gst_base::Aggregator, gst::Element, gst::Object, @implements gst::ChildProxy;
}
