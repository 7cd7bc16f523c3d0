// SPDX-License-Identifier: MPL-2.0

//! VC-2 High Quality encoding and decoding with `oxideav-vc2`. libavcodec is used instead when it
//! is available and handles the picture correctly.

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
use rtppro_picture::{PictureFormat, Result};

/// Returns the number of bytes before the first parse info prefix in `data`, or 0 if there is no
/// prefix.
fn leading_bytes(data: &[u8]) -> usize {
    memchr::memmem::find(data, &PREFIX).unwrap_or(0)
}

/// Returns the dimensions and sample format of a frame, or an error if the frame exceeds the size
/// limits.
fn frame_shape(format: &Format) -> Result<PictureFormat> {
    PictureFormat {
        width: format.size.0,
        height: format.size.1,
        chroma: format.chroma,
        depth: format.bit_depth,
    }
    .check()
}

/// Returns the `oxideav-vc2` encoder configuration for pictures of `shape`, using only presets that
/// exist in VC-2 version 2.
fn config(shape: PictureFormat) -> EncoderConfig {
    let chroma = match shape.chroma {
        Chroma::C420 => ColorDiffFormat::Yuv420,
        Chroma::C422 => ColorDiffFormat::Yuv422,
        _ => ColorDiffFormat::Yuv444,
    };
    EncoderConfig::new(shape.width.into(), shape.height.into(), chroma, shape.depth)
}

/// Whether libavcodec correctly decodes pictures with the given numbers of slice `columns` and
/// `rows`.
///
/// Above 8 bits, if a slice is more than two coefficients wide in a subband, libavcodec writes four
/// coefficients at a time, even past the edge of the subband and into the next one. It also writes
/// one row for a slice that has no rows in the subband.
fn suits_libav(shape: PictureFormat, depth: u32, columns: u32, rows: u32) -> bool {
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

/// Builds the parse info header of a data unit with a body of `len` bytes. `previous` is the total
/// length of the preceding data unit.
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
