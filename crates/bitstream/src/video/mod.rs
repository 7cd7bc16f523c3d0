// SPDX-License-Identifier: MPL-2.0

//! The video codecs of V3C components, as far as finding pictures and their output order.

mod h264;
mod h265;
mod h266;
pub mod slices;

use std::collections::BTreeMap;

use super::bits::Bits;
use super::nal::{OrderCount, Role};
use super::{Error, Result};

/// No level of any of the codecs keeps more pictures waiting.
const MAX_REORDER: usize = 16;
/// The fields that are read all come earlier than this.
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
    pub fn unit_type(self, unit: &[u8]) -> UnitType {
        let byte = |at: usize| unit.get(at).copied().unwrap_or(0);
        match self {
            Codec::H264 => h264::unit_type(byte(0), byte(1)),
            Codec::H265 => h265::unit_type(byte(0), byte(1), byte(2)),
            Codec::H266 => h266::unit_type(byte(0), byte(1), byte(2)),
        }
    }

    /// Tells the codec by the parameter set or delimiter that a stream opens with.
    pub fn of_first_unit(unit: &[u8]) -> Option<Self> {
        match *unit {
            [0x40 | 0x42 | 0x46, 1, ..] => Some(Self::H265),
            [0, second, ..] if matches!(second >> 3, 12..=15 | 20) => Some(Self::H266),
            [first, ..] if matches!(first & 0x9f, 6 | 7 | 9) => Some(Self::H264),
            _ => None,
        }
    }
}

/// Where a picture stands in output order.
#[derive(Debug, Clone, Copy)]
pub struct Order {
    /// `None` if pictures are output as they are decoded.
    pub count: Option<OrderCount>,
    /// All earlier pictures are output before this one.
    pub restarts: bool,
    pub skipped_leading: bool,
    /// How many pictures may come before one and yet be output after it.
    pub reorder: usize,
}

#[derive(Debug, Clone, Copy, Default)]
struct SequenceSet {
    order_bits: Option<u32>,
    reorder: usize,
    /// Of fields that come before the order count in a slice header.
    bits_before_order: u64,
    may_have_fields: bool,
}

#[derive(Debug, Clone, Copy, Default)]
struct PictureSet {
    sequence_set: u32,
    bits_before_type: u64,
    bits_after_type: u64,
}

#[derive(Debug, Default)]
struct Sets {
    sequence: BTreeMap<u32, SequenceSet>,
    picture: BTreeMap<u32, PictureSet>,
}

impl Sets {
    fn of_picture(&self, id: u32) -> Result<(SequenceSet, PictureSet)> {
        let missing = || Error::Missing("parameter set of a video picture");
        let picture = self.picture.get(&id).ok_or_else(missing)?;
        let sequence = self
            .sequence
            .get(&picture.sequence_set)
            .ok_or_else(missing)?;
        Ok((*sequence, *picture))
    }
}

/// What the header of a NAL unit tells.
#[derive(Debug, Clone, Copy)]
pub struct UnitType {
    pub role: Role,
    /// It is the first slice of a picture, or the picture header.
    pub opens_picture: bool,
    /// It is of a leading picture that refers to pictures before its random access point (RASL).
    pub skipped_leading: bool,
    ends_sequence: bool,
    restarts_order: bool,
}

#[derive(Debug)]
pub struct PictureReader {
    codec: Codec,
    sets: Sets,
    count: Option<OrderCount>,
    reorder: usize,
    sequence_ended: bool,
    recovery: h264::Recovery,
}

impl PictureReader {
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            sets: Sets::default(),
            count: None,
            reorder: 0,
            sequence_ended: false,
            recovery: h264::Recovery::default(),
        }
    }

    pub fn codec(&self) -> Codec {
        self.codec
    }

    /// Takes every NAL unit in decoding order. The error is of a header that cannot be read.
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
            Role::SequenceSet | Role::FrameSet => HEADER_BYTES,
            _ => return Ok(()),
        };
        let unescaped = unescape(&unit[..len.min(unit.len())]);
        let bits = &mut Bits::new(&unescaped, "video parameter set or slice header");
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

    /// The order of the picture whose first slice, of type `kind`, was read last.
    pub fn order(&mut self, kind: UnitType) -> Order {
        Order {
            count: self.count,
            restarts: std::mem::take(&mut self.sequence_ended) || kind.restarts_order,
            reorder: self.reorder,
            skipped_leading: kind.skipped_leading,
        }
    }
}

/// The sequence parameter set and order count of a picture, if the unit opens one.
type PictureStart = Option<(SequenceSet, Option<OrderCount>)>;

/// The NAL units of a byte stream (Annex B of the video standards).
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
