// SPDX-License-Identifier: MPL-2.0

//! Region-of-interest delivery (draft-gudumasu-avtcore-rtp-volumetric-media-roi).
//!
//! A receiver asks for part of a scene with a [`Request`], which travels upstream as an event.
//! The events, and the answers that come back, are in [`crate::events`].

#[doc(hidden)]
pub mod answers;
#[doc(hidden)]
pub mod feedback;
#[doc(hidden)]
pub mod region;
pub(crate) mod relay;
pub(crate) mod request;
#[doc(hidden)]
pub mod selection;
mod viewport;

pub use region::{Bounds, Region};
pub use request::Request;
pub use viewport::{Projection, Viewport};

/// Why a text is not a request or a list of regions.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) String);
