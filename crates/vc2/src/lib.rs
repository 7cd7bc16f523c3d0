// SPDX-License-Identifier: MPL-2.0

//! VC-2 High Quality through `oxideav-vc2`, and through libavcodec where that is there and right.

mod decoder;
mod encoder;
#[cfg(feature = "libav")]
mod fast;
mod profiles;
#[cfg(feature = "libav")]
mod requantise;

pub use decoder::Vc2Decoder;
pub use encoder::{Settings, Vc2Encoder};

use oxideav_vc2::EncoderConfig;
use oxideav_vc2::params::ColorDiffFormat;
use rtppro_bitstream::Chroma;
use rtppro_bitstream::vc2::{Format, PARSE_INFO_LEN, PREFIX, parse_code};
use rtppro_picture::{Result, Shape};

/// How many bytes stand before a buffer's first data unit, if it has one.
fn leading_bytes(data: &[u8]) -> usize {
    memchr::memmem::find(data, &PREFIX).unwrap_or(0)
}

/// Of a frame within the limits.
fn frame_shape(format: &Format) -> Result<Shape> {
    Shape {
        width: format.size.0,
        height: format.size.1,
        chroma: format.chroma,
        depth: format.bit_depth,
    }
    .check()
}

/// The library's settings for pictures of `shape`, with presets that version 2 has.
fn config(shape: Shape) -> EncoderConfig {
    let chroma = match shape.chroma {
        Chroma::C420 => ColorDiffFormat::Yuv420,
        Chroma::C422 => ColorDiffFormat::Yuv422,
        _ => ColorDiffFormat::Yuv444,
    };
    EncoderConfig::new(shape.width.into(), shape.height.into(), chroma, shape.depth)
}

/// Whether libavcodec decodes pictures with so many `columns` and `rows` of slices correctly. Above
/// 8 bits, where a slice has more than two coefficients across a subband, it writes four at a time,
/// also past the subband's edge and into the next; and it writes a row even if the slice has none.
fn suits_libav(shape: Shape, depth: u32, columns: u32, rows: u32) -> bool {
    let is_right = |plane: usize, level: u32| {
        let (width, height) = shape.plane_size(plane);
        let [width, height] =
            [width, height].map(|side| side.next_multiple_of(1 << depth) >> level);
        let edge = |column: u32| width * column as usize / columns as usize;
        (0..columns)
            .map(|column| (edge(column), edge(column + 1) - edge(column)))
            .all(|(left, len)| {
                len <= 2 || (left + len.next_multiple_of(4) <= width && rows as usize <= height)
            })
    };
    shape.depth == 8 || (1..=depth).all(|level| is_right(0, level) && is_right(1, level))
}

/// The start of a data unit with `len` bytes behind it, after one of `previous` bytes in all.
fn parse_info(code: u8, len: usize, previous: usize) -> Vec<u8> {
    let next = if code == parse_code::END_OF_SEQUENCE {
        0
    } else {
        PARSE_INFO_LEN + len
    };
    [
        &PREFIX[..],
        &[code],
        &(next as u32).to_be_bytes(),
        &(previous as u32).to_be_bytes(),
    ]
    .concat()
}
