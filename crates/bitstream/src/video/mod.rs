// SPDX-License-Identifier: MPL-2.0

//! Parsing of the H.264, H.265 and H.266 streams in V3C video components, as far as needed to find
//! picture boundaries and the output order of pictures.

mod h264;
mod h265;
mod h266;
pub mod slices;

use std::collections::BTreeMap;

use super::bits::SyntaxReader;
use super::nal::{NalCategory, OrderCount};
use super::{Error, Result};

/// The maximum picture reordering depth that any level of the three codecs allows.
const MAX_REORDER: usize = 16;
/// The number of bytes that are parsed from a parameter set or SEI NAL unit. All required fields
/// lie within this length.
const HEADER_BYTES: usize = 1024;
const SLICE_HEADER_BYTES: usize = 32;
const MAX_SET_ID: u32 = 255;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    H264,
    H265,
    H266,
}

impl Codec {
    /// Classifies a NAL unit from its header and the first byte of its payload.
    pub fn unit_type(self, unit: &[u8]) -> UnitType {
        let byte = |at: usize| unit.get(at).copied().unwrap_or(0);
        match self {
            Codec::H264 => h264::unit_type(byte(0), byte(1)),
            Codec::H265 => h265::unit_type(byte(0), byte(1), byte(2)),
            Codec::H266 => h266::unit_type(byte(0), byte(1), byte(2)),
        }
    }

    /// Detects the codec from the first NAL unit of a stream, which must be a parameter set, an
    /// access unit delimiter or a similar leading unit.
    pub fn of_first_unit(unit: &[u8]) -> Option<Self> {
        match *unit {
            [0x40 | 0x42 | 0x46, 1, ..] => Some(Self::H265),
            [0, second, ..] if matches!(second >> 3, 12..=15 | 20) => Some(Self::H266),
            [first, ..] if matches!(first & 0x9f, 6 | 7 | 9) => Some(Self::H264),
            _ => None,
        }
    }
}

/// The information that determines the position of a video picture in output order.
#[derive(Debug, Clone, Copy)]
pub struct PictureOrder {
    /// The picture order count (POC), or `None` if pictures are output in decoding order.
    pub count: Option<OrderCount>,
    /// Whether this picture resets the order count, so that all earlier pictures are output before
    /// it.
    pub restarts: bool,
    /// Whether this is a random access skipped leading (RASL) picture.
    pub skipped_leading: bool,
    /// The maximum number of pictures that can precede a picture in decoding order and follow it in
    /// output order.
    pub reorder: usize,
}

/// The fields of a sequence parameter set (SPS) that are needed to read and use the picture order
/// count.
#[derive(Debug, Clone, Copy, Default)]
struct SequenceParameterSet {
    /// The number of order count LSBs in a slice header, or `None` if they are not coded.
    order_bits: Option<u32>,
    reorder: usize,
    /// The total width of the SPS-dependent slice header fields that precede the order count.
    bits_before_order: u64,
    may_have_fields: bool,
}

/// The fields of a picture parameter set (PPS) that are needed to locate the picture order count in
/// a slice header.
#[derive(Debug, Clone, Copy, Default)]
struct PictureParameterSet {
    sequence_set: u32,
    /// The number of extra slice header bits before `slice_type` (H.265 only).
    bits_before_type: u64,
    /// The width of the optional `pic_output_flag` after `slice_type` (H.265 only).
    bits_after_type: u64,
}

/// The sequence and picture parameter sets received so far, by ID.
#[derive(Debug, Default)]
struct ParameterSets {
    sequence: BTreeMap<u32, SequenceParameterSet>,
    picture: BTreeMap<u32, PictureParameterSet>,
}

impl ParameterSets {
    /// Returns the PPS with the given `id`, and the SPS that it refers to.
    fn lookup_by_pps_id(&self, id: u32) -> Result<(SequenceParameterSet, PictureParameterSet)> {
        let missing = || Error::Missing("parameter set of a video picture");
        let picture = self.picture.get(&id).ok_or_else(missing)?;
        let sequence = self
            .sequence
            .get(&picture.sequence_set)
            .ok_or_else(missing)?;
        Ok((*sequence, *picture))
    }
}

/// The classification of a video NAL unit, derived from its header and first payload byte.
#[derive(Debug, Clone, Copy)]
pub struct UnitType {
    pub role: NalCategory,
    /// Whether the NAL unit starts a picture, as its first slice or its picture header.
    pub opens_picture: bool,
    /// Whether the NAL unit belongs to a random access skipped leading (RASL) picture, which refers
    /// to pictures before its random access point.
    pub skipped_leading: bool,
    ends_sequence: bool,
    restarts_order: bool,
}

/// Parses the NAL units of a video stream to find the start and the order count of each picture.
#[derive(Debug)]
pub struct PictureReader {
    codec: Codec,
    sets: ParameterSets,
    count: Option<OrderCount>,
    reorder: usize,
    sequence_ended: bool,
    recovery: h264::RecoveryPointTracker,
}

impl PictureReader {
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            sets: ParameterSets::default(),
            count: None,
            reorder: 0,
            sequence_ended: false,
            recovery: h264::RecoveryPointTracker::default(),
        }
    }

    pub fn codec(&self) -> Codec {
        self.codec
    }

    /// Parses one NAL unit, and returns its classification together with any error from parsing its
    /// header. The caller must pass every NAL unit of the stream in decoding order.
    pub fn read(&mut self, unit: &[u8]) -> (UnitType, Result<()>) {
        let mut kind = self.codec.unit_type(unit);
        let result = self.read_header(unit, kind);
        if self.codec == Codec::H264 {
            self.recovery.apply(unit, self.count, &mut kind);
        }
        (kind, result)
    }

    fn read_header(&mut self, unit: &[u8], kind: UnitType) -> Result<()> {
        self.sequence_ended |= kind.ends_sequence;
        let len = match kind.role {
            _ if kind.opens_picture => SLICE_HEADER_BYTES,
            NalCategory::SequenceSet | NalCategory::FrameSet => HEADER_BYTES,
            _ => return Ok(()),
        };
        let unescaped = unescape(&unit[..len.min(unit.len())]);
        let bits = &mut SyntaxReader::new(&unescaped, "video parameter set or slice header");
        if kind.opens_picture {
            self.count = None;
            self.reorder = 0;
        }
        let picture = match self.codec {
            Codec::H264 => h264::read(bits, &mut self.sets),
            Codec::H265 => h265::read(bits, &mut self.sets),
            Codec::H266 => h266::read(bits, &mut self.sets),
        };
        if let Some((sequence, count)) = picture? {
            self.count = count;
            self.reorder = sequence.reorder;
        }
        Ok(())
    }

    /// Returns the output order information of the current picture. `kind` is the classification of
    /// that picture's first slice, which must be the slice that was read last.
    pub fn order(&mut self, kind: UnitType) -> PictureOrder {
        PictureOrder {
            count: self.count,
            restarts: std::mem::take(&mut self.sequence_ended) || kind.restarts_order,
            reorder: self.reorder,
            skipped_leading: kind.skipped_leading,
        }
    }
}

/// The SPS and order count of the picture that a NAL unit starts, or `None` if the NAL unit does
/// not start a picture.
type PictureStart = Option<(SequenceParameterSet, Option<OrderCount>)>;

/// Splits an Annex B byte stream into NAL units, without start codes or trailing zero bytes.
pub fn byte_stream_units(data: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut ends = memchr::memmem::find_iter(data, &[0, 0, 1])
        .chain([data.len()])
        .peekable();
    std::iter::from_fn(move || {
        let (start, end) = (ends.next()? + 3, *ends.peek()?);
        let unit = &data[start..end];
        Some(
            &unit[..unit
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1)],
        )
    })
    .filter(|unit| !unit.is_empty())
}

/// Removes emulation prevention bytes.
pub fn unescape(data: &[u8]) -> Vec<u8> {
    let escape = |at: usize| at >= 2 && data[at - 2..=at] == [0, 0, 3];
    (0..data.len())
        .filter(|&at| !escape(at))
        .map(|at| data[at])
        .collect()
}
