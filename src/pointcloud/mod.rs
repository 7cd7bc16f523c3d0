// SPDX-License-Identifier: MPL-2.0

//! Elements that decode V-PCC to point clouds (`vpccdec`) and render point clouds as video
//! (`plyrender`).

mod caps;
mod dec;
mod render;

use gst::prelude::*;

use super::base::register_elements;

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    #[cfg(feature = "doc")]
    dec::DepthOrigin::static_type().mark_as_plugin_api(gst::PluginAPIFlags::empty());

    register_elements(
        plugin,
        gst::Rank::NONE,
        [
            ("vpccdec", dec::VpccDec::static_type()),
            ("plyrender", render::PlyRender::static_type()),
        ],
    )
}
