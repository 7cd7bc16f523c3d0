// SPDX-License-Identifier: MPL-2.0

//! The decoder and encoder cores, on GStreamer's video base classes.

pub mod decoder;
pub mod encoder;
mod raw;

pub use raw::raw_caps;
