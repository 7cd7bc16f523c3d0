// SPDX-License-Identifier: MPL-2.0

//! Region-of-interest delivery (draft-gudumasu-avtcore-rtp-volumetric-media-roi).
//!
//! A receiver asks for part of a scene with a [`Request`], which travels upstream as an event.
//! The events, and the answers that come back, are in [`crate::events`].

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
