// SPDX-License-Identifier: MPL-2.0

//! # v3cdemux
//!
//! Splits a V3C or V-DMC sample stream into its components, with one timed access unit in each
//! buffer. The video pads link to the stock H.264 and H.265 elements.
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
    pub struct V3cDemux(ObjectSubclass<imp::Imp>) @extends gst::Element, gst::Object;
}

impl V3cDemux {
    /// `look` sees each run of access units, which is usually a group of frames, before it is pushed.
    pub fn preview(&self, look: impl Fn(&[rtppro_bitstream::v3c::Item]) + Send + Sync + 'static) {
        gst::subclass::prelude::ObjectSubclassIsExt::imp(self)
            .preview
            .get_or_init(|| Box::new(look));
    }

    /// The first access unit of a source pad, which is known before any data flows.
    pub fn first_unit(&self, pad: &gst::Pad) -> Option<Vec<u8>> {
        gst::subclass::prelude::ObjectSubclassIsExt::imp(self).first_unit(pad)
    }
}
