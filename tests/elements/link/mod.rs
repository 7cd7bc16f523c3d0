// SPDX-License-Identifier: MPL-2.0

//! The link: `rtpprosink` and `rtpprosrc`.

mod network;
mod peers;
mod streams;
