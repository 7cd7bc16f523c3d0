// SPDX-License-Identifier: MPL-2.0

//! The APV encoder: encodes tiles, chooses their quantisation parameter (QP), and assembles the
//! access unit.

use std::ops::Range;

use filmcraft_apv::header::{parse_frame_header, write_frame_header, write_metadata_pbu};
use filmcraft_apv::{ChromaFormat, ColorInfo, ContentLightLevel, Encoder, EncoderConfig, Profile};
use rayon::prelude::*;
use rtppro_bitstream::apv::{
    self, AU_PREFIX_LEN, ContentLight, FILLER_BYTE, FrameHeader, MasteringDisplay, PBU_PREFIX_LEN,
};
use rtppro_bitstream::time::{Rate, SECOND};
use rtppro_bitstream::{Chroma, Colour};
use rtppro_picture::{Error, PictureFormat, Plane, Result, guarded};

use super::tile_area;

/// The maximum number of tile columns and of tile rows (RFC 9924, section 9.4.1).
const MAX_TILES_ACROSS: u32 = 20;
const MB_SIZE: u32 = 16;
/// The target frame size as a fraction of the size limit. The margin means that the next frame
/// rarely has to be encoded twice.
const AIM: f64 = 0.93;
/// The approximate QP increase that halves the size of a tile. An underestimate only slows down the
/// QP search.
const STEPS_TO_HALVE: f64 = 8.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Settings {
    pub shape: PictureFormat,
    pub rate: Rate,
    pub colour: Option<Colour>,
    pub mastering_display: Option<MasteringDisplay>,
    pub content_light: Option<ContentLight>,
    /// The maximum size of an access unit in bytes.
    pub max_len: usize,
    /// A fixed QP, which is raised only for a frame that would exceed `max_len`.
    pub qp: Option<u8>,
    pub tile_size: (u32, u32),
}

pub struct ApvEncoder {
    settings: Settings,
    config: EncoderConfig,
    layout: filmcraft_apv::FrameHeader,
    header: Vec<u8>,
    metadata: Vec<u8>,
    /// The minimum size of each tile, which is its size without any coefficients.
    least: Vec<usize>,
    /// The QP for the next frame.
    qp: u8,
    /// The tile sizes of the previous frame.
    last: Option<Vec<usize>>,
    /// Whether the QP has settled, so that the next frame is likely to be as large as the previous
    /// one.
    is_steady: bool,
}

fn profile(shape: PictureFormat) -> Option<(Profile, ChromaFormat)> {
    let chroma = match shape.chroma {
        Chroma::C400 => ChromaFormat::Monochrome,
        Chroma::C420 => return None,
        Chroma::C422 => ChromaFormat::Yuv422,
        Chroma::C444 => ChromaFormat::Yuv444,
        Chroma::C4444 => ChromaFormat::Yuv4444,
    };
    let suits = |profile: &Profile| {
        (
            profile.default_chroma(),
            u32::from(profile.default_bit_depth()),
        ) == (chroma, shape.depth)
    };
    Some((Profile::ALL.into_iter().find(suits)?, chroma))
}

fn metadata(settings: &Settings) -> Vec<u8> {
    let display = settings.mastering_display.map(|display| {
        let [red, green, blue, white_point] = display.chromaticities.map(<(u16, u16)>::from);
        filmcraft_apv::MasteringDisplay {
            primaries: [red, green, blue],
            white_point,
            max_luminance: display.max_luminance,
            min_luminance: display.min_luminance,
        }
    });
    let light = settings.content_light.map(|light| ContentLightLevel {
        max_cll: light.max,
        max_fall: light.max_frame_average,
    });
    let pbu = write_metadata_pbu(1, display.as_ref(), light.as_ref());
    pbu.map_or_else(Vec::new, |pbu| {
        [&(pbu.len() as u32).to_be_bytes(), &pbu[..]].concat()
    })
}

/// Estimates the QP change that turns a coded size of `len` bytes into `wanted` bytes.
fn steps(len: usize, wanted: f64) -> f64 {
    STEPS_TO_HALVE * (len as f64 / wanted.max(1.0)).log2()
}

impl ApvEncoder {
    pub fn new(settings: Settings) -> Result<Self> {
        let shape = settings.shape.check()?;
        let (profile, chroma) = profile(shape)
            .filter(|_| shape.chroma != Chroma::C422 || shape.width.is_multiple_of(2))
            .ok_or(rtppro_bitstream::Error::Unsupported(
                "APV has no profile for this format, or 4:2:2 has an odd width",
            ))?;
        let per_second = |count: u64| {
            (u128::from(count) * u128::from(SECOND) / u128::from(settings.rate.time_of(1))) as u64
        };
        let kilobits = u32::try_from(per_second(8 * settings.max_len as u64).div_ceil(1000))
            .unwrap_or(u32::MAX);
        let (level_idc, band_idc) = filmcraft_apv::tables::select_level_and_band(
            per_second(u64::from(shape.width) * u64::from(shape.height)),
            kilobits,
        );
        let in_mbs = |tile: u32, whole: u32| {
            tile.div_ceil(MB_SIZE)
                .max(whole.div_ceil(MB_SIZE).div_ceil(MAX_TILES_ACROSS))
        };
        let colour = settings.colour.map(
            |Colour {
                 primaries,
                 transfer,
                 matrix,
                 full_range,
             }| ColorInfo {
                primaries,
                transfer,
                matrix,
                full_range,
            },
        );
        let config = EncoderConfig {
            tile_width_in_mbs: in_mbs(settings.tile_size.0, shape.width),
            tile_height_in_mbs: in_mbs(settings.tile_size.1, shape.height),
            ..EncoderConfig::new(profile, shape.width, shape.height)
        };
        let header = write_frame_header(&filmcraft_apv::FrameHeader {
            profile_idc: profile.idc(),
            level_idc,
            band_idc,
            width: shape.width,
            height: shape.height,
            chroma,
            bit_depth: shape.depth as u8,
            capture_time_distance: 0,
            color_description_present: colour.is_some(),
            color: colour.unwrap_or_default(),
            use_q_matrix: false,
            q_matrix: [[filmcraft_apv::tables::DEFAULT_Q_MATRIX_VAL; 64]; 4],
            tile_width_in_mbs: config.tile_width_in_mbs,
            tile_height_in_mbs: config.tile_height_in_mbs,
            tile_cols: 0,
            tile_rows: 0,
            col_starts: Vec::new(),
            row_starts: Vec::new(),
            tile_sizes_in_fh: None,
            header_bytes: 0,
        });
        let own = FrameHeader::parse(&header)?;
        let layout = guarded(|| parse_frame_header(&header))?;
        let layout = layout.ok_or(rtppro_bitstream::Error::Missing("APV frame header"))?;
        let least = (0..own.tile_count())
            .map(|index| apv::grey_tile_len(&own, index) as usize)
            .collect();
        let offset = 6 * (shape.depth as u8 - 8);
        let qp = settings.qp.unwrap_or(offset + 12).min(offset + 51);
        let this = Self {
            metadata: metadata(&settings),
            settings,
            config,
            layout,
            header,
            least,
            qp,
            last: None,
            is_steady: false,
        };
        match this.overhead() + this.least.iter().sum::<usize>() {
            needed if needed > settings.max_len => {
                Err(Error::TooFewBytes(settings.max_len, needed))
            }
            _ => Ok(this),
        }
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn format(&self) -> Option<apv::Format> {
        let Settings {
            colour,
            mastering_display,
            content_light,
            ..
        } = self.settings;
        let info = FrameHeader::parse(&self.header).ok()?.info;
        Some(apv::Format {
            info,
            colour,
            mastering_display,
            content_light,
        })
    }

    fn overhead(&self) -> usize {
        AU_PREFIX_LEN + self.metadata.len() + PBU_PREFIX_LEN + self.header.len()
    }

    fn max_qp(&self) -> u8 {
        51 + 6 * (self.settings.shape.depth as u8 - 8)
    }

    fn moved(&self, qp: u8, steps: f64) -> u8 {
        (f64::from(qp) + steps).clamp(0.0, self.max_qp().into()) as u8
    }

    /// Builds all bytes that precede the first tile in an access unit of `len` bytes.
    fn start(&self, len: usize) -> Vec<u8> {
        let size = |before: usize| ((len - before - 4) as u32).to_be_bytes();
        let frame_size = size(AU_PREFIX_LEN + self.metadata.len());
        [
            &size(0)[..],
            &apv::SIGNATURE,
            &self.metadata,
            &frame_size,
            &apv::PRIMARY_FRAME_HEADER,
            &self.header,
        ]
        .concat()
    }

    fn code_tile(&self, planes: &[Plane], index: usize, qp: u8) -> Result<Vec<u8>> {
        let (columns, rows) = tile_area(&self.layout, index);
        let cut = |plane: usize| {
            Some(
                planes
                    .get(plane)?
                    .cut(self.settings.shape, plane, columns.clone(), rows.clone()),
            )
        };
        let config = EncoderConfig {
            width: columns.len() as u32,
            height: rows.len() as u32,
            qp: Some(qp),
            ..self.config.clone()
        };
        let [y, cb, cr] = [0, 1, 2].map(|plane| cut(plane).unwrap_or_default());
        let empty = filmcraft_apv::Frame::new(0, 0, config.chroma, config.bit_depth, false);
        let frame = filmcraft_apv::Frame {
            width: config.width,
            height: config.height,
            y,
            cb,
            cr,
            alpha: cut(3),
            ..empty
        };
        let mut tile = guarded(|| Encoder::with_config(config)?.encode_raw_au(&frame))?;
        let header_at = AU_PREFIX_LEN + PBU_PREFIX_LEN;
        tile.drain(..header_at + FrameHeader::parse(&tile[header_at..])?.bytes.len());
        tile[6..8].copy_from_slice(&(index as u16).to_be_bytes());
        Ok(tile)
    }

    /// Encodes the tiles in `indices` into at most `room` bytes, raising `qp` until the tiles fit.
    fn code_within(
        &self,
        planes: &[Plane],
        indices: Range<usize>,
        room: usize,
        qp: &mut u8,
    ) -> Result<Vec<Vec<u8>>> {
        loop {
            let coded = indices
                .clone()
                .into_par_iter()
                .map(|index| self.code_tile(planes, index, *qp));
            let mut tiles = coded.collect::<Result<Vec<_>>>()?;
            let mut len = total(&tiles);
            if len > room && *qp < self.max_qp() {
                *qp = self.moved(*qp, steps(len, room as f64 * AIM).ceil().max(1.0));
                continue;
            }
            // For noise at very low bit rates even the maximum QP is not enough, so replace tiles
            // with grey tiles until the data fits.
            let header = FrameHeader::parse(&self.header)?;
            for (tile, index) in tiles.iter_mut().zip(indices).rev() {
                if len > room {
                    len -= tile.len() - self.least[index].min(tile.len());
                    tile.clear();
                    apv::write_grey_tile(&header, index, tile);
                }
            }
            return Ok(tiles);
        }
    }

    fn learn(&mut self, qp: u8, lens: Vec<usize>, room: usize) {
        let change = steps(lens.iter().sum(), room as f64 * AIM);
        if self.settings.qp.is_none() {
            self.qp = self.moved(
                qp,
                if change > 0.0 {
                    change.round()
                } else {
                    change.ceil()
                },
            );
        }
        self.last = Some(lens);
        self.is_steady = self.qp == qp;
    }

    /// Encodes a frame and passes the access unit to `put`, either whole or, with `in_subframes`,
    /// one tile row per call. The second argument of `put` is true at the end of the access unit.
    pub fn encode<E: From<Error>>(
        &mut self,
        planes: &[Plane],
        in_subframes: bool,
        mut put: impl FnMut(Vec<u8>, bool) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let count = self.least.len();
        let across = self.layout.tile_cols as usize;
        let most = self.settings.max_len - self.overhead();
        let mut qp = self.qp;
        let Some(last) = self.last.clone().filter(|_| in_subframes) else {
            let mut tiles = self.code_within(planes, 0..count, most, &mut qp)?;
            // The first frame has no QP estimate from an earlier frame, so encode it again with a
            // corrected QP.
            if self.last.is_none() && self.settings.qp.is_none() && qp == self.qp {
                qp = self.moved(qp, steps(total(&tiles), most as f64 * AIM).ceil());
                tiles = self.code_within(planes, 0..count, most, &mut qp)?;
            }
            self.learn(qp, tiles.iter().map(Vec::len).collect(), most);
            let mut data = self.start(self.overhead() + total(&tiles));
            let step = if in_subframes { across } else { count };
            for (index, row) in tiles.chunks(step).enumerate() {
                for tile in row {
                    data.extend_from_slice(tile);
                }
                put(std::mem::take(&mut data), (index + 1) * step == count)?;
            }
            return Ok(());
        };

        // The access unit size is sent before the tiles are encoded, so estimate it from the
        // previous frame and add filler bytes at the end.
        let expected: usize = last.iter().sum();
        let room = if self.is_steady {
            most.min(expected + expected / 8)
        } else {
            most
        };
        let mut data = self.start(self.overhead() + room);
        let mut left = room;
        let mut lens = Vec::new();
        let mut coarsest = qp;
        for row in (0..count)
            .step_by(across)
            .map(|first| first..first + across)
        {
            let own = last[row.clone()].iter().sum::<usize>();
            let later = last[row.end..].iter().sum::<usize>();
            // A tile row may use up to a quarter of the byte budget of the later rows.
            let kept = (left as f64 * 0.75 * later as f64 / (own + later) as f64) as usize;
            let kept = kept.clamp(
                self.least[row.end..].iter().sum(),
                left - self.least[row.clone()].iter().sum::<usize>(),
            );
            let mut own_qp = qp;
            for tile in self.code_within(planes, row.clone(), left - kept, &mut own_qp)? {
                left -= tile.len();
                // Estimate the size that the tile would have had with the frame's QP.
                lens.push(
                    (tile.len() as f64 * (f64::from(own_qp - qp) / STEPS_TO_HALVE).exp2()) as usize,
                );
                data.extend(tile);
            }
            coarsest = coarsest.max(own_qp);
            if row.end == count {
                data.resize(data.len() + left, FILLER_BYTE);
            }
            put(std::mem::take(&mut data), row.end == count)?;
        }
        self.learn(qp, lens, most);
        self.is_steady &= coarsest == qp;
        Ok(())
    }
}

fn total(tiles: &[Vec<u8>]) -> usize {
    tiles.iter().map(Vec::len).sum()
}
