// SPDX-License-Identifier: MPL-2.0

//! The fast decoding path through libavcodec, which only decodes progressive version 2 streams with
//! consecutive picture numbers and padded slice components. Each picture is rewritten into that
//! form, or left to `oxideav-vc2` if that is not possible.

use oxideav_vc2::SequenceEncoder;
use rtppro_bitstream::vc2::{PARSE_INFO_LEN, SliceLayout, TransformParameters, parse_code};
use rtppro_picture::{Patch, PictureFormat, libav};

use super::{config, parse_info, suits_libav};

const VERSION: u32 = 2;
/// Beyond the following three limits, libavcodec's arithmetic overflows or its lookup tables end.
const MAX_WAVELET: u32 = 4;
const MAX_DEPTH: u32 = 5;
const MAX_QUANTISER: u8 = 100;
/// The limit on the slice size scaler. Every slice component is padded to a multiple of the scaler,
/// so a large scaler wastes memory.
const MAX_SCALER: u32 = 64;

/// A libavcodec decoder for one picture format, and the sequence header that is passed to it with
/// each picture.
type Opened = (libav::Decoder, Vec<u8>);

#[derive(Default)]
pub struct Decoder {
    open: Option<(PictureFormat, Option<Opened>)>,
    number: u32,
    slices: Vec<u8>,
}

fn open(shape: PictureFormat) -> Option<Opened> {
    // Rebuild the parse info header, because `oxideav-vc2` writes a next parse offset that is too
    // small.
    let unit = SequenceEncoder::new(config(shape))
        .ok()?
        .sequence_header_unit();
    let body = &unit[PARSE_INFO_LEN..];
    let header = [
        &parse_info(parse_code::SEQUENCE_HEADER, body.len(), 0),
        body,
    ]
    .concat();
    Some((libav::Decoder::new("dirac")?, header))
}

impl Decoder {
    pub fn decode(
        &mut self,
        shape: PictureFormat,
        version: u32,
        parameters: &[u8],
        slices: &[u8],
    ) -> Option<Patch> {
        let (mut parameters, _) = TransformParameters::parse(parameters, version).ok()?;
        let wavelet = parameters.wavelet;
        let depth = parameters.depth;
        let from = parameters.layout;
        if wavelet > MAX_WAVELET || !(1..=MAX_DEPTH).contains(&depth) || parameters.is_asymmetric()
        {
            return None;
        }
        let (width, height) = shape.plane_size(1);
        let has_room = from.columns as usize <= (shape.width as usize).div_ceil(1 << depth)
            && from.rows as usize <= (shape.height as usize).div_ceil(1 << depth)
            && width.min(height) >> depth >= 4;
        if !(has_room
            && suits_libav(shape, depth, from.columns, from.rows)
            && [8, 10, 12].contains(&shape.depth))
        {
            return None;
        }
        self.open.take_if(|open| open.0 != shape);
        let (decoder, header) = self
            .open
            .get_or_insert_with(|| (shape, open(shape)))
            .1
            .as_mut()?;

        let mut rest = slices;
        let mut longest = 0;
        for _ in 0..from.count() {
            let slice = rest.split_off(..from.slice_len(rest)?)?;
            (slice[from.prefix_bytes as usize] <= MAX_QUANTISER).then_some(())?;
            longest = from
                .components(slice)
                .map(<[u8]>::len)
                .fold(longest, usize::max);
        }
        let mut slices = &slices[..slices.len() - rest.len()];
        let size_scaler = u32::try_from(longest / 254 + 1)
            .ok()
            .filter(|&scaler| scaler <= MAX_SCALER)?;
        parameters.layout = SliceLayout {
            prefix_bytes: 1,
            size_scaler,
            ..from
        };
        self.slices.clear();
        while let Some(slice) = from
            .slice_len(slices)
            .and_then(|len| slices.split_off(..len))
        {
            parameters
                .layout
                .write_filled_slice(slice, from, &mut self.slices);
        }
        let slices = &self.slices;
        let mut start = self.number.to_be_bytes().to_vec();
        parameters.write(VERSION, &mut start);
        let info = parse_info(
            parse_code::PICTURE,
            start.len() + slices.len(),
            header.len(),
        );
        let patch = decoder.decode(&[header, &info, &start, slices], shape);
        self.number = self.number.wrapping_add(1) & i32::MAX as u32;
        if patch.is_none() || self.number == 0 {
            self.open = None;
            self.number = 0;
        }
        patch
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rtppro_bitstream::Chroma;

    /// The fallback to `oxideav-vc2` would otherwise hide that libavcodec is never used.
    #[test]
    fn libavcodec_takes_one_usual_picture_after_another() {
        let mut decoder = Decoder::default();
        for (depth, chroma) in [
            (8, Chroma::C420),
            (8, Chroma::C420),
            (10, Chroma::C422),
            (10, Chroma::C422),
            (12, Chroma::C444),
        ] {
            let shape = PictureFormat {
                width: 128,
                height: 64,
                chroma,
                depth,
            };
            assert!(
                decoder
                    .decode(shape, 2, &[0x2c, 0x63, 0x90], &[0; 64])
                    .is_some(),
                "{depth}"
            );
        }
    }

    #[test]
    fn libavcodec_takes_the_slices_of_ffmpegs_encoder() {
        for (width, height, chroma, depth, levels) in [
            (1920, 1080, Chroma::C422, 10, 4),
            (1280, 720, Chroma::C420, 8, 4),
            (1280, 720, Chroma::C420, 8, 5),
            (1280, 720, Chroma::C420, 10, 4),
        ] {
            let shape = PictureFormat {
                width,
                height,
                chroma,
                depth,
            };
            let mut coded = Vec::new();
            // A transform depth of 5 has no default quantisation matrix, so the parameters include
            // one.
            let start: &[u8] = if levels == 5 {
                &[0xa4, 0x99, 0xff, 0xff, 0x80]
            } else {
                &[0x2c, 0x63, 0x90]
            };
            let (mut parameters, _) = TransformParameters::parse(start, 2).unwrap();
            parameters.wavelet = 0;
            parameters.depth = levels;
            parameters.layout.columns = width / 32;
            parameters.layout.rows = height.div_ceil(1 << levels);
            parameters.write(2, &mut coded);
            let slices = vec![0; 4 * parameters.layout.count() as usize];
            assert!(
                Decoder::default()
                    .decode(shape, 2, &coded, &slices)
                    .is_some(),
                "{shape:?}"
            );
        }
    }
}
