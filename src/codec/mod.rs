// SPDX-License-Identifier: MPL-2.0

//! Pictures and points: adapters over codec libraries, and V-PCC reconstruction.

#[cfg(feature = "codecs")]
pub mod video;
