// SPDX-License-Identifier: MPL-2.0

//! Tests of `v3cdemux` and `v3cmux`, with V3C and V-DMC streams.

pub mod demux;
mod mux;
mod vdmc;
