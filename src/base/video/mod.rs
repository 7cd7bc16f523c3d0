// SPDX-License-Identifier: MPL-2.0

//! The decoder and encoder cores, on GStreamer's video base classes.

pub mod decoder;
mod delegate;
pub mod encoder;
mod foreign;
mod raw;

pub use raw::raw_caps;
