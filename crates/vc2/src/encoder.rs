// SPDX-License-Identifier: MPL-2.0

//! The VC-2 encoder: encodes frames as the pictures of one sequence, with slices small enough to
//! fit in one RTP packet each.

use oxideav_vc2::{EncoderConfig, PictureInput, RateControl, SequenceEncoder};
use rayon::prelude::*;
use rtppro_bitstream::Colour;
use rtppro_bitstream::Error::{Missing, Unsupported};
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::vc2::{
    Content, Format, PARSE_INFO_LEN, ReadError, Reader, SequenceHeader, SliceLayout,
    TransformParameters, parse_code, presets,
};
use rtppro_picture::{Error, PictureFormat, Plane, Result, guarded};

use super::{config, parse_info, suits_libav};

/// The wavelet index of the LeGall (5,3) filter.
const WAVELET: u64 = 1;
const DEPTH: u32 = 3;
/// The number of slice rows above and below a strip that the wavelet filter reads from.
const MARGIN: usize = 2;
/// An upper bound on the bytes needed for a picture's headers and an end of sequence.
const OVERHEAD: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Settings {
    pub shape: PictureFormat,
    pub rate: Rate,
    pub pixel_aspect_ratio: Rate,
    pub colour: Colour,
    /// For interlaced frames, whether the top field is first.
    pub top_field_first: Option<bool>,
    /// The maximum size of a coded frame in bytes.
    pub max_len: usize,
    /// The maximum size of a slice in bytes.
    pub max_slice_len: usize,
}

pub struct Vc2Encoder {
    settings: Settings,
    header: SequenceHeader,
    /// The number of slices per row.
    columns: u32,
    slice_height: u32,
    slice_len: usize,
    scaler: u32,
    number: u32,
    /// The length of the last data unit, or 0 if no sequence is open.
    previous: usize,
    #[cfg(feature = "libav")]
    fast: Option<rtppro_picture::libav::Encoder>,
}

fn sequence_header(settings: &Settings) -> Result<SequenceHeader> {
    let mut config = config(settings.shape);
    // The field order can only be signalled through the base video format: format 0 is bottom field
    // first, and format 2 is top field first.
    config.base_video_format = if settings.top_field_first == Some(false) {
        0
    } else {
        2
    };
    let video = &mut config.video_parameters;
    let terms = |rate: Rate| (rate.terms().0 as u64, rate.terms().1 as u64);
    video.source_sampling = settings.top_field_first.is_some().into();
    video.top_field_first = config.base_video_format == 2;
    // FFmpeg only knows the first ten frame rate presets. For later presets, double the numerator
    // and the denominator, so that the rate matches no preset and is coded explicitly.
    let (frames, seconds) = terms(settings.rate);
    let is_later_preset = oxideav_vc2::params::frame_rate_preset_index(frames, seconds) > Some(10);
    (video.frame_rate_numer, video.frame_rate_denom) = if is_later_preset {
        (2 * frames, 2 * seconds)
    } else {
        (frames, seconds)
    };
    (
        video.pixel_aspect_ratio_numer,
        video.pixel_aspect_ratio_denom,
    ) = terms(settings.pixel_aspect_ratio);
    let Colour {
        primaries,
        transfer,
        matrix,
        full_range,
    } = settings.colour;
    let depth = settings.shape.depth;
    [
        video.luma_offset,
        video.luma_excursion,
        video.color_diff_offset,
        video.color_diff_excursion,
    ] = if full_range {
        [0, (1 << depth) - 1, 1 << (depth - 1), (1 << depth) - 1]
    } else {
        [16, 219, 128, 224].map(|value| value << (depth - 8))
    };
    // Colour values without a VC-2 index are signalled as HDTV (index 0). The H.273 matrix codes 5
    // and 6 both mean the SDTV matrix.
    let index =
        |table: &[u8], code: u8| table.iter().position(|&known| known == code).unwrap_or(0) as u64;
    video.color_primaries_index = index(&presets::H273_PRIMARIES, primaries);
    video.color_matrix_index = index(
        &presets::H273_MATRICES,
        if matrix == 5 { 6 } else { matrix },
    );
    video.transfer_function_index = index(&presets::H273_TRANSFERS, transfer);
    let unit = guarded(|| SequenceEncoder::new(config))?.sequence_header_unit();
    Ok(SequenceHeader::parse(&unit[PARSE_INFO_LEN..])?)
}

/// Extracts the transform parameters and the slice data of the first picture in a codec library's
/// output.
fn picture_in(mut stream: &[u8]) -> Result<(TransformParameters, &[u8])> {
    let mut reader = Reader::default();
    loop {
        let unit = reader.read(stream, true).map_err(ReadError::at_end)?;
        if let Content::Coded(coded) = unit.content {
            let range = coded.parameters.ok_or(Missing("VC-2 picture"))?;
            return Ok((
                TransformParameters::parse(&stream[range], coded.format.major_version)?.0,
                &stream[coded.slices_at..unit.len],
            ));
        }
        stream = &stream[unit.len..];
    }
}

fn each_slice(layout: SliceLayout, mut slices: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..layout.count()).map_while(move |_| slices.split_off(..layout.slice_len(slices)?))
}

impl Vc2Encoder {
    pub fn new(settings: Settings) -> Result<Self> {
        let shape = settings.shape.check()?;
        let room = settings.max_len.saturating_sub(OVERHEAD);
        let (across, down) = shape.subsampling(1);
        if !shape.width.is_multiple_of(across as u32) || !shape.height.is_multiple_of(down as u32) {
            return Err(Unsupported(
                "VC-2 needs a picture size that is a multiple of its subsampling",
            )
            .into());
        }
        let height = (down as u32) << DEPTH;
        let count =
            |width: u32| (shape.width.div_ceil(width) * shape.height.div_ceil(height)) as usize;
        // Choose the slice width: small slices fill packets better, but large slices use their byte
        // budget more efficiently.
        let width = [128, 64]
            .into_iter()
            .find(|&width| room / count(width) <= 256 && width <= shape.width)
            .unwrap_or(32);
        let usual = shape.width.div_ceil(width);
        let others = (usual..=4 * usual).chain((1..usual).rev());
        let columns = others
            .filter(|&columns| columns <= shape.width.div_ceil(1 << DEPTH))
            .find(|&columns| suits_libav(shape, DEPTH, columns, shape.height.div_ceil(height)))
            .unwrap_or(usual);
        let slices = (columns * shape.height.div_ceil(height)) as usize;
        let slice_len = (room / slices).min(settings.max_slice_len);
        let scaler = slice_len.div_ceil(254).max(1);
        if slice_len < 16 {
            return Err(Error::TooFewBytes(settings.max_len, OVERHEAD + 16 * slices));
        }
        #[cfg(feature = "libav")]
        let fast = {
            // The percentage by which a slice may undershoot its byte budget. A smaller tolerance
            // makes libavcodec's rate control much slower.
            const TOLERANCE: u32 = 25;
            let options = [
                ("wavelet_type", WAVELET as u32),
                ("wavelet_depth", DEPTH),
                ("slice_width", width),
                ("slice_height", height),
                ("tolerance", TOLERANCE),
            ];
            let options = [
                &options.map(|(name, value)| (name, value.to_string()))[..],
                &[("strict", "-1".into())],
            ]
            .concat();
            let len = (settings.max_slice_len * count(width)).min(room - room / 64);
            let suits = shape.width.min(shape.height) >= 64
                && suits_libav(
                    shape,
                    DEPTH,
                    shape.width.next_multiple_of(1 << DEPTH) / width,
                    shape.height.div_ceil(height),
                );
            suits
                .then(|| rtppro_picture::libav::Encoder::new("vc2", shape, len, &options))
                .flatten()
        };
        Ok(Self {
            header: sequence_header(&settings)?,
            settings,
            columns,
            slice_height: height,
            slice_len,
            scaler: scaler as u32,
            number: 0,
            previous: 0,
            #[cfg(feature = "libav")]
            fast,
        })
    }

    pub fn format(&self) -> Format {
        self.header.format
    }

    /// Continues the sequence of the `earlier` encoder if the sequence headers match. Otherwise
    /// returns the end of sequence data unit for the earlier sequence.
    pub fn succeed(&mut self, mut earlier: Self) -> Vec<u8> {
        if earlier.header != self.header {
            return earlier.end_sequence();
        }
        self.number = earlier.number;
        self.previous = earlier.previous;
        Vec::new()
    }

    pub fn end_sequence(&mut self) -> Vec<u8> {
        self.number = 0;
        match std::mem::take(&mut self.previous) {
            0 => Vec::new(),
            previous => parse_info(parse_code::END_OF_SEQUENCE, 0, previous),
        }
    }

    /// Encodes a picture with `oxideav-vc2`, which is single-threaded. Each thread therefore
    /// encodes a strip of slice rows as a separate picture, with a margin for the wavelet filter.
    fn code_in_strips(&self, planes: &[Plane], out: &mut Vec<u8>) -> Result<TransformParameters> {
        let shape = self.settings.shape;
        let height = self.slice_height as usize;
        let (columns, rows) = (
            self.columns as usize,
            (shape.height as usize).div_ceil(height),
        );
        let is_even = (shape.height as usize).is_multiple_of(height);
        let step = if is_even {
            rows.div_ceil(rayon::current_num_threads()).max(4 * MARGIN)
        } else {
            rows
        };
        let Self {
            slice_len, scaler, ..
        } = *self;
        let strip = |first: usize| {
            let own = first..(first + step).min(rows);
            let wide = first.saturating_sub(MARGIN)..(first + step + MARGIN).min(rows);
            let lines = wide.start * height..(wide.end * height).min(shape.height as usize);
            let [y, c1, c2] = [0, 1, 2].map(|plane| {
                planes[plane].cut(shape, plane, 0..shape.width as usize, lines.clone())
            });
            // Leave room for the component padding and the slice prefix byte that are added
            // afterwards.
            let len = (slice_len - 6 * scaler as usize - 1) * columns * wide.len();
            let config = config(PictureFormat {
                height: lines.len() as u32,
                ..shape
            })
            .wavelet(WAVELET, DEPTH.into())
            .slices(columns as u64, wide.len() as u64);
            let config = EncoderConfig {
                slice_size_scaler: scaler.into(),
                rate: RateControl::PictureBytes(len as u64),
                ..config
            };
            let stream = guarded(|| {
                SequenceEncoder::new(config)?.encode_picture(&PictureInput {
                    y: &y,
                    c1: &c1,
                    c2: &c2,
                })
            })?;
            let (mut parameters, slices) = picture_in(&stream)?;
            let mut kept = Vec::new();
            let layout = parameters.layout;
            parameters.layout.prefix_bytes = 1;
            for slice in each_slice(layout, slices)
                .skip((own.start - wide.start) * columns)
                .take(own.len() * columns)
            {
                parameters
                    .layout
                    .write_filled_slice(slice, layout, &mut kept);
            }
            Ok((parameters, kept))
        };
        let mut strips = (0..rows)
            .into_par_iter()
            .step_by(step)
            .map(strip)
            .collect::<Result<Vec<_>>>()?;
        for (_, slices) in &strips {
            out.extend_from_slice(slices);
        }
        let mut parameters = strips.swap_remove(0).0;
        parameters.layout.rows = rows as u32;
        Ok(parameters)
    }

    #[cfg(feature = "libav")]
    fn code_fast(&mut self, planes: &[Plane], out: &mut Vec<u8>) -> Option<TransformParameters> {
        let packet = self.fast.as_mut()?.encode(planes)?;
        let (parameters, slices) = picture_in(packet.data()?).ok()?;
        let layout = parameters.layout;
        let Settings {
            shape,
            max_len,
            max_slice_len,
            ..
        } = self.settings;
        let config = config(shape).wavelet(WAVELET, DEPTH.into());
        let header = *SequenceEncoder::new(config).ok()?.sequence_header();
        let mut coded = Vec::new();
        parameters.write(header.parse_parameters.major_version as u32, &mut coded);
        let theirs = oxideav_vc2::transform::transform_parameters(
            &mut oxideav_vc2::bitio::BitReader::new(&coded),
            &header,
            oxideav_vc2::PictureKind::HighQuality,
        )
        .ok()?;
        let slices: Vec<_> = each_slice(layout, slices).zip(0..).collect();
        let large = slices
            .iter()
            .filter(|(slice, _)| slice.len() > max_slice_len)
            .collect::<Vec<_>>();
        let shrunk = large.into_par_iter().map(|&(slice, index)| {
            super::requantise::shrink(slice, index, layout, &theirs, shape, max_slice_len)
        });
        let mut shrunk = shrunk.collect::<Option<Vec<_>>>()?.into_iter();
        for (slice, _) in slices {
            if slice.len() > max_slice_len {
                out.extend(shrunk.next()?)
            } else {
                out.extend_from_slice(slice)
            }
        }
        (out.len() + OVERHEAD <= max_len).then_some(parameters)
    }

    #[cfg(not(feature = "libav"))]
    fn code_fast(&mut self, _: &[Plane], _: &mut Vec<u8>) -> Option<TransformParameters> {
        None
    }

    /// Encodes a frame and appends it to `out`. Every frame repeats the sequence header, so that a
    /// decoder can start at any frame.
    pub fn encode(&mut self, planes: &[Plane], out: &mut Vec<u8>) -> Result<()> {
        let mut slices = Vec::with_capacity(
            self.settings
                .max_len
                .min(self.settings.shape.bits() as usize / 4),
        );
        let parameters = match self.code_fast(planes, &mut slices) {
            Some(parameters) => parameters,
            None => {
                slices.clear();
                self.code_in_strips(planes, &mut slices)?
            }
        };
        let header = &self.header.bytes;
        let mut start = self.number.to_be_bytes().to_vec();
        parameters.write(self.header.format.major_version, &mut start);
        let len = start.len() + slices.len();
        let infos = [
            parse_info(parse_code::SEQUENCE_HEADER, header.len(), self.previous),
            parse_info(parse_code::PICTURE, len, PARSE_INFO_LEN + header.len()),
        ];
        for part in &[&infos[0], header, &infos[1], &start, &slices] {
            out.extend_from_slice(part);
        }
        self.number = self.number.wrapping_add(1);
        self.previous = PARSE_INFO_LEN + len;
        Ok(())
    }
}
