// SPDX-License-Identifier: MPL-2.0

//! Parses a VC-2 stream one data unit at a time.

use std::ops::Range;

use super::{Format, LOW_DELAY, PARSE_INFO_LEN, PREFIX, parse_code};
use super::{SequenceHeader, SliceLayout, TransformParameters};
use crate::{Error, MAX_UNIT_SIZE, be16, be32};

const UNIT: &str = "VC-2 data unit";
pub(super) const DAMAGED: Error = Error::Missing("end of a damaged VC-2 data unit");

/// The reason why a data unit could not be read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ReadError {
    /// The data unit is incomplete, and at least this many bytes are needed in total.
    Short(usize),
    /// The data unit is invalid or unsupported.
    Bad(Error),
}

impl From<Error> for ReadError {
    fn from(error: Error) -> Self {
        Self::Bad(error)
    }
}

impl ReadError {
    /// Converts this error for use at the end of the stream, where an incomplete data unit is a
    /// truncation error.
    pub fn at_end(self) -> Error {
        match self {
            Self::Short(_) => Error::Truncated(UNIT),
            Self::Bad(error) => error,
        }
    }
}

/// A parsed VC-2 data unit. Byte offsets in `content` are relative to the start of the unit's parse
/// info header.
#[derive(Debug, Clone)]
pub struct DataUnit {
    pub len: usize,
    pub content: Content,
}

/// The type and parsed content of a VC-2 data unit.
#[derive(Debug, Clone)]
pub enum Content {
    SequenceHeader(Range<usize>),
    EndOfSequence,
    AuxiliaryData,
    Padding,
    Coded(Coded),
}

/// A VC-2 picture or picture fragment data unit.
#[derive(Debug, Clone)]
pub struct Coded {
    pub picture_number: u32,
    pub format: Format,
    pub layout: SliceLayout,
    /// The byte range of the transform parameters. Only the first data unit of a picture has them.
    pub parameters: Option<Range<usize>>,
    /// The raster scan indices of the slices in this data unit.
    pub slices: Range<u32>,
    /// The byte offset of the first slice.
    pub slices_at: usize,
}

impl Coded {
    pub fn ends_picture(&self) -> bool {
        self.slices.end == self.layout.count()
    }
}

/// A fragmented picture whose remaining fragments have not been read yet.
#[derive(Debug, Clone, Copy)]
struct PartialPicture {
    number: u32,
    layout: SliceLayout,
    next_slice: u32,
}

/// A parser for VC-2 data units, which tracks the sequence format and the current fragmented
/// picture.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reader {
    format: Option<Format>,
    picture: Option<PartialPicture>,
}

impl Reader {
    pub fn format(&self) -> Option<Format> {
        self.format
    }

    /// Returns whether the reader is inside a fragmented picture and expects more fragments.
    pub fn is_in_picture(&self) -> bool {
        self.picture.is_some()
    }

    /// Returns a copy of this reader that has discarded any incomplete fragmented picture.
    pub fn between_pictures(self) -> Self {
        Self {
            picture: None,
            ..self
        }
    }

    /// Parses the data unit at the start of `data`. `at_end` means that the stream ends after
    /// `data`.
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
            _ if overlaps_next_unit(data, stated) => Err(DAMAGED.into()),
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
            // The next parse offset is ignored here: it should be 0, but FFmpeg writes 13.
            parse_code::END_OF_SEQUENCE => (PARSE_INFO_LEN, Content::EndOfSequence),
            parse_code::AUXILIARY_DATA => (stated_len()?, Content::AuxiliaryData),
            parse_code::PADDING => (stated_len()?, Content::Padding),
            parse_code::PICTURE | parse_code::FRAGMENT => {
                let coded = self.coded(data, *code == parse_code::FRAGMENT)?;
                let len = coded_len(&coded, data, stated, at_end)?;
                self.picture = (!coded.ends_picture()).then_some(PartialPicture {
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
            // Ignore the fragment data length before the slice count, because it may be 0.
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

/// Returns whether the bytes at offset `at` match the parse info prefix, as far as `data` extends.
fn may_begin_unit(data: &[u8], at: usize) -> bool {
    data.get(at..)
        .is_some_and(|rest| PREFIX.starts_with(&rest[..rest.len().min(PREFIX.len())]))
}

/// Returns whether the data unit of nominal length `len` is truncated: the next parse info prefix
/// is found inside that length instead of directly after it.
fn overlaps_next_unit(data: &[u8], len: usize) -> bool {
    !may_begin_unit(data, len) && (1..len).any(|at| data[at..].starts_with(&PREFIX))
}

/// Returns the length of a picture or fragment data unit.
///
/// `stated` is the next parse offset, which is trusted if it points to another data unit or to the
/// end of the stream. The offset may be 0, and some encoders write a wrong value. In those cases
/// the length is found by parsing the slice lengths.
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
    } else if may_begin_unit(data, end) || (end == stated && !overlaps_next_unit(data, end)) {
        Ok(end)
    } else {
        Err(DAMAGED.into())
    }
}
