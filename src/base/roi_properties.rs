// SPDX-License-Identifier: MPL-2.0

//! The region-of-interest (ROI) properties shared by payloaders, depayloaders and bins.

use gst::prelude::*;
use rtppro_engine::roi::selection::{UNITS_PER_METRE, with_default_tiles};
use rtppro_engine::roi::{ParseError, Region, Request, region};

use super::{Properties, accessors};

/// The blurb of the `regions` property.
pub const REGIONS_BLURB: &str = "3D regions that receivers may request, in the syntax of a=3d-regions, for example \
    [region_id=0,position_x=0,position_y=0,position_z=0,size_x=9,size_y=9,size_z=9,tiles=0+2]. \
    A region may also list atlas, submeshes and displacements. On rtpv3csink, auto creates one region per V-PCC tile";

/// The blurb of the `roi` property.
pub const ROI_BLURB: &str = "Region of the scene to request from the sender: all, regions=0,2, box=X,Y,Z,SX,SY,SZ or \
    viewport=CAMERA,X,Y,Z,QX,QY,QZ,HFOV,VFOV,NEAR,FAR, where CAMERA is perspective, orthographic or erp";

/// The blurb of the `units-per-metre` property.
pub const UNITS_BLURB: &str = "Region coordinate units per metre, used to match viewports (which are in metres) against regions";

/// The minimum of the `units-per-metre` property.
pub const MIN_UNITS: f64 = 1e-6;
/// The maximum of the `units-per-metre` property.
pub const MAX_UNITS: f64 = 1e9;

/// The sender-side ROI properties: the 3D regions offered to receivers, and their coordinate scale.
#[derive(Debug, Clone, PartialEq)]
pub struct RegionProperties {
    pub regions: Option<String>,
    pub units_per_metre: f64,
}

impl Default for RegionProperties {
    fn default() -> Self {
        Self {
            regions: None,
            units_per_metre: UNITS_PER_METRE,
        }
    }
}

impl RegionProperties {
    /// Parses the `regions` property. If no region lists an atlas, tiles, submeshes or
    /// displacements, each region is mapped to the tile with the region's ID.
    pub fn table(&self) -> Result<Vec<Region>, ParseError> {
        region::parse_list(self.regions.as_deref().unwrap_or_default()).map(with_default_tiles)
    }
}

fn units_spec() -> glib::ParamSpec {
    glib::ParamSpecDouble::builder("units-per-metre")
        .nick("Units per metre")
        .blurb(UNITS_BLURB)
        .minimum(MIN_UNITS)
        .maximum(MAX_UNITS)
        .default_value(UNITS_PER_METRE)
        .mutable_playing()
        .build()
}

impl Properties for RegionProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let regions = glib::ParamSpecString::builder("regions")
            .nick("Regions")
            .blurb(REGIONS_BLURB)
            .mutable_playing()
            .build();
        vec![regions, units_spec()]
    }

    accessors!("regions" => regions, "units-per-metre" => units_per_metre);
}

pub fn roi_spec() -> glib::ParamSpec {
    glib::ParamSpecString::builder("roi")
        .nick("Region of interest")
        .blurb(ROI_BLURB)
        .mutable_playing()
        .build()
}

/// Parses the value of the `roi` property. An invalid value posts a warning and returns `None`.
pub fn requested(element: &impl IsA<gst::Element>, roi: Option<&str>) -> Option<Request> {
    let warn = |cause: &ParseError| {
        gst::element_warning!(
            element.as_ref(),
            gst::LibraryError::Settings,
            ("The property roi is ignored: {cause}")
        )
    };
    roi?.parse().inspect_err(warn).ok()
}
