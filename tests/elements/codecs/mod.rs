// SPDX-License-Identifier: MPL-2.0

//! Tests of the APV and VC-2 encoders and decoders.

mod decoders;
mod dirac;
mod encoders;
