// SPDX-License-Identifier: MPL-2.0

//! The VC-2 RTP payload headers (RFC 8450). Every payload header begins with these four bytes:
//!
//! ```text
//! | extended sequence number (16) | flags (8) | parse code (8) |
//! ```

use rtppro_bitstream::vc2::parse_code;
use rtppro_bitstream::{Error, Result, be16, be32};

pub const COMMON_LEN: usize = 4;
/// The payload header length of auxiliary data and padding packets, which add a 32-bit length field
/// to the common header.
pub const DATA_LEN: usize = 8;
pub const PARAMETERS_LEN: usize = 16;
pub const SLICES_LEN: usize = 20;

pub mod flag {
    pub const BEGINS: u8 = 0x80;
    pub const ENDS: u8 = 0x40;
    pub const INTERLACED: u8 = 0x02;
    pub const SECOND_FIELD: u8 = 0x01;
}

#[inline]
pub fn pack_common(sequence_number: u32, flags: u8, code: u8) -> [u8; COMMON_LEN] {
    let [high, low, ..] = sequence_number.to_be_bytes();
    [high, low, flags, code]
}

/// The payload header fields that have the same value in every packet of a picture.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PictureFields {
    pub number: u32,
    pub prefix_bytes: u16,
    pub size_scaler: u16,
}

impl PictureFields {
    /// Serialises the payload header fields from the picture number up to and including the slice
    /// count.
    #[inline]
    pub fn pack(self, data_len: u16, slice_count: u16) -> [u8; PARAMETERS_LEN - COMMON_LEN] {
        let mut bytes = [0; PARAMETERS_LEN - COMMON_LEN];
        bytes[..4].copy_from_slice(&self.number.to_be_bytes());
        let fields = [self.prefix_bytes, self.size_scaler, data_len, slice_count];
        for (place, field) in bytes[4..].chunks_exact_mut(2).zip(fields) {
            place.copy_from_slice(&field.to_be_bytes());
        }
        bytes
    }
}

/// The slices in one packet: their count, the column and row of the first slice, and their coded
/// data.
#[derive(Debug, Clone, Copy)]
pub struct PacketSlices<'a> {
    pub count: u16,
    pub x: u16,
    pub y: u16,
    pub data: &'a [u8],
}

/// The parsed content of a VC-2 RTP payload.
#[derive(Debug, Clone, Copy)]
pub enum PayloadContent<'a> {
    SequenceHeader(&'a [u8]),
    EndOfSequence,
    AuxiliaryData {
        begins: bool,
        ends: bool,
        data: &'a [u8],
    },
    Padding {
        ends: bool,
        len: usize,
    },
    Parameters(PictureFields, &'a [u8]),
    Slices(PictureFields, PacketSlices<'a>),
}

/// Parses an RTP payload. Returns the upper 16 bits of the extended sequence number and the content
/// of the payload.
#[inline]
pub fn parse(payload: &[u8]) -> Result<(u16, PayloadContent<'_>)> {
    const SHORT: Error = Error::Truncated("VC-2 packet");
    let [high, low, flags, code, rest @ ..] = payload else {
        return Err(SHORT);
    };
    let field = |at| be16(rest, at).ok_or(SHORT);
    let first = || be32(rest, 0).ok_or(SHORT);
    let data = |at: usize, len: usize| rest.get(at..).and_then(|data| data.get(..len)).ok_or(SHORT);
    let begins = flags & flag::BEGINS != 0;
    let ends = flags & flag::ENDS != 0;

    let body = match *code {
        parse_code::FRAGMENT => {
            let picture = PictureFields {
                number: first()?,
                prefix_bytes: field(4)?,
                size_scaler: field(6)?,
            };
            let len = field(8)?.into();
            match field(10)? {
                0 => PayloadContent::Parameters(picture, data(12, len)?),
                count => {
                    let x = field(12)?;
                    let y = field(14)?;
                    let data = data(16, len)?;
                    PayloadContent::Slices(picture, PacketSlices { count, x, y, data })
                }
            }
        }
        parse_code::SEQUENCE_HEADER => PayloadContent::SequenceHeader(rest),
        parse_code::END_OF_SEQUENCE => PayloadContent::EndOfSequence,
        parse_code::AUXILIARY_DATA => {
            let data = data(4, first()? as usize)?;
            PayloadContent::AuxiliaryData { begins, ends, data }
        }
        parse_code::PADDING => PayloadContent::Padding {
            ends,
            len: first()? as usize,
        },
        other => return Err(Error::Invalid("parse code of a VC-2 packet", other.into())),
    };
    Ok((u16::from_be_bytes([*high, *low]), body))
}
