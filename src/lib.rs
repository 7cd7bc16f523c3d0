// SPDX-License-Identifier: MPL-2.0
#![allow(dead_code, unused_imports)]
mod bitstream;
mod engine;
