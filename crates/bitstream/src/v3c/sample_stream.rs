// SPDX-License-Identifier: MPL-2.0

//! Finds the units of V3C sample streams that follow one another, and the next group after damage.

use super::{Content, UnitHeader, Vps};
use crate::framer::grow;
use crate::nal::{LENGTH_LEN, Units};
use crate::{Error, MAX_UNIT_SIZE, Result, be_length};

/// A header byte, a size field, a unit header and the start of a parameter set.
const START_LEN: usize = 24;
/// Real parameter sets are shorter. It bounds the search for one in damaged data.
const SEARCHED_VPS_LEN: usize = 4096;

/// The width of the size fields, from the first byte of a sample stream of units or NAL units.
pub fn size_width(first_byte: u8) -> Result<usize> {
    match first_byte & 0x1f {
        0 => Ok(usize::from(first_byte >> 5) + 1),
        _ => Err(Error::Missing("V3C sample stream header")),
    }
}

/// As much as `data` has of the parameter set that it begins with, behind a size of `width` bytes.
fn first_vps(data: &[u8], width: usize) -> Option<&[u8]> {
    let len = be_length(data, width).filter(|&len| len <= Vps::MAX_LEN)?;
    let unit = &data[width..];
    unit[..len.min(unit.len())]
        .strip_prefix(&UnitHeader::VPS.0)
        .filter(|vps| Vps::has_reserved_bits(vps))
}

/// Whether `data` begins like a sample stream. It has no magic number, but it opens with a VPS.
pub fn is_sample_stream(data: &[u8]) -> bool {
    let first = || first_vps(data.get(1..)?, size_width(*data.first()?).ok()?);
    first().is_some()
}

/// Whether more bytes could make `data` the start of a sample stream.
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

/// Whether the lengths of a unit's NAL units add up.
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

/// What the unread bytes begin with.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Token {
    /// Nothing can be said until this many bytes are there.
    Need(usize),
    /// The header byte of a sample stream.
    Header,
    /// A unit of `len` bytes behind a size of `width`. Unless `cut`, it has its end.
    Unit {
        width: usize,
        len: usize,
        cut: bool,
    },
    /// `len` bytes of a damaged group of frames.
    Damage {
        len: usize,
        cause: Error,
    },
    End,
}

#[derive(Debug, Default)]
pub struct SampleStream {
    /// Of the size fields; `None` before the first byte.
    width: Option<usize>,
    /// Why the next group is being searched for.
    damage: Option<Error>,
}

impl SampleStream {
    /// Where the first group of frames begins in `data`: at its VPS, or at the header byte before that.
    fn find_group(data: &[u8], width: usize) -> Option<usize> {
        let is_whole = |vps: Option<&[u8]>| {
            vps.is_some_and(|vps| Vps::parse(&vps[..vps.len().min(SEARCHED_VPS_LEN)]).is_ok())
        };
        // A VPS has this byte at a fixed place, behind the zeros of its unit header.
        let headers =
            memchr::memchr_iter(0xff, data).filter_map(|at| at.checked_sub(UnitHeader::LEN + 6));
        headers
            .filter(|&at| data[at..].starts_with(&UnitHeader::VPS.0))
            .find_map(|at| {
                let opens_stream = |other: &usize| {
                    at.checked_sub(other + 1).is_some_and(|start| {
                        size_width(data[start]) == Ok(*other)
                            && is_whole(first_vps(&data[start + 1..], *other))
                    })
                };
                let own = at
                    .checked_sub(width)
                    .filter(|&start| is_whole(first_vps(&data[start..], width)));
                own.or_else(|| Some(at - 1 - (1..=8).find(opens_stream)?))
            })
    }

    /// Whether a unit or a sample stream begins `data`, as far as that shows.
    fn may_begin_unit(data: &[u8], width: usize) -> bool {
        let header = data
            .get(width..)
            .and_then(<[u8]>::first_chunk)
            .copied()
            .map(UnitHeader);
        // A type that is not known may be of a later edition.
        let is_plausible = |header: UnitHeader| header.is_plausible() || header.0[2..] == [0, 0];
        header.is_none_or(is_plausible) || is_sample_stream(data) || may_be_sample_stream(data)
    }

    fn search(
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

    /// `at_end` says that no byte follows `data`. The error is of something that is no sample stream.
    pub fn next(&mut self, data: &[u8], at_end: bool) -> Result<Token> {
        if let (Some(width), true) = (self.width, data.is_empty()) {
            return Ok(if at_end {
                Token::End
            } else {
                Token::Need(width)
            });
        }
        if let (Some(width), Some(cause)) = (self.width, self.damage.clone()) {
            return Ok(self.search(data, width, 0, at_end, cause));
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
            "V3C parameter set that a sample stream begins with",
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
            // With no group to go on to, what this unit has is worth keeping.
            let cut = len > rest.len() || !is_well_formed(&rest[..len]);
            return Ok(Token::Unit {
                width,
                len: len.min(rest.len()),
                cut,
            });
        } else {
            return Ok(Token::Need(grow(data.len(), data.len() + START_LEN)));
        };
        Ok(self.search(data, width, 1, at_end, cause))
    }
}
