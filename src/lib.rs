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

#![warn(missing_docs)]

mod apv;
mod base;
pub mod events;
mod link;
#[cfg(feature = "pointcloud")]
mod pointcloud;
pub mod roi;
pub mod sdp;
mod session;
mod v3c;
mod vc2;
mod vdmc;

/// Registers the plugin with the GStreamer of this process, which must be initialised.
pub fn plugin_register_static() -> Result<(), glib::BoolError> {
    plugin::plugin_register_static()
}

mod plugin {
    fn plugin_init(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
        crate::base::depay::register_meta();
        crate::apv::register(plugin)?;
        crate::vc2::register(plugin)?;
        crate::v3c::register(plugin)?;
        crate::vdmc::register(plugin)?;
        #[cfg(feature = "pointcloud")]
        crate::pointcloud::register(plugin)?;
        crate::roi::register(plugin)?;
        crate::link::register(plugin)?;
        crate::session::register(plugin)?;
        crate::base::log::register_categories();
        Ok(())
    }

    gst::plugin_define!(
        rtppro,
        env!("CARGO_PKG_DESCRIPTION"),
        plugin_init,
        concat!(env!("CARGO_PKG_VERSION"), "-", env!("COMMIT_ID")),
        // The licence is MPL-2.0. "MPL" is GStreamer's unversioned name for it.
        "MPL",
        env!("CARGO_PKG_NAME"),
        env!("CARGO_PKG_NAME"),
        env!("RTPPRO_PACKAGE_ORIGIN"),
        env!("BUILD_REL_DATE")
    );
}
