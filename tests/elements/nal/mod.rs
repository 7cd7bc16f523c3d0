// SPDX-License-Identifier: MPL-2.0

//! The payloaders and depayloaders for NAL units: atlas, basemesh and displacement data.

mod caps;
mod properties;
mod receive;
mod wire;
