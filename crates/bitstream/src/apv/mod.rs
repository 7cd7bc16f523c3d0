// SPDX-License-Identifier: MPL-2.0

//! APV (RFC 9924): access units and the primitive bitstream units (PBUs) in them.

mod cursor;
mod frame;
mod framer;
mod metadata;
mod tile;

use std::ops::Range;

pub use cursor::{OpenFrame, Progress, SubframeParser};
pub use frame::{FrameHeader, FrameInfo};
pub use framer::ApvFramer;
pub use metadata::{ContentLight, MasteringDisplay, without_picture_hash};
pub use tile::{TileHeader, grey_tile_len, write_grey_tile};

use super::{Colour, Error, Result, be32};

pub const SIGNATURE: [u8; 4] = *b"aPv1";
/// The combined size in bytes of the `au_size` field and the signature.
pub const AU_PREFIX_LEN: usize = 8;
/// The combined size in bytes of the `pbu_size` field and the PBU header.
pub const PBU_PREFIX_LEN: usize = 8;
pub const FILLER_BYTE: u8 = 0xff;
/// The PBU header that encoders write for a primary frame.
pub const PRIMARY_FRAME_HEADER: [u8; 4] = [pbu_type::PRIMARY_FRAME, 0, 1, 0];
const MAX_PBUS: usize = 4096;

pub mod pbu_type {
    pub const PRIMARY_FRAME: u8 = 1;
    pub const AU_INFO: u8 = 65;
    pub const METADATA: u8 = 66;
    pub const FILLER: u8 = 67;
}

/// Returns the length of the access unit at the start of `data`, including `au_size`, or `None` if
/// the `aPv1` signature is missing.
pub fn len_with_signature(data: &[u8]) -> Option<usize> {
    let size = be32(data, 0)? as usize;
    (data.get(4..AU_PREFIX_LEN)? == SIGNATURE).then_some(size.saturating_add(4))
}

/// Returns the length of the access unit at the start of `data`, if the data looks like an access
/// unit without the `aPv1` signature. Streams written before March 2025 have no signature.
pub fn len_without_signature(data: &[u8]) -> Option<usize> {
    let len = (be32(data, 0)? as usize).saturating_add(4);
    let first = PbuStart::parse(data.get(4..)?)?;
    (first.is_known() && first.len <= len - 4).then_some(len)
}

/// The size field and header of a primitive bitstream unit (PBU).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PbuStart {
    /// The length of the PBU in bytes, including the `pbu_size` field.
    pub len: usize,
    /// The PBU header: `pbu_type`, the 16-bit `group_id` and a reserved byte.
    pub header: [u8; 4],
}

impl PbuStart {
    pub fn parse(data: &[u8]) -> Option<Self> {
        let len = (be32(data, 0)? as usize).saturating_add(4);
        let header = be32(data, 4)?.to_be_bytes();
        (len >= PBU_PREFIX_LEN).then_some(Self { len, header })
    }

    /// Returns the PBU type, or `None` if the reserved byte is not zero. Decoders ignore such a
    /// PBU.
    pub fn kind(self) -> Option<u8> {
        (self.header[3] == 0).then_some(self.header[0])
    }

    pub fn is_frame(self) -> bool {
        matches!(self.kind(), Some(1 | 2 | 25..=27))
    }

    pub fn is_known(self) -> bool {
        self.is_frame() || matches!(self.kind(), Some(pbu_type::AU_INFO..=pbu_type::FILLER))
    }
}

/// A primitive bitstream unit (PBU) within an access unit.
#[derive(Debug, Clone, Copy)]
pub struct Pbu<'a> {
    /// The byte offset of the `pbu_size` field within the access unit.
    pub offset: usize,
    pub start: PbuStart,
    pub body: &'a [u8],
}

/// A frame PBU and its parsed frame header.
#[derive(Debug, Clone)]
pub struct Frame<'a> {
    pub pbu: Pbu<'a>,
    pub header: FrameHeader<'a>,
}

impl Frame<'_> {
    /// Returns the byte range of each tile within the access unit, including the `tile_size` field.
    /// Iteration stops at the first damaged tile.
    pub fn tiles(&self) -> impl Iterator<Item = Range<usize>> {
        let body_offset = self.pbu.offset + PBU_PREFIX_LEN;
        let mut at = self.header.bytes.len();
        (0..self.header.tile_count()).map_while(move |index| {
            let rest = self.pbu.body.get(at..)?;
            let tile = TileHeader::parse(rest)
                .filter(|tile| tile.index == index && tile.len <= rest.len())?;
            at += tile.len;
            Some(body_offset + at - tile.len..body_offset + at)
        })
    }
}

/// A validated APV access unit, in which the access unit, PBU and tile sizes are consistent.
#[derive(Debug, Clone, Copy)]
pub struct AccessUnit<'a> {
    data: &'a [u8],
    first_pbu: usize,
}

impl<'a> AccessUnit<'a> {
    /// Parses `data`, which must be exactly one access unit including `au_size` and the signature.
    pub fn parse(data: &'a [u8]) -> Result<Self> {
        match len_with_signature(data) {
            None => Err(Error::Missing("APV signature (aPv1)")),
            Some(len) if len > data.len() => Err(Error::Truncated("APV access unit")),
            Some(len) if len < data.len() => Err(Error::Invalid("au_size", len as u64 - 4)),
            Some(_) => Self::checked(data, AU_PREFIX_LEN),
        }
    }

    /// Validates the PBU and tile sizes of `data`, whose first PBU is at byte offset `first_pbu`.
    fn checked(data: &'a [u8], first_pbu: usize) -> Result<Self> {
        let unit = Self { data, first_pbu };
        let mut end = first_pbu;
        for (count, pbu) in unit.pbus().enumerate() {
            if count == MAX_PBUS {
                return Err(Error::TooLarge {
                    what: "the number of PBUs in an access unit",
                    limit: MAX_PBUS,
                });
            }
            end += pbu.start.len;
            if pbu.start.is_frame() {
                let header = FrameHeader::parse(pbu.body)?;
                let frame = Frame { pbu, header };
                if frame.tiles().count() != frame.header.tile_count() {
                    return Err(Error::Missing("start of an APV tile"));
                }
            }
        }
        if end == first_pbu || end != data.len() {
            return Err(Error::Truncated("APV PBU"));
        }
        Ok(unit)
    }

    pub fn pbus(self) -> impl Iterator<Item = Pbu<'a>> {
        let mut next = self.first_pbu;
        std::iter::from_fn(move || {
            let offset = next;
            let rest = self.data.get(offset..)?;
            let start = PbuStart::parse(rest)?;
            let body = rest.get(PBU_PREFIX_LEN..start.len)?;
            next += start.len;
            Some(Pbu {
                offset,
                start,
                body,
            })
        })
    }

    pub fn frames(self) -> impl Iterator<Item = Frame<'a>> {
        self.pbus()
            .filter(|pbu| pbu.start.is_frame())
            .filter_map(|pbu| {
                let header = FrameHeader::parse(pbu.body).ok()?;
                Some(Frame { pbu, header })
            })
    }

    /// Returns the primary frame or, if there is none, the first frame of any type.
    pub fn main_frame(self) -> Option<Frame<'a>> {
        self.frames()
            .min_by_key(|frame| frame.pbu.start.kind() != Some(pbu_type::PRIMARY_FRAME))
    }

    /// Returns the stream format after this access unit, given the previous format `before`.
    pub fn format(self, before: Option<Format>) -> Option<Format> {
        let Some(frame) = self.main_frame() else {
            return before;
        };
        let mut format = Format::of(&frame.header, before);
        let group = |pbu: &Pbu| [pbu.start.header[1], pbu.start.header[2]];
        for pbu in self
            .pbus()
            .filter(|pbu| pbu.start.kind() == Some(pbu_type::METADATA))
            .filter(|pbu| group(pbu) == group(&frame.pbu) || group(pbu) == [0, 0])
        {
            metadata::read_hdr(pbu.body, &mut format);
        }
        Some(format)
    }
}

/// The properties of an APV stream that a decoder or muxer needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub info: FrameInfo,
    pub colour: Option<Colour>,
    pub mastering_display: Option<MasteringDisplay>,
    pub content_light: Option<ContentLight>,
}

impl Format {
    /// Builds the format from a frame header. Encoders write HDR metadata only once, so the
    /// metadata of the previous format `before` is kept until the colour description changes.
    fn of(header: &FrameHeader, before: Option<Self>) -> Self {
        let before = before.filter(|before| before.colour == header.colour);
        Self {
            info: header.info,
            colour: header.colour,
            mastering_display: before.and_then(|before| before.mastering_display),
            content_light: before.and_then(|before| before.content_light),
        }
    }
}
