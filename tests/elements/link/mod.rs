// SPDX-License-Identifier: MPL-2.0

//! Tests of the link elements, `rtpprosink` and `rtpprosrc`, which send and receive RTP over UDP.

mod network;
mod peers;
mod streams;
