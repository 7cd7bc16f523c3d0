// SPDX-License-Identifier: MPL-2.0

//! Reads and writes point clouds in the Polygon File Format (PLY).

mod header;
mod reader;
mod vertex;
mod writer;

pub use reader::read;
pub use vertex::{GREY, Vertex, colour, position};
pub use writer::{BufferPool, PlyFile, Writer};

/// Maximum number of points in one point cloud. A PLY file written with this many points is 240
/// MiB.
pub const MAX_POINTS: usize = 1 << 24;

/// The reason why a PLY file could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the file does not begin with the line \"ply\"")]
    NotPly,
    #[error("the header has no {0}")]
    Missing(&'static str),
    #[error("the header contains a bad line: {0:?}")]
    BadLine(String),
    #[error("the file has {0} points, which exceeds the limit of {MAX_POINTS}")]
    TooManyPoints(usize),
    #[error("the file is truncated; each buffer must hold a whole file")]
    Truncated,
    #[error("a vertex has a value that is not a number")]
    NotANumber,
    #[error("list properties in or before the vertex element are not supported")]
    List,
}
