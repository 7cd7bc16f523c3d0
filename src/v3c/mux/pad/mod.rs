// SPDX-License-Identifier: MPL-2.0

//! The sink pad of `v3cmux`. It identifies its V3C component from the caps and the pad properties,
//! and passes its buffers to the muxer as data of that component.

mod imp;

glib::wrapper! {
    pub struct MuxPad(ObjectSubclass<imp::MuxPad>) @extends gst_base::AggregatorPad, gst::Pad, gst::Object;
}
