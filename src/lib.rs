// SPDX-License-Identifier: MPL-2.0

//! RTP payloaders and depayloaders for professional and volumetric video: APV, VC-2 High
//! Quality, V3C atlas data, and V-DMC basemesh and displacement data.
//!
//! GStreamer loads the shared library as the plugin `rtppro`. An application that depends on
//! this crate registers it instead:
//!
//! ```
//! gst::init()?;
//! gstrtppro::plugin_register_static()?;
//! assert!(gst::ElementFactory::find("rtpapvpay").is_some());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![deny(unsafe_code)]
#![warn(missing_docs)]

// Hidden modules are public for this project's benchmarks and fuzz targets only. They are not part
// of the API, and any release may change them.
#[doc(hidden)]
pub mod bitstream;
#[doc(hidden)]
pub mod codec;
mod elements;
#[doc(hidden)]
pub mod engine;
mod net;
pub mod roi;
#[doc(hidden)]
pub mod rtp;
pub mod sdp;

pub use elements::roi::events;

/// Registers the plugin with the GStreamer of this process, which must be initialised.
pub fn plugin_register_static() -> Result<(), glib::BoolError> {
    plugin::plugin_register_static()
}

mod plugin {
    use crate::elements::register as plugin_init;

    gst::plugin_define!(
        rtppro,
        env!("CARGO_PKG_DESCRIPTION"),
        plugin_init,
        concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
        // GStreamer knows the licence by this name only.
        "MPL",
        env!("CARGO_PKG_NAME"),
        env!("CARGO_PKG_NAME"),
        "Unknown package origin",
        env!("BUILD_REL_DATE")
    );
}
