// SPDX-License-Identifier: MPL-2.0

//! Codec syntax, as far as transport needs it. Nothing here knows of RTP or GStreamer.

pub mod apv;
pub mod bits;
pub mod framer;
pub mod nal;
pub mod time;
pub mod v3c;
pub mod vc2;
pub mod vdmc;
pub mod video;

/// The largest frame or V3C unit that is read from a file.
pub const MAX_UNIT_SIZE: usize = 256 << 20;

/// Why a bitstream cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the {0} is truncated")]
    Truncated(&'static str),
    #[error("{1} is not a valid {0}")]
    Invalid(&'static str, u64),
    #[error("the {0} is missing")]
    Missing(&'static str),
    #[error("{what} exceeds the limit of {limit}")]
    TooLarge { what: &'static str, limit: usize },
    /// The stream is valid but of a kind that cannot be carried, so reading on is pointless.
    #[error("{0}")]
    Unsupported(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Reads a big-endian 16-bit number at `at`.
pub fn be16(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Reads a big-endian 32-bit number at `at`.
pub fn be32(data: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Reads a big-endian length of `width` bytes (1 to 8) from the start of `data`.
pub fn be_length(data: &[u8], width: usize) -> Option<usize> {
    let bytes = data.get(..width)?;
    let length = bytes.iter().fold(0u64, |n, &b| n << 8 | u64::from(b));
    Some(usize::try_from(length).unwrap_or(usize::MAX))
}

/// Takes a number coded as a sum of bytes that goes on while they are 255.
pub fn take_sum(data: &mut &[u8]) -> Option<usize> {
    let full = data.iter().position(|&byte| byte != 255)?;
    let sum = full.checked_mul(255)? + usize::from(data[full]);
    *data = &data[full + 1..];
    Some(sum)
}

/// Colour primaries, transfer function and matrix as ITU-T H.273 numbers them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Colour {
    pub primaries: u8,
    pub transfer: u8,
    pub matrix: u8,
    pub full_range: bool,
}

/// How colour is sampled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Chroma {
    C400,
    C420,
    C422,
    C444,
    C4444,
}

impl Chroma {
    pub fn components(self) -> usize {
        match self {
            Self::C400 => 1,
            Self::C420 | Self::C422 | Self::C444 => 3,
            Self::C4444 => 4,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::C400 => "4:0:0",
            Self::C420 => "4:2:0",
            Self::C422 => "4:2:2",
            Self::C444 => "4:4:4",
            Self::C4444 => "4:4:4:4",
        }
    }
}
