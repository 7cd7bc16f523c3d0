// SPDX-License-Identifier: MPL-2.0

//! The VC-2 decoder: accumulates the slices of each picture, decodes the picture, and combines
//! fields into frames.

use std::borrow::Cow;

use oxideav_vc2::PictureKind::HighQuality;
use oxideav_vc2::bitio::BitReader;
use oxideav_vc2::{params, transform};
use rayon::prelude::*;
use rtppro_bitstream::Error::{Invalid, Missing, TooLarge, Truncated, Unsupported};
use rtppro_bitstream::MAX_UNIT_SIZE;
use rtppro_bitstream::vc2::{Coded, Content, Format, ReadError, Reader};
use rtppro_picture::Storage;
use rtppro_picture::{
    Decoder, Patch, Picture, PictureFormat, Result, UnsupportedProfileData, guarded,
};

use super::profiles::ProfileDetector;

#[derive(Default)]
pub struct Vc2Decoder {
    profiles: ProfileDetector,
    reader: Reader,
    header: Option<params::SequenceHeader>,
    /// The transform parameters and the slices received so far of a fragmented picture.
    fragments: Option<(Vec<u8>, Vec<u8>)>,
    first_field: Option<(u32, Format, Patch)>,
    #[cfg(feature = "libav")]
    fast: super::fast::Decoder,
}

fn decode_planes(
    header: &params::SequenceHeader,
    parameters: &[u8],
    slices: &[u8],
    shape: PictureFormat,
) -> oxideav_vc2::Result<Vec<Vec<u16>>> {
    let parameters =
        transform::transform_parameters(&mut BitReader::new(parameters), header, HighQuality)?;
    let (width, height) =
        transform::padded_dims(shape.width.into(), shape.height.into(), &parameters);
    if width * height > 2 * (shape.width as usize).max(256) * (shape.height as usize).max(256) {
        return Err(oxideav_vc2::Error::InvalidValue(
            "the transform is too deep for the size of the picture",
        ));
    }
    let data = transform::transform_data(
        &mut BitReader::new(slices),
        header,
        &parameters,
        HighQuality,
    )?;
    let depths = [
        header.coding_parameters.luma_depth,
        header.coding_parameters.color_diff_depth,
    ];
    let plane = |(index, coefficients): (usize, transform::ComponentCoeffs)| {
        let padded = transform::idwt(&coefficients, &parameters)?;
        let (width, height) = shape.plane_size(index);
        let half = 1i64 << (depths[index.min(1)] - 1);
        let mut samples = Vec::with_capacity(width * height);
        for row in padded.data.chunks(padded.width).take(height) {
            samples.extend(
                row[..width]
                    .iter()
                    .map(|sample| (sample.clamp(&-half, &(half - 1)) + half) as u16),
            );
        }
        Ok(samples)
    };
    [data.y, data.c1, data.c2]
        .into_par_iter()
        .enumerate()
        .map(plane)
        .collect()
}

impl Vc2Decoder {
    fn decode_picture(&mut self, coded: &Coded, parameters: &[u8], slices: &[u8]) -> Result<Patch> {
        let header = self.header.ok_or(Missing("VC-2 sequence header"))?;
        let format = coded.format;
        let frame = super::frame_shape(&format)?;
        let rows = 1 + u32::from(format.pictures_are_fields);
        let (across, down) = frame.subsampling(1);
        if !frame.width.is_multiple_of(across as u32)
            || !frame.height.is_multiple_of(rows * down as u32)
        {
            return Err(
                Unsupported("the VC-2 frame size is no multiple of its subsampling").into(),
            );
        }
        let shape = PictureFormat {
            height: frame.height / rows,
            ..frame
        };
        let chroma_depth = header.coding_parameters.color_diff_depth;
        if let Some(depth) = [shape.depth, chroma_depth]
            .into_iter()
            .find(|depth| !(1..=16).contains(depth))
        {
            return Err(Invalid("number of bits in a VC-2 sample", depth.into()).into());
        }
        if coded.layout.whole_slices(slices, coded.layout.count()).0 < coded.layout.count() {
            return Err(Truncated("VC-2 picture").into());
        }
        #[cfg(feature = "libav")]
        if chroma_depth == shape.depth
            && let Some(patch) = self
                .fast
                .decode(shape, format.major_version, parameters, slices)
        {
            return Ok(patch);
        }
        let planes = guarded(|| decode_planes(&header, parameters, slices, shape))?;
        Ok(Patch {
            shape,
            chroma_depth,
            origin: (0, 0),
            is_field: false,
            storage: Storage::Words(planes),
        })
    }

    /// Processes a picture or fragment data unit, and returns the decoded frame if the unit
    /// completes one.
    fn add(&mut self, coded: &Coded, unit: &[u8]) -> Result<Option<(Format, Picture)>> {
        let format = coded.format;
        let own = &unit[coded.slices_at..];
        let (parameters, slices): (Cow<[u8]>, Cow<[u8]>) =
            match (coded.parameters.clone(), self.fragments.take()) {
                (Some(range), _) => (
                    unit[range].into(),
                    own[..if coded.slices.is_empty() {
                        0
                    } else {
                        own.len()
                    }]
                        .into(),
                ),
                (None, Some((parameters, mut slices)))
                    if slices.len() + own.len() <= MAX_UNIT_SIZE =>
                {
                    slices.extend_from_slice(
                        &own[..coded.layout.whole_slices(own, coded.slices.len() as u32).1],
                    );
                    (parameters.into(), slices.into())
                }
                (None, Some(_)) => {
                    return Err(TooLarge {
                        what: "the size of a VC-2 picture",
                        limit: MAX_UNIT_SIZE,
                    }
                    .into());
                }
                (None, None) => return Err(Missing("start of a fragmented VC-2 picture").into()),
            };
        if !coded.ends_picture() {
            self.fragments = Some((parameters.into_owned(), slices.into_owned()));
            return Ok(None);
        }
        let first = self.first_field.take();
        let is_second = format.is_second_field(coded.picture_number);
        let first = first
            .filter(|first| is_second && (first.0 + 1, first.1) == (coded.picture_number, format));
        if is_second && first.is_none() {
            return Err(Missing("first field of a VC-2 frame").into());
        }
        let mut patch = self.decode_picture(coded, &parameters, &slices)?;
        let shape = PictureFormat {
            height: format.size.1,
            depth: patch.shape.depth.max(patch.chroma_depth),
            ..patch.shape
        };
        if format.pictures_are_fields {
            patch.is_field = true;
            patch.origin.1 = usize::from(is_second == format.top_field_first);
            if !is_second {
                self.first_field = Some((coded.picture_number, format, patch));
                return Ok(None);
            }
        }
        Ok(Some((
            format,
            Picture {
                shape,
                patches: first
                    .map(|first| first.2)
                    .into_iter()
                    .chain([patch])
                    .collect(),
            },
        )))
    }

    fn read(&mut self, data: &[u8], decodes: bool) -> Result<Option<(Format, Picture)>> {
        let (passed, mut data) = data.split_at(super::leading_bytes(data));
        let mut frame = None;
        while !data.is_empty() {
            let found = self.reader.read(data, true).map_err(ReadError::at_end)?;
            let unit;
            (unit, data) = data.split_at(found.len);
            match found.content {
                Content::SequenceHeader(range) => {
                    self.header = None;
                    self.header = Some(guarded(|| {
                        params::sequence_header(&mut BitReader::new(&unit[range]))
                    })?);
                }
                Content::Coded(_) if frame.is_some() => {
                    return Err(Unsupported(
                        "a buffer has more than one frame; put vc2parse before the decoder",
                    )
                    .into());
                }
                Content::Coded(coded) if decodes => frame = self.add(&coded, unit)?,
                _ => {}
            }
        }
        if frame.is_none() && !passed.is_empty() {
            // The bytes skipped before the first parse info prefix may have been the picture.
            return Err(Missing("VC-2 parse info prefix (BBCD)").into());
        }
        Ok(frame)
    }
}

impl Decoder for Vc2Decoder {
    type Format = Format;

    fn foreign(&mut self, data: &[u8]) -> Option<Result<UnsupportedProfileData>> {
        self.profiles.foreign(data)
    }

    fn decode(&mut self, data: &[u8]) -> Result<Option<(Format, Picture)>> {
        self.read(data, true).inspect_err(|_| self.abandon())
    }

    fn skip(&mut self, data: &[u8]) {
        // Ignore errors, because a skipped frame is not displayed.
        self.read(data, false).ok();
    }

    fn is_in_frame(&self) -> bool {
        self.fragments.is_some() || self.first_field.is_some()
    }

    fn abandon(&mut self) {
        self.reader = self.reader.between_pictures();
        self.fragments = None;
        self.first_field = None;
    }
}
