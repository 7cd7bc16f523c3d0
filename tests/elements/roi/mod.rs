// SPDX-License-Identifier: MPL-2.0

//! Tests of region-of-interest delivery.

mod feedback;
mod round_trip;
mod tiles;
pub mod wire;
