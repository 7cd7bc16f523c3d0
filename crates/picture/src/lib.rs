// SPDX-License-Identifier: MPL-2.0

//! The raw pictures, errors and decoder interface that the APV and VC-2 codecs share.

#[cfg(feature = "libav")]
pub mod libav;
mod picture;

pub use picture::{Patch, Picture, PictureFormat, Plane, Rows, Samples, Storage};

use std::panic::{AssertUnwindSafe, catch_unwind};

use rtppro_bitstream as bitstream;

/// The maximum number of luma samples in a picture.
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

/// Calls into a codec library, and converts both its errors and its panics to [`Error::Library`].
pub fn guarded<T, E: std::fmt::Display>(
    work: impl FnOnce() -> std::result::Result<T, E>,
) -> Result<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => result.map_err(|cause| Error::Library(cause.to_string())),
        Err(_) => Err(Error::Library("the codec library has panicked".into())),
    }
}

/// Describes a buffer of coded data in a profile that the built-in codec libraries cannot decode.
#[derive(Debug, Clone, Copy, Default)]
pub struct UnsupportedProfileData {
    /// The length of the buffer's initial portion that consists of complete data units whose
    /// headers are within the size limits.
    pub len: usize,
    pub has_picture: bool,
    /// The buffer starts a new sequence, so earlier data is not needed to decode it.
    pub begins_sequence: bool,
}

pub trait Decoder: Default + Send + 'static {
    type Format: Clone + PartialEq + Send;

    /// Checks whether `data` belongs to an unsupported profile. The caller must pass every buffer
    /// to this method first. If it returns `Some`, the caller must not call [`Self::decode`].
    fn foreign(&mut self, _data: &[u8]) -> Option<Result<UnsupportedProfileData>> {
        None
    }

    /// Decodes a frame or the next subframe, and returns the picture once the frame is complete.
    /// After an error, the decoder expects the start of a new frame.
    fn decode(&mut self, data: &[u8]) -> Result<Option<(Self::Format, Picture)>>;

    /// Parses the headers of a frame or subframe without decoding the picture.
    fn skip(&mut self, data: &[u8]);

    /// Whether the decoder has received the start of a frame but not yet its end.
    fn is_in_frame(&self) -> bool;

    /// Discards the partially received frame.
    fn abandon(&mut self);
}
