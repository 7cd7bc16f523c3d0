// SPDX-License-Identifier: MPL-2.0

//! The error type for parsing the patches of an atlas frame.

use crate::Error;

/// The reason why the patches of an atlas frame could not be parsed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PatchError {
    #[error(transparent)]
    Syntax(#[from] Error),
    /// The syntax elements are individually valid, but contradict each other.
    #[error("{0}")]
    Inconsistent(&'static str),
    /// The stream is valid, but uses the named coding tool, which is not implemented. Later frames
    /// can be expected to use that tool too.
    #[error("{0}")]
    Unsupported(&'static str),
}

pub type Result<T> = std::result::Result<T, PatchError>;
