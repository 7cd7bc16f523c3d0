// SPDX-License-Identifier: MPL-2.0

//! Tests of the NAL unit payloaders and depayloaders: atlas, basemesh and displacement data.

mod caps;
mod properties;
mod receive;
mod wire;
