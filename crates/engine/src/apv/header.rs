// SPDX-License-Identifier: MPL-2.0

//! The APV RTP payload header.
//!
//! ```text
//! | V (2) | OM (2) | PT (2) | H | S | FC (16) |
//! ```

use rtppro_bitstream::{Error, Result};

/// The operation mode (OM) of the APV payload format, which determines the unit that is fragmented
/// into packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// The access unit is fragmented as a whole, and the fragment counter counts its packets.
    Simple = 0b01,
    /// Each tile is fragmented separately, and the fragment counter counts the packets of one tile.
    LowDelay = 0b10,
}

/// The PT field: the position of a packet within its access unit (simple mode) or tile (low-delay
/// mode).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FragmentPosition {
    Middle = 0b00,
    LastOrOnly = 0b01,
    First = 0b10,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PayloadHeader {
    pub mode: Mode,
    pub position: FragmentPosition,
    /// The H bit: the packet contains all or part of a repeated frame header.
    pub has_copy: bool,
    /// The S bit: the frame header is the same as in the previous frame.
    pub same_header: bool,
    /// The fragment counter (FC): the number of packets that follow in the same access unit or
    /// tile.
    pub remaining: u16,
}

impl PayloadHeader {
    pub const LEN: usize = 3;

    #[inline]
    pub fn pack(self) -> [u8; Self::LEN] {
        let flags = u8::from(self.has_copy) << 1 | u8::from(self.same_header);
        let [high, low] = self.remaining.to_be_bytes();
        [
            (self.mode as u8) << 4 | (self.position as u8) << 2 | flags,
            high,
            low,
        ]
    }

    /// Splits a payload into its header and its data.
    #[inline]
    pub fn parse(payload: &[u8]) -> Result<(Self, &[u8])> {
        let [first, high, low, data @ ..] = payload else {
            return Err(Error::Truncated("APV payload header"));
        };
        let invalid = |field, value: u8| Err(Error::Invalid(field, value.into()));
        let mode = match first >> 4 {
            0b01 => Mode::Simple,
            0b10 => Mode::LowDelay,
            mode @ ..4 => return invalid("APV operation mode", mode),
            _ => return invalid("APV payload header version", first >> 6),
        };
        let position = match first >> 2 & 3 {
            0b00 => FragmentPosition::Middle,
            0b01 => FragmentPosition::LastOrOnly,
            0b10 => FragmentPosition::First,
            other => return invalid("APV payload type (PT)", other),
        };
        let header = Self {
            mode,
            position,
            has_copy: mode == Mode::LowDelay && first & 2 != 0,
            same_header: first & 1 != 0,
            remaining: u16::from_be_bytes([*high, *low]),
        };
        Ok((header, data))
    }
}
