// SPDX-License-Identifier: MPL-2.0

//! The generic decoder and encoder, built on `GstVideoDecoder` and `GstVideoEncoder`.

pub mod decoder;
mod delegate;
pub mod encoder;
mod foreign;
mod raw;

pub use raw::raw_caps;
