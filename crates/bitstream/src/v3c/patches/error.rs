// SPDX-License-Identifier: MPL-2.0

//! Why an atlas frame gives no patches.

use crate::Error;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PatchError {
    #[error(transparent)]
    Syntax(#[from] Error),
    /// Each field is valid, but they do not go together.
    #[error("{0}")]
    Inconsistent(&'static str),
    /// The name of a tool that is not read. The stream is valid, and later frames will have it too.
    #[error("{0}")]
    Unsupported(&'static str),
}

pub type Result<T> = std::result::Result<T, PatchError>;
