// SPDX-License-Identifier: MPL-2.0

//! Bitstream parsing and writing for APV, VC-2, V3C and V-DMC, limited to the syntax that transport
//! needs. This crate does not depend on RTP or GStreamer.

pub mod apv;
pub mod bits;
pub mod framer;
pub mod log;
pub mod nal;
pub mod time;
pub mod v3c;
pub mod vc2;
pub mod vdmc;
pub mod video;

/// The maximum size in bytes of a frame or V3C unit that is read from a file.
pub const MAX_UNIT_SIZE: usize = 256 << 20;

/// An error that occurred while parsing a bitstream.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The data ends inside the named syntax structure.
    #[error("the {0} is truncated")]
    Truncated(&'static str),
    /// The named syntax element has the given invalid value.
    #[error("{1} is not a valid {0}")]
    Invalid(&'static str, u64),
    /// The named syntax structure is required but was not found.
    #[error("the {0} is missing")]
    Missing(&'static str),
    /// A size or count exceeds a limit of this implementation.
    #[error("{what} exceeds the limit of {limit}")]
    TooLarge { what: &'static str, limit: usize },
    /// The stream is valid but uses an unsupported feature, so resynchronising would not help.
    #[error("{0}")]
    Unsupported(&'static str),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Reads a big-endian `u16` at byte offset `at`, or returns `None` if `data` is too short.
pub fn be16(data: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Reads a big-endian `u32` at byte offset `at`, or returns `None` if `data` is too short.
pub fn be32(data: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*data.get(at..)?.first_chunk()?))
}

/// Reads a big-endian length of `width` bytes (1 to 8) from the start of `data`.
pub fn be_length(data: &[u8], width: usize) -> Option<usize> {
    let bytes = data.get(..width)?;
    let length = bytes.iter().fold(0u64, |n, &b| n << 8 | u64::from(b));
    Some(usize::try_from(length).unwrap_or(usize::MAX))
}

/// Reads a payload type or size in the coding of SEI messages, and advances `data` past it. The
/// value is the sum of all bytes up to and including the first byte that is not 255.
pub fn read_sei_value(data: &mut &[u8]) -> Option<usize> {
    let full = data.iter().position(|&byte| byte != 255)?;
    let sum = full.checked_mul(255)? + usize::from(data[full]);
    *data = &data[full + 1..];
    Some(sum)
}

/// Colour primaries, transfer function and matrix coefficients, as ITU-T H.273 code points.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Colour {
    pub primaries: u8,
    pub transfer: u8,
    pub matrix: u8,
    pub full_range: bool,
}

/// The chroma subsampling format.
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
