// SPDX-License-Identifier: MPL-2.0

//! The packetization engine. It converts frames to RTP payloads and back, and uses no GStreamer
//! types.
//!
//! Each payload format implements one [`Packetizer`] and one [`Depacketizer`].

pub mod apv;
pub mod nal;
mod output;
mod receive;
pub mod roi;
mod send;
#[cfg(test)]
mod tests;
pub mod vc2;
pub mod vps;

pub use output::{Frame, FrameIntegrity, Output, Statistics, SubframeKind, UnitIds};
pub use receive::{Depacketizer, OnLoss, Packet, PacketTiming};
pub use send::{ConfigInterval, PacketSink, Packetizer, Payload, SendError, Timing};

/// The RTP clock rate in Hz that all payloaders of this plugin use.
pub const CLOCK_RATE: u32 = 90_000;
/// The maximum size of an RTP packet in bytes, which is the largest UDP payload over IPv4. The TCP
/// framing of RFC 4571 also has a 16-bit length field.
pub const MAX_PACKET_SIZE: usize = 65_507;
