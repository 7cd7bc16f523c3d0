// SPDX-License-Identifier: MPL-2.0

//! The NAL unit payload formats: V3C atlas, V-DMC basemesh and V-DMC displacement.
//!
//! The three formats differ only in their NAL unit and packet type numbers, which [`PayloadLayout`]
//! provides.

mod assembler;
mod depacketizer;
mod gate;
mod packetizer;
mod packets;
mod parse;
mod reorder;
mod wire;

pub use depacketizer::{NalDepacketizer, ReceiveSettings};
pub use packetizer::{Description, NalPacketizer, NalUnitFilter, SendSettings};
pub use packets::Aggregation;
pub use wire::{IdFieldPosition, MAX_DON_DIFF, PayloadLayout, Spec};
