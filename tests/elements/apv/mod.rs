// SPDX-License-Identifier: MPL-2.0

//! Tests of the APV parser, payloader and depayloader.

mod loss;
mod parse;
mod wire;
