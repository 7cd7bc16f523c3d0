// SPDX-License-Identifier: MPL-2.0

//! The GStreamer elements: a folder for each format or job, and `base` for what they are built on.

mod apv;
mod base;
mod link;
#[cfg(feature = "pointcloud")]
mod pointcloud;
pub mod roi;
mod session;
mod v3c;
mod vc2;
mod vdmc;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    base::depay::register_meta();
    apv::register(plugin)?;
    vc2::register(plugin)?;
    v3c::register(plugin)?;
    vdmc::register(plugin)?;
    #[cfg(feature = "pointcloud")]
    pointcloud::register(plugin)?;
    roi::register(plugin)?;
    link::register(plugin)?;
    session::register(plugin)
}
