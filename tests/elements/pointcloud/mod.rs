// SPDX-License-Identifier: MPL-2.0

//! Tests of `vpccdec` and `plyrender`.

mod ply_render;
mod vpcc_corpus;
mod vpcc_crafted;
mod vpcc_live;
