// SPDX-License-Identifier: MPL-2.0

//! Region-of-interest delivery (draft-gudumasu-avtcore-rtp-volumetric-media-roi).
//!
//! A receiver requests part of a 3D scene with a [`Request`], which travels upstream as an event.
//! [`crate::events`] builds the request events and parses the sender's responses.

mod depayloader;
pub(crate) mod extension;
mod feedback;
mod payloader;
mod reader;
mod requester;

use gst::prelude::*;

pub(crate) use depayloader::RegionObserver;
pub(crate) use payloader::RegionControl;
pub use rtppro_engine::roi::{Bounds, ParseError, Projection, Region, Request, Viewport};

pub(crate) fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    gst::Element::register(
        Some(plugin),
        "rtproifeedback",
        gst::Rank::NONE,
        feedback::RtpRoiFeedback::static_type(),
    )?;
    extension::register(plugin)
}
