// SPDX-License-Identifier: MPL-2.0

//! APV encoding and decoding with `filmcraft-apv`. That library only handles whole frames, so each
//! tile is passed to it as a separate frame.

mod decoder;
mod encoder;

pub use decoder::ApvDecoder;
pub use encoder::{ApvEncoder, Settings};

use std::ops::Range;

use filmcraft_apv::FrameHeader;

/// Returns the column and row ranges of a tile, in luma samples.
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
