// SPDX-License-Identifier: MPL-2.0

//! Region-of-interest delivery (draft-gudumasu-avtcore-rtp-volumetric-media-roi). This module has
//! the region and request types, their wire formats, and the logic that selects the regions to
//! send.

pub mod answers;
pub mod feedback;
pub mod region;
pub mod relay;
pub mod request;
pub mod selection;
mod viewport;

pub use region::{Bounds, Region};
pub use request::Request;
pub use viewport::{Projection, ProjectionNames, Viewport, ViewportGeometry};

/// The error returned when a string cannot be parsed as a region request or as a list of regions.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) String);
