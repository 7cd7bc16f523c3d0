// SPDX-License-Identifier: MPL-2.0

//! The GStreamer elements.

mod apv;
mod breaker;
mod common;
mod depay;
mod nal;
mod parse;
mod pay;
pub mod roi;
mod session;
mod v3c;
mod vc2;

use gst::glib;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    depay::register_meta();
    apv::register(plugin)?;
    vc2::register(plugin)?;
    nal::register(plugin)?;
    v3c::register(plugin)?;
    roi::register(plugin)?;
    breaker::register(plugin)?;
    session::register(plugin)
}
