// SPDX-License-Identifier: MPL-2.0

//! Tests of behaviour that all formats or all elements share.

mod blocked;
mod faults;
pub mod life_cycle;
pub mod limits;
mod live;
mod logging;
mod parts;
pub mod payloaders;
mod peers;
mod stock;
