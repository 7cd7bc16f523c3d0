// SPDX-License-Identifier: MPL-2.0

//! The NAL units of V3C atlas, V-DMC basemesh and V-DMC displacement streams.
//!
//! All three stream types use the same two-byte NAL unit header. None of them uses start codes or
//! emulation prevention bytes.

mod frames;
mod sets;

pub use frames::{CodedHeader, FrameTracker, HeaderReader, OrderCount, OrderCounter};
pub use sets::ParameterSets;

use super::{Error, Result, be_length};

pub const HEADER_LEN: usize = 2;
/// The size in bytes of the length prefix before each NAL unit in a buffer.
pub const LENGTH_LEN: usize = 4;
/// The maximum number of NAL units in one access unit.
pub const MAX_UNITS: usize = 1 << 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NalHeader(pub [u8; HEADER_LEN]);

impl NalHeader {
    pub fn parse(data: &[u8]) -> Result<Self> {
        let bytes = data.first_chunk().copied();
        bytes.map(Self).ok_or(Error::Truncated("NAL unit header"))
    }

    pub fn new(forbidden: bool, kind: u8, layer: u8, temporal_id_plus1: u8) -> Self {
        Self([
            u8::from(forbidden) << 7 | kind << 1 | layer >> 5,
            layer << 3 | temporal_id_plus1,
        ])
    }

    pub fn forbidden(self) -> bool {
        self.0[0] & 0x80 != 0
    }

    /// Returns the NAL unit type.
    pub fn kind(self) -> u8 {
        self.0[0] >> 1 & 0x3f
    }

    pub fn layer(self) -> u8 {
        (self.0[0] & 1) << 5 | self.0[1] >> 3
    }

    pub fn temporal_id_plus1(self) -> u8 {
        self.0[1] & 7
    }

    /// Returns a copy of this header with the NAL unit type set to `kind`.
    pub fn with_kind(self, kind: u8) -> Self {
        Self([self.0[0] & 0x81 | (kind & 0x3f) << 1, self.0[1]])
    }
}

/// The type of a NAL unit stream, which determines its NAL unit types and header syntax.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Atlas,
    Basemesh,
    Displacement,
}

/// The category of a NAL unit type, which determines the unit's position in an access unit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NalCategory {
    /// Coded frame data: an atlas tile, submesh, displacement unit, common atlas frame or video
    /// slice.
    Coded { random_access: bool },
    /// A sequence parameter set, which other parameter sets refer to.
    SequenceSet,
    /// A frame, picture or adaptation parameter set.
    FrameSet,
    /// An access unit delimiter.
    Delimiter,
    /// A unit that belongs to the following coded unit, such as a prefix SEI message.
    Prefix,
    /// A unit that belongs to the preceding coded unit, such as a suffix SEI message.
    Suffix,
}

impl NalCategory {
    pub fn is_coded(self) -> bool {
        matches!(self, Self::Coded { .. })
    }

    /// Returns this role with `random_access` cleared if `header` indicates inter prediction. V-DMC
    /// gives skip submeshes an IDR NAL unit type, although they repeat an earlier frame.
    pub fn given(self, header: Option<CodedHeader>) -> Self {
        match header {
            Some(header) if header.is_predicted => Self::Coded {
                random_access: false,
            },
            _ => self,
        }
    }

    /// Returns a sort key that puts the NAL units of an access unit in decoding order.
    pub fn rank(self) -> u8 {
        match self {
            Self::Delimiter => 0,
            Self::SequenceSet => 1,
            Self::FrameSet => 2,
            Self::Prefix => 3,
            Self::Coded { .. } => 4,
            Self::Suffix => 5,
        }
    }

    pub fn is_parameter_set(self) -> bool {
        matches!(self, Self::SequenceSet | Self::FrameSet)
    }
}

impl Syntax {
    /// Returns the lowest NAL unit type that has no tile, submesh or displacement ID. All lower
    /// types have an ID.
    pub fn first_type_without_id(self) -> u8 {
        match self {
            Self::Atlas => 36,
            Self::Basemesh | Self::Displacement => 30,
        }
    }

    pub fn has_id(self, kind: u8) -> bool {
        kind < self.first_type_without_id()
    }

    pub fn role(self, kind: u8) -> NalCategory {
        let coded = |random_access| NalCategory::Coded { random_access };
        match self {
            Self::Atlas => match kind {
                16..=29 | 49 => coded(true),
                ..=35 | 50 => coded(false),
                36 | 48 => NalCategory::SequenceSet,
                37 | 47 => NalCategory::FrameSet,
                38 | 39 => NalCategory::Delimiter,
                40..=42 | 44 | 46 => NalCategory::Suffix,
                _ => NalCategory::Prefix,
            },
            Self::Basemesh | Self::Displacement => match kind {
                16..=23 => coded(true),
                ..=29 => coded(false),
                30 => NalCategory::SequenceSet,
                31 => NalCategory::FrameSet,
                32 => NalCategory::Delimiter,
                33..=35 | 37 | 39 => NalCategory::Suffix,
                _ => NalCategory::Prefix,
            },
        }
    }
}

/// Describes where data was lost, relative to an access unit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Loss {
    /// Data was lost before the access unit, possibly including its first NAL units.
    pub before: bool,
    /// NAL units were lost within the access unit.
    pub inside: bool,
    /// Data was lost after the access unit, possibly including its last NAL units.
    pub after: bool,
}

/// An iterator over length-prefixed NAL units. Iteration stops at the end of the data, or at a
/// length that is zero or exceeds the remaining data.
#[derive(Debug, Clone)]
pub struct Units<'a> {
    rest: &'a [u8],
    width: usize,
}

impl<'a> Units<'a> {
    /// Creates an iterator over `data`, in which each length prefix has `width` bytes.
    pub fn new(data: &'a [u8], width: usize) -> Self {
        Self { rest: data, width }
    }

    /// Returns the bytes that have not been consumed. After iteration has ended, the result is
    /// empty if the data was valid.
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }
}

impl<'a> Iterator for Units<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let len = be_length(self.rest, self.width).filter(|&len| len > 0)?;
        let (unit, rest) = self.rest[self.width..].split_at_checked(len)?;
        self.rest = rest;
        Some(unit)
    }
}

/// Puts the units of one access unit in decoding order.
pub fn sort_by_role(syntax: Syntax, units: &mut [Vec<u8>]) {
    units.sort_by_key(|unit| {
        NalHeader::parse(unit).map_or(0, |header| syntax.role(header.kind()).rank())
    });
}

/// Appends a four-byte length prefix and `unit` to `out`.
pub fn append(unit: &[u8], out: &mut Vec<u8>) {
    out.extend((unit.len() as u32).to_be_bytes());
    out.extend_from_slice(unit);
}
