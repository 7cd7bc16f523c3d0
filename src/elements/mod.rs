// SPDX-License-Identifier: MPL-2.0

//! The GStreamer elements.

mod apv;
mod common;
mod depay;
mod nal;
mod parse;
mod pay;
mod v3c;
mod vc2;

use gst::glib;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    depay::register_meta();
    apv::register(plugin)?;
    vc2::register(plugin)?;
    nal::register(plugin)?;
    v3c::register(plugin)
}
