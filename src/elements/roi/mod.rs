// SPDX-License-Identifier: MPL-2.0

//! Elements and events for region-of-interest delivery.

mod depayloader;
pub mod events;
pub mod extension;
mod feedback;
mod payloader;
mod reader;
mod requester;

use gst::prelude::*;

pub use depayloader::RegionObserver;
pub use payloader::RegionControl;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "rtproifeedback",
        gst::Rank::NONE,
        feedback::RtpRoiFeedback::static_type(),
    )?;
    extension::register(plugin)
}
