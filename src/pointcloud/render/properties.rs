// SPDX-License-Identifier: MPL-2.0

//! The properties of `plyrender`.

use gst::prelude::*;
use rtppro_engine::roi::selection::UNITS_PER_METRE;

use crate::base::roi_properties::units_spec;
use crate::base::{Properties, accessors};

#[derive(Debug, Clone)]
pub struct RenderProperties {
    pub units_per_metre: f64,
    pub point_size: f64,
}

impl Default for RenderProperties {
    fn default() -> Self {
        Self {
            units_per_metre: UNITS_PER_METRE,
            point_size: 0.0,
        }
    }
}

impl Properties for RenderProperties {
    /// `viewport` has no accessor here. The element stores it, because mouse input also changes it.
    fn specs() -> Vec<glib::ParamSpec> {
        let viewport = glib::ParamSpecString::builder("viewport")
            .nick("Viewport")
            .blurb(
                "Camera to render from, also sent upstream as a viewport request: \
                 CAMERA,X,Y,Z,QX,QY,QZ,HFOV,VFOV,NEAR,FAR where CAMERA is perspective, orthographic or erp \
                 (unset: show the whole cloud)",
            )
            .mutable_playing()
            .build();
        let point_size = glib::ParamSpecDouble::builder("point-size")
            .nick("Point size")
            .blurb(
                "Edge length of a rendered point in point cloud units. Increase it if surfaces have holes \
                 (0: automatic, which is 1 for integer coordinates and otherwise estimated)",
            )
            .minimum(0.0)
            .maximum(1e9)
            .mutable_playing()
            .build();
        vec![viewport, units_spec(), point_size]
    }

    accessors!("units-per-metre" => units_per_metre, "point-size" => point_size);
}
