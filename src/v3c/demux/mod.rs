// SPDX-License-Identifier: MPL-2.0

//! # v3cdemux
//!
//! Splits a V3C or V-DMC sample stream into its components. Each output buffer holds one
//! timestamped access unit. The video pads link to GStreamer's standard H.264 and H.265 elements.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/point-cloud.v3c ! v3cdemux framerate=30/1 name=d \
//!     d.atlas_0 ! queue ! rtpv3cpay ! udpsink host=127.0.0.1 port=5004 \
//!     d.video_0 ! queue ! rtph265pay ! udpsink host=127.0.0.1 port=5006
//! ```

mod imp;
mod outputs;
pub mod reader;

glib::wrapper! {
    pub struct V3cDemux(ObjectSubclass<imp::V3cDemux>) @extends gst::Element, gst::Object;
}

impl V3cDemux {
    /// Installs a callback that inspects each batch of access units, usually a group of frames,
    /// before the demuxer pushes the batch.
    pub fn preview(
        &self,
        callback: impl Fn(&[rtppro_bitstream::v3c::TimedUnit]) + Send + Sync + 'static,
    ) {
        gst::subclass::prelude::ObjectSubclassIsExt::imp(self)
            .preview
            .get_or_init(|| Box::new(callback));
    }

    /// Returns the first access unit of a source pad. It is available before any buffer is pushed.
    pub fn first_unit(&self, pad: &gst::Pad) -> Option<Vec<u8>> {
        gst::subclass::prelude::ObjectSubclassIsExt::imp(self).first_unit(pad)
    }
}
