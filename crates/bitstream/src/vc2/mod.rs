// SPDX-License-Identifier: MPL-2.0

//! Bitstream syntax of the VC-2 (SMPTE ST 2042-1) High Quality profile.

mod framer;
pub mod presets;
mod reader;
mod sequence;
mod slices;
mod transform;

pub use framer::Vc2Framer;
pub use reader::{Coded, Content, ReadError, Reader};
pub use sequence::{Format, SequenceHeader};
pub use slices::SliceLayout;
pub use transform::TransformParameters;

use super::Error;

/// The sync word at the start of every parse info header.
pub const PREFIX: [u8; 4] = *b"BBCD";
pub const PARSE_INFO_LEN: usize = 13;
/// The first major version that has fragments and asymmetric transforms.
pub const FRAGMENT_VERSION: u32 = 3;

pub mod parse_code {
    pub const SEQUENCE_HEADER: u8 = 0x00;
    pub const END_OF_SEQUENCE: u8 = 0x10;
    pub const AUXILIARY_DATA: u8 = 0x20;
    pub const PADDING: u8 = 0x30;
    pub const LOW_DELAY_PICTURE: u8 = 0xc8;
    pub const LOW_DELAY_FRAGMENT: u8 = 0xcc;
    pub const PICTURE: u8 = 0xe8;
    pub const FRAGMENT: u8 = 0xec;
}

const LOW_DELAY: Error = Error::Unsupported(
    "the stream has the VC-2 low-delay profile; only the High Quality (HQ) profile can be carried",
);
