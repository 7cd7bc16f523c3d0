// SPDX-License-Identifier: MPL-2.0

//! VC-2: the parser, the payloader and the depayloader.

mod loss;
mod peers;
mod streams;
mod wire;
