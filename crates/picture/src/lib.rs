// SPDX-License-Identifier: MPL-2.0

//! The raw pictures, errors and decoder interface that the APV and VC-2 codecs share.

#[cfg(feature = "libav")]
pub mod libav;
mod picture;

pub use picture::{Patch, Picture, Plane, Rows, Samples, Shape, Storage};

use std::panic::{AssertUnwindSafe, catch_unwind};

use rtppro_bitstream as bitstream;

/// The largest picture: 8192 by 4320.
const MAX_AREA: u64 = 8192 * 4320;
const MAX_SIDE: u32 = 16_384;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Syntax(#[from] bitstream::Error),
    #[error(
        "the picture has {0}x{1} samples, and the limit is {MAX_AREA}, with {MAX_SIDE} on a side"
    )]
    TooLarge(u32, u32),
    #[error(
        "bitrate is too low for this picture size and frame rate: a frame may have {0} bytes, and needs at least {1}"
    )]
    TooFewBytes(usize, usize),
    #[error("{0}")]
    Library(String),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Runs a library's code. Its panic is an error like any other.
pub fn guarded<T, E: std::fmt::Display>(
    work: impl FnOnce() -> std::result::Result<T, E>,
) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(|cause| Error::Library(cause.to_string())),
        Err(_) => Err(Error::Library("the codec library has failed on it".into())),
    }
}

/// Data of a profile that the libraries do not decode.
#[derive(Debug, Clone, Copy, Default)]
pub struct UnsupportedProfileData {
    /// Up to here the units are whole, and their headers keep to the limits.
    pub len: usize,
    pub has_picture: bool,
    /// Nothing before it is needed any more.
    pub begins_sequence: bool,
}

pub trait Decoder: Default + Send + 'static {
    type Format: Clone + PartialEq + Send;

    /// Sees all data first. What it answers for is not for [`Self::decode`].
    fn foreign(&mut self, _data: &[u8]) -> Option<Result<UnsupportedProfileData>> {
        None
    }

    /// Takes a frame or its next part, and returns the picture that this completes. After an error
    /// the next frame is due.
    fn decode(&mut self, data: &[u8]) -> Result<Option<(Self::Format, Picture)>>;

    /// Passes over a frame or a part, but for its headers.
    fn skip(&mut self, data: &[u8]);

    /// Whether it has had the start of a frame, and not its end.
    fn is_in_frame(&self) -> bool;

    /// Gives that frame up.
    fn abandon(&mut self);
}
