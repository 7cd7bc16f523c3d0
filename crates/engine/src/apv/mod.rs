// SPDX-License-Identifier: MPL-2.0

//! APV over RTP (draft-lim-rtp-apv). This implementation sends a complete access unit where the
//! draft speaks of frame data.

mod conceal;
mod depacketizer;
mod form;
mod header;
mod packetizer;
mod parts;
mod remainder;
mod salvage;
mod wire;

pub use depacketizer::ApvDepacketizer;
pub use header::Mode;
pub use packetizer::ApvPacketizer;
pub use wire::{Description, Marker, Settings};
