// SPDX-License-Identifier: MPL-2.0

//! APV over RTP (draft-lim-rtp-apv), with an access unit as the draft's frame data.

mod conceal;
mod depacketizer;
mod form;
mod header;
mod packetizer;
mod salvage;

pub use depacketizer::ApvDepacketizer;
pub use header::Mode;
pub use packetizer::{ApvPacketizer, Description, Marker, Settings};
