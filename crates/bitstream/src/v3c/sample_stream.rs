// SPDX-License-Identifier: MPL-2.0

//! Splits a V3C sample stream, or several concatenated ones, into V3C units. After corrupt data,
//! the parser resynchronizes at the next V3C parameter set (VPS), which starts a group of frames.

use super::{Content, UnitHeader, Vps};
use crate::framer::grow;
use crate::nal::{LENGTH_LEN, Units};
use crate::{Error, MAX_UNIT_SIZE, Result, be_length};

/// Number of bytes needed to recognize the start of a sample stream. This covers the header byte, a
/// size field, a unit header and the first bytes of a VPS.
const START_LEN: usize = 24;
/// Maximum number of bytes of a candidate VPS that are parsed while resynchronizing. This bounds
/// the cost of searching corrupt data. Real parameter sets are shorter.
const SEARCHED_VPS_LEN: usize = 4096;

/// Returns the width in bytes of the size fields of a V3C or NAL sample stream, given the header
/// byte of that stream.
pub fn size_width(first_byte: u8) -> Result<usize> {
    match first_byte & 0x1f {
        0 => Ok(usize::from(first_byte >> 5) + 1),
        _ => Err(Error::Missing("V3C sample stream header")),
    }
}

/// If `data` starts with a size field of `width` bytes followed by a VPS unit, returns the VPS
/// payload. The result is shorter than the VPS if `data` ends early.
fn first_vps(data: &[u8], width: usize) -> Option<&[u8]> {
    let len = be_length(data, width).filter(|&len| len <= Vps::MAX_LEN)?;
    let unit = &data[width..];
    unit[..len.min(unit.len())]
        .strip_prefix(&UnitHeader::VPS.0)
        .filter(|vps| Vps::has_reserved_bits(vps))
}

/// Whether `data` looks like the start of a V3C sample stream. The format has no magic number, so
/// this checks that the first unit is a VPS.
pub fn is_sample_stream(data: &[u8]) -> bool {
    let first = || first_vps(data.get(1..)?, size_width(*data.first()?).ok()?);
    first().is_some()
}

/// Whether `data` is too short to be sure, but could still turn out to be the start of a sample
/// stream.
fn may_be_sample_stream(data: &[u8]) -> bool {
    let has_vps_header = |width| {
        data.iter()
            .skip(1 + width)
            .take(UnitHeader::LEN)
            .all(|&byte| byte == 0)
    };
    data.len() < START_LEN
        && data
            .first()
            .is_none_or(|&first| size_width(first).is_ok_and(has_vps_header))
}

/// Whether the NAL unit lengths inside a V3C unit add up to exactly the size of its payload.
fn is_well_formed(unit: &[u8]) -> bool {
    let Some((header, payload)) = unit.split_first_chunk() else {
        return false;
    };
    let mut units = match (UnitHeader(*header).content(), payload) {
        (Some(Content::Video), _) => Units::new(payload, LENGTH_LEN),
        (None | Some(Content::Vps), _) | (_, []) => return true,
        (_, [first, rest @ ..]) => match size_width(*first) {
            Ok(width) => Units::new(rest, width),
            Err(_) => return false,
        },
    };
    while units.next().is_some() {}
    units.rest().is_empty()
}

/// The item that [`SampleStream::next`] found at the start of the unread input.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Token {
    /// The parser needs at least this many bytes of input in total before it can continue.
    Need(usize),
    /// The header byte of a sample stream.
    Header,
    /// A V3C unit of `len` bytes, preceded by a size field of `width` bytes. `cut` is set if the
    /// unit is truncated, or if its NAL unit lengths do not add up to its payload size.
    Unit { width: usize, len: usize, cut: bool },
    /// `len` bytes of a corrupt group of frames, which the caller must skip.
    Damage { len: usize, cause: Error },
    /// The end of the input.
    End,
}

/// An incremental parser for V3C sample streams. The caller buffers the input.
#[derive(Debug, Default)]
pub struct SampleStream {
    /// Width of the size fields in bytes, or `None` until the header byte has been read.
    width: Option<usize>,
    /// While the parser is resynchronizing, the error that made it lose synchronization.
    damage: Option<Error>,
}

impl SampleStream {
    /// Returns the offset of the first group of frames in `data`. This is the offset of the size
    /// field of its VPS or, if a new sample stream with another size field width starts there, of
    /// that stream's header byte.
    fn find_group(data: &[u8], width: usize) -> Option<usize> {
        let is_valid_vps = |vps: Option<&[u8]>| {
            vps.is_some_and(|vps| Vps::parse(&vps[..vps.len().min(SEARCHED_VPS_LEN)]).is_ok())
        };
        // The reserved bits of a VPS put a 0xff byte at a fixed offset after its all-zero unit
        // header, so search for that byte first.
        let headers =
            memchr::memchr_iter(0xff, data).filter_map(|at| at.checked_sub(UnitHeader::LEN + 6));
        headers
            .filter(|&at| data[at..].starts_with(&UnitHeader::VPS.0))
            .find_map(|at| {
                let opens_stream = |other: &usize| {
                    at.checked_sub(other + 1).is_some_and(|start| {
                        size_width(data[start]) == Ok(*other)
                            && is_valid_vps(first_vps(&data[start + 1..], *other))
                    })
                };
                let in_same_stream = at
                    .checked_sub(width)
                    .filter(|&start| is_valid_vps(first_vps(&data[start..], width)));
                in_same_stream.or_else(|| Some(at - 1 - (1..=8).find(opens_stream)?))
            })
    }

    /// Whether `data` could be the start of a V3C unit or of a new sample stream, judging by the
    /// bytes available.
    fn may_begin_unit(data: &[u8], width: usize) -> bool {
        let header = data
            .get(width..)
            .and_then(<[u8]>::first_chunk)
            .copied()
            .map(UnitHeader);
        // Also accept an unknown unit type, because a later edition of V3C may define it.
        let is_plausible = |header: UnitHeader| header.is_plausible() || header.0[2..] == [0, 0];
        header.is_none_or(is_plausible) || is_sample_stream(data) || may_be_sample_stream(data)
    }

    /// Searches `data`, starting at offset `from`, for the next group of frames, and reports the
    /// bytes before that group as corrupt.
    fn resynchronize(
        &mut self,
        data: &[u8],
        width: usize,
        from: usize,
        at_end: bool,
        cause: Error,
    ) -> Token {
        let found = Self::find_group(&data[from..], width).map(|at| from + at);
        let len = found.unwrap_or(if at_end {
            data.len()
        } else {
            data.len().saturating_sub(SEARCHED_VPS_LEN).max(from)
        });
        self.damage = found.is_none().then(|| cause.clone());
        match (len, found) {
            (0, None) => Token::Need(data.len() + 1),
            _ => Token::Damage { len, cause },
        }
    }

    /// Parses the next token at the start of `data`, the unread input. Set `at_end` if no more
    /// input will follow. Fails only if the input is not a V3C sample stream.
    pub fn next(&mut self, data: &[u8], at_end: bool) -> Result<Token> {
        if let (Some(width), true) = (self.width, data.is_empty()) {
            return Ok(if at_end {
                Token::End
            } else {
                Token::Need(width)
            });
        }
        if let (Some(width), Some(cause)) = (self.width, self.damage.clone()) {
            return Ok(self.resynchronize(data, width, 0, at_end, cause));
        }
        if is_sample_stream(data)
            && self
                .width
                .is_none_or(|width| first_vps(data, width).is_none())
        {
            self.width = Some(size_width(data[0])?);
            return Ok(Token::Header);
        }
        if !at_end && may_be_sample_stream(data) {
            return Ok(Token::Need(data.len() + 1));
        }
        let width = self.width.ok_or(Error::Missing(
            "V3C parameter set at the start of the sample stream",
        ))?;
        let Some(len) = be_length(data, width) else {
            return Ok(if at_end {
                Token::Unit {
                    width: data.len(),
                    len: 0,
                    cut: true,
                }
            } else {
                Token::Need(width)
            });
        };
        let rest = &data[width..];
        let cause = if len > MAX_UNIT_SIZE {
            Error::TooLarge {
                what: "the size of a V3C unit",
                limit: MAX_UNIT_SIZE,
            }
        } else if len < UnitHeader::LEN {
            Error::Invalid("V3C unit size", len as u64)
        } else if !Self::may_begin_unit(data, width) {
            Error::Missing("V3C unit header")
        } else if len > rest.len() && !at_end {
            return Ok(Token::Need(if rest.len() < UnitHeader::LEN {
                grow(data.len(), 0)
            } else {
                width + len
            }));
        } else if len <= rest.len()
            && is_well_formed(&rest[..len])
            && Self::may_begin_unit(&rest[len..], width)
        {
            return Ok(Token::Unit {
                width,
                len,
                cut: false,
            });
        } else if Self::find_group(rest, width).is_some() {
            Error::Truncated("V3C unit")
        } else if at_end || data.len() > MAX_UNIT_SIZE {
            // This unit is truncated or malformed, or no valid unit follows it. There is no later
            // group of frames to resynchronize at, so return the unit instead of discarding it, and
            // set `cut` if the unit itself is damaged.
            let cut = len > rest.len() || !is_well_formed(&rest[..len]);
            return Ok(Token::Unit {
                width,
                len: len.min(rest.len()),
                cut,
            });
        } else {
            return Ok(Token::Need(grow(data.len(), data.len() + START_LEN)));
        };
        Ok(self.resynchronize(data, width, 1, at_end, cause))
    }
}
