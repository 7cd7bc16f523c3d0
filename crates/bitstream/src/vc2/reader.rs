// SPDX-License-Identifier: MPL-2.0

//! Reads a stream one data unit at a time.

use std::ops::Range;

use super::{Format, LOW_DELAY, PARSE_INFO_LEN, PREFIX, parse_code};
use super::{SequenceHeader, SliceLayout, TransformParameters};
use crate::{Error, MAX_UNIT_SIZE, be16, be32};

const UNIT: &str = "VC-2 data unit";
pub(super) const DAMAGED: Error = Error::Missing("end of a damaged VC-2 data unit");

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ReadError {
    /// The unit is at least this long, which is more than was given.
    Short(usize),
    Bad(Error),
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Bad(error)
    }
}

impl ReadError {
    /// The error, given that no more data will come.
    pub fn at_end(self) -> Error {
        match self {
            Self::Short(_) => Error::Truncated(UNIT),
            Self::Bad(error) => error,
        }
    }
}

/// Ranges count from the unit's parse info.
#[derive(Debug, Clone)]
pub struct DataUnit {
    pub len: usize,
    pub content: Content,
}

#[derive(Debug, Clone)]
pub enum Content {
    SequenceHeader(Range<usize>),
    EndOfSequence,
    AuxiliaryData,
    Padding,
    Coded(Coded),
}

/// A picture, or a fragment of one.
#[derive(Debug, Clone)]
pub struct Coded {
    pub picture_number: u32,
    pub format: Format,
    pub layout: SliceLayout,
    /// The transform parameters, in the unit that begins a picture.
    pub parameters: Option<Range<usize>>,
    /// The raster indices of its slices.
    pub slices: Range<u32>,
    pub slices_at: usize,
}

impl Coded {
    pub fn ends_picture(&self) -> bool {
        self.slices.end == self.layout.count()
    }
}

/// A picture of which more fragments are due.
#[derive(Debug, Clone, Copy)]
struct OpenPicture {
    number: u32,
    layout: SliceLayout,
    next_slice: u32,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Reader {
    format: Option<Format>,
    picture: Option<OpenPicture>,
}

impl Reader {
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    /// Whether more fragments of a picture are due.
    pub fn is_in_picture(&self) -> bool {
        self.picture.is_some()
    }

    /// This reader, having given up any picture that lacks fragments.
    pub fn between_pictures(self) -> Self {
        Self {
            picture: None,
            ..self
        }
    }

    /// Reads the unit that `data` begins with. `at_end` says that no byte follows `data`.
    pub fn read(&mut self, data: &[u8], at_end: bool) -> Result<DataUnit, ReadError> {
        if !may_begin_unit(data, 0) {
            return Err(Error::Missing("VC-2 parse info prefix (BBCD)").into());
        }
        let [_, _, _, _, code, a, b, c, d, _, _, _, _, body @ ..] = data else {
            return Err(ReadError::Short(PARSE_INFO_LEN));
        };
        let stated = u32::from_be_bytes([*a, *b, *c, *d]) as usize;
        let stated_len = || match stated {
            ..PARSE_INFO_LEN => Err(Error::Invalid("VC-2 parse offset", stated as u64).into()),
            _ if stated > MAX_UNIT_SIZE => Err(ReadError::Bad(Error::TooLarge {
                what: "the size of a VC-2 data unit",
                limit: MAX_UNIT_SIZE,
            })),
            _ if stated > data.len() => Err(ReadError::Short(stated)),
            _ if overruns(data, stated) => Err(DAMAGED.into()),
            _ => Ok(stated),
        };

        let (len, content) = match *code {
            parse_code::SEQUENCE_HEADER => {
                let header = short_if_truncated(SequenceHeader::parse(body), data)?;
                let end = PARSE_INFO_LEN + header.bytes.len();
                let len = if stated > end { stated_len()? } else { end };
                self.format = Some(header.format);
                let bytes = PARSE_INFO_LEN..end;
                (len, Content::SequenceHeader(bytes))
            }
            // Its offset should be 0, but FFmpeg writes 13.
            parse_code::END_OF_SEQUENCE => (PARSE_INFO_LEN, Content::EndOfSequence),
            parse_code::AUXILIARY_DATA => (stated_len()?, Content::AuxiliaryData),
            parse_code::PADDING => (stated_len()?, Content::Padding),
            parse_code::PICTURE | parse_code::FRAGMENT => {
                let coded = self.coded(data, *code == parse_code::FRAGMENT)?;
                let len = coded_len(&coded, data, stated, at_end)?;
                self.picture = (!coded.ends_picture()).then_some(OpenPicture {
                    number: coded.picture_number,
                    layout: coded.layout,
                    next_slice: coded.slices.end,
                });
                (len, Content::Coded(coded))
            }
            parse_code::LOW_DELAY_PICTURE | parse_code::LOW_DELAY_FRAGMENT
                if self.format.is_none() =>
            {
                return Err(LOW_DELAY.into());
            }
            other => return Err(Error::Invalid("VC-2 HQ parse code", other.into()).into()),
        };
        Ok(DataUnit { len, content })
    }

    fn coded(&self, data: &[u8], fragment: bool) -> Result<Coded, ReadError> {
        let format = self.format.ok_or(Error::Missing("VC-2 sequence header"))?;
        let field = |at: usize| be16(data, at).ok_or(ReadError::Short(at + 2));
        let mut at = PARSE_INFO_LEN;
        let picture_number = be32(data, at).ok_or(ReadError::Short(at + 4))?;
        at += 4;

        if fragment {
            // The length field before the count may be 0, so it is of no use.
            let count = u32::from(field(at + 2)?);
            at += 4;
            if count > 0 {
                let (x, y) = (field(at)?, field(at + 2)?);
                let picture = self
                    .picture
                    .filter(|open| open.number == picture_number)
                    .filter(|open| open.layout.index(x, y) == Some(open.next_slice))
                    .ok_or(Error::Missing("start of a fragmented VC-2 picture"))?;
                if picture.next_slice + count > picture.layout.count() {
                    return Err(Error::Invalid("VC-2 fragment slice count", count.into()).into());
                }
                return Ok(Coded {
                    picture_number,
                    format,
                    layout: picture.layout,
                    parameters: None,
                    slices: picture.next_slice..picture.next_slice + count,
                    slices_at: at + 4,
                });
            }
        }

        let parsed = TransformParameters::parse(&data[at..], format.major_version);
        let (TransformParameters { layout, .. }, len) = short_if_truncated(parsed, data)?;
        Ok(Coded {
            picture_number,
            format,
            layout,
            parameters: Some(at..at + len),
            slices: 0..if fragment { 0 } else { layout.count() },
            slices_at: at + len,
        })
    }
}

fn short_if_truncated<T>(result: Result<T, Error>, data: &[u8]) -> Result<T, ReadError> {
    result.map_err(|error| match error {
        Error::Truncated(_) => ReadError::Short(data.len() + 1),
        other => ReadError::Bad(other),
    })
}

/// Whether a unit begins at `at`, as far as `data` shows.
fn may_begin_unit(data: &[u8], at: usize) -> bool {
    data.get(at..)
        .is_some_and(|rest| PREFIX.starts_with(&rest[..rest.len().min(PREFIX.len())]))
}

/// Whether a unit of `len` bytes has lost some: the next begins within it, and not behind it.
fn overruns(data: &[u8], len: usize) -> bool {
    !may_begin_unit(data, len) && (1..len).any(|at| data[at..].starts_with(&PREFIX))
}

/// The stated length counts if another unit or the end is there. It may be 0 or, from some
/// encoders, wrong; then the slices tell.
fn coded_len(coded: &Coded, data: &[u8], stated: usize, at_end: bool) -> Result<usize, ReadError> {
    let unit_at = |at: usize| data.get(at..).is_some_and(|rest| rest.starts_with(&PREFIX));
    let plausible = (coded.slices_at..=MAX_UNIT_SIZE).contains(&stated);
    if plausible && (unit_at(stated) || (at_end && stated == data.len())) {
        return Ok(stated);
    }
    if plausible && !at_end && stated > data.len() {
        return Err(ReadError::Short(stated));
    }

    let wanted = coded.slices.len() as u32;
    let (count, len) = coded.layout.whole_slices(&data[coded.slices_at..], wanted);
    if count < wanted {
        return Err(ReadError::Short(data.len() + 1));
    }
    let end = coded.slices_at + len;
    if plausible && stated > end && !unit_at(end) && may_begin_unit(data, stated) {
        Ok(stated)
    } else if may_begin_unit(data, end) || (end == stated && !overruns(data, end)) {
        Ok(end)
    } else {
        Err(DAMAGED.into())
    }
}
