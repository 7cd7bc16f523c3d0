// SPDX-License-Identifier: MPL-2.0

//! Tests of the VC-2 parser, payloader and depayloader.

mod loss;
mod peers;
mod streams;
mod wire;
