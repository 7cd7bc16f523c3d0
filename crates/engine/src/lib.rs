// SPDX-License-Identifier: MPL-2.0

//! The packetization engine: frames to RTP payloads and back, with no GStreamer types.
//!
//! A payload format is one [`Packetizer`] and one [`Depacketizer`].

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

pub use output::{Condition, Frame, Output, Part, Statistics, UnitIds};
pub use receive::{Depacketizer, OnLoss, Packet, Stamp};
pub use send::{Interval, PacketSink, Packetizer, Payload, SendError, Timing};

/// The RTP clock rate that all our senders use.
pub const CLOCK_RATE: u32 = 90_000;
/// The largest RTP packet: UDP and the framing of RFC 4571 both have 16-bit lengths.
pub const MAX_PACKET_SIZE: usize = 65_507;
