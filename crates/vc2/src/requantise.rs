// SPDX-License-Identifier: MPL-2.0

//! Requantises a slice to reduce its size. libavcodec's encoder gives all spare bytes to the most
//! complex slices, which then no longer fit in one packet.

use oxideav_vc2::bitio::{BitReader, BitWriter};
use oxideav_vc2::quant::{forward_quant, inverse_quant};
use oxideav_vc2::transform::{self, TransformParameters};
use rtppro_bitstream::vc2::SliceLayout;
use rtppro_picture::PictureFormat;

/// Re-encodes `slice`, which is at `index` in the picture, with a coarser quantiser. Uses the
/// finest quantiser found that fits the slice in `most` bytes.
pub fn shrink(
    slice: &[u8],
    index: u32,
    layout: SliceLayout,
    parameters: &TransformParameters,
    shape: PictureFormat,
    most: usize,
) -> Option<Vec<u8>> {
    let own = *slice.first()?;
    let depth = parameters.dwt_depth;
    let before = transform::slice_quantizers(own.into(), parameters);
    let read = |(plane, data): (usize, &[u8])| {
        let (width, height) = shape.plane_size(plane);
        let mut bits = BitReader::new(data);
        let mut coefficients = Vec::new();
        bits.set_bits_left(8 * data.len() as u64);
        for (band, (level, _)) in transform::subband_layout(0, depth).into_iter().enumerate() {
            let size = (
                transform::subband_width(width as u64, 0, depth, level),
                transform::subband_height(height as u64, 0, depth, level),
            );
            let (x, y) = (index % layout.columns, index / layout.columns);
            let (left, right, top, bottom) = transform::slice_bounds(
                size.0,
                size.1,
                parameters.slices_x,
                parameters.slices_y,
                x.into(),
                y.into(),
            );
            coefficients.extend(
                (0..(right - left) * (bottom - top))
                    .map(|_| (band, inverse_quant(bits.read_sintb(), before[band]))),
            );
        }
        coefficients
    };
    let components: Vec<_> = layout.components(slice).enumerate().map(read).collect();
    let code = |quantiser: u8| {
        let now = transform::slice_quantizers(quantiser.into(), parameters);
        let mut out = vec![quantiser];
        for coefficients in &components {
            let mut bits = BitWriter::new();
            for &(band, value) in coefficients {
                bits.put_sint(forward_quant(value, now[band]));
            }
            // FFmpeg decodes exactly only if every coefficient is coded. Pad the last byte with one
            // bits.
            let len = bits.bytes().len() + 1;
            for _ in 0..16 {
                bits.put_bit(1);
            }
            let data = bits.bytes();
            (len <= 255 * layout.size_scaler as usize)
                .then(|| layout.write_component(&data[..len], &mut out))?;
        }
        (out.len() <= most).then_some(out)
    };
    // Estimate where to start the search: four quantiser steps save two bits per coefficient.
    let count: usize = components.iter().map(Vec::len).sum();
    let least = (16 * slice.len().saturating_sub(most) / count.max(1)).clamp(1, 64) as u8;
    (own.checked_add(least)?..=100).find_map(code)
}
