// SPDX-License-Identifier: MPL-2.0

//! Point clouds in the Polygon File Format (PLY).

mod header;
mod reader;
mod vertex;
mod writer;

pub use reader::read;
pub use vertex::{GREY, Vertex, colour, position};
pub use writer::{Ply, Spare, Writer};

/// The most points in one cloud. Their PLY has 240 MiB.
pub const MAX_POINTS: usize = 1 << 24;

/// Why a PLY cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it does not begin with the line \"ply\"")]
    NotPly,
    #[error("its header has no {0}")]
    Missing(&'static str),
    #[error("its header has the bad line {0:?}")]
    BadLine(String),
    #[error("it has {0} points, which exceeds the limit of {MAX_POINTS}")]
    TooManyPoints(usize),
    #[error("it is truncated; each buffer must hold a whole file")]
    Truncated,
    #[error("one of its vertices has a value that is not a number")]
    NotANumber,
    #[error("it has a list property in or before its vertices")]
    List,
}
