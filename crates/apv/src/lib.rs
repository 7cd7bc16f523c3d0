// SPDX-License-Identifier: MPL-2.0

//! APV through `filmcraft-apv`. It knows whole frames only, so each tile is given to it as a frame.

mod decoder;
mod encoder;

pub use decoder::ApvDecoder;
pub use encoder::{ApvEncoder, Settings};

use std::ops::Range;

use filmcraft_apv::FrameHeader;

/// The columns and rows of luma samples in a tile.
fn tile_area(header: &FrameHeader, index: usize) -> (Range<usize>, Range<usize>) {
    let span = |starts: &[u32], place: usize, end: u32| {
        starts[place] as usize..starts[place + 1].min(end) as usize
    };
    let columns = header.tile_cols as usize;
    (
        span(&header.col_starts, index % columns, header.width),
        span(&header.row_starts, index / columns, header.height),
    )
}
