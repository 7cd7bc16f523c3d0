// SPDX-License-Identifier: MPL-2.0

//! APV: the parser, the payloader and the depayloader.

mod loss;
mod parse;
mod wire;
