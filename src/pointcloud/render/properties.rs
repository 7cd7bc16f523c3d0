// SPDX-License-Identifier: MPL-2.0

//! The property values of `plyrender`.

use rtppro_engine::roi::selection::UNITS_PER_METRE;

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
