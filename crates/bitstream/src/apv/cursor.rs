// SPDX-License-Identifier: MPL-2.0

//! Incremental parsing of an APV access unit, one tile at a time, before all of it has arrived.

use std::ops::Range;

use super::{AU_PREFIX_LEN, Format, FrameHeader, MAX_PBUS, PBU_PREFIX_LEN, PbuStart, TileHeader};
use super::{len_with_signature, metadata, pbu_type};
use crate::{Error, MAX_UNIT_SIZE, Result};

/// One tile of an access unit, together with any headers and non-frame PBUs that precede it. The
/// last tile of a frame also includes all data up to the next frame or the end of the access unit.
///
/// Byte ranges are relative to the start of the subframe.
#[derive(Debug, Clone)]
pub struct Subframe {
    pub len: usize,
    /// The byte range of the frame header, if the tile is the first of its frame.
    pub header: Option<Range<usize>>,
    /// The index and byte range of the tile. This is `None` for an access unit without a frame,
    /// which is returned as a single subframe.
    pub tile: Option<(usize, Range<usize>)>,
}

/// The result of [`SubframeParser::advance`].
#[derive(Debug, Clone)]
pub enum Progress {
    /// The next subframe is complete.
    Unit(Subframe),
    /// The next subframe is incomplete, and at least this many bytes are needed in total.
    Need(usize),
}

/// A partly parsed frame, whose next tile starts the next subframe.
#[derive(Debug, Clone, Copy)]
pub struct OpenFrame {
    /// The byte offset of the frame PBU within the access unit.
    pub offset: usize,
    pub start: PbuStart,
    pub next_tile: usize,
    tile_count: usize,
}

/// An incremental parser that splits one APV access unit into subframes of one tile each.
#[derive(Debug, Clone, Copy, Default)]
pub struct SubframeParser {
    /// The byte offset of the next subframe within the access unit.
    pub at: usize,
    /// The length of the access unit, or 0 until the first subframe has been parsed.
    pub len: usize,
    pub frame: Option<OpenFrame>,
    /// The number of frames whose header has been parsed.
    pub frames: usize,
    /// The PBU header of the most recent frame.
    pub last_frame: [u8; 4],
    /// The stream format, updated from the subframes parsed so far.
    pub format: Option<Format>,
    /// The PBU header of the frame from which `format` was taken.
    main: Option<[u8; 4]>,
    pbus: usize,
}

/// The reason why a subframe could not be parsed: more bytes are needed, or the data is invalid.
enum ParseError {
    Need(usize),
    Invalid(Error),
}

impl From<Error> for ParseError {
    fn from(error: Error) -> Self {
        Self::Invalid(error)
    }
}

fn require_bytes(data: &[u8], at: usize, len: usize) -> std::result::Result<&[u8], ParseError> {
    data.get(at..at + len).ok_or(ParseError::Need(at + len))
}

impl SubframeParser {
    /// Creates a cursor at the start of an access unit. `format` is the stream format after the
    /// previous access unit.
    pub fn new(format: Option<Format>) -> Self {
        Self {
            format,
            ..Self::default()
        }
    }

    pub fn is_done(&self) -> bool {
        self.at > 0 && self.at == self.len
    }

    /// Parses the next subframe. `rest` must start where the previous subframe ended, and may
    /// extend past the end of the access unit.
    pub fn advance(&mut self, rest: &[u8]) -> Result<Progress> {
        let mut next = *self;
        match next.read(rest) {
            Ok(unit) => {
                *self = Self {
                    at: self.at + unit.len,
                    ..next
                };
                Ok(Progress::Unit(unit))
            }
            Err(ParseError::Need(len)) => Ok(Progress::Need(len)),
            Err(ParseError::Invalid(cause)) => Err(cause),
        }
    }

    /// Skips non-frame PBUs from offset `at` in `rest`, and applies their HDR metadata to the
    /// format. Returns the offset and header of the next frame PBU, or the offset of the end of the
    /// access unit and `None`.
    fn skip_non_frame_pbus(
        &mut self,
        rest: &[u8],
        mut at: usize,
    ) -> std::result::Result<(usize, Option<PbuStart>), ParseError> {
        while self.at + at < self.len {
            let left = self.len - self.at - at;
            let start = PbuStart::parse(require_bytes(rest, at, PBU_PREFIX_LEN.min(left))?);
            let start = start
                .filter(|start| start.len <= left)
                .ok_or(Error::Truncated("APV PBU"))?;
            self.pbus += 1;
            if self.pbus > 2 * MAX_PBUS {
                return Err(Error::TooLarge {
                    what: "the number of PBUs in an access unit",
                    limit: MAX_PBUS,
                }
                .into());
            }
            if start.is_frame() {
                return Ok((at, Some(start)));
            }
            let body = &require_bytes(rest, at, start.len)?[PBU_PREFIX_LEN..];
            let applies =
                |main: [u8; 4]| start.header[1..3] == main[1..3] || start.header[1..3] == [0, 0];
            if let Some(format) = self.format.as_mut().filter(|_| {
                start.kind() == Some(pbu_type::METADATA) && self.main.is_some_and(applies)
            }) {
                metadata::read_hdr(body, format);
            }
            at += start.len;
        }
        Ok((at, None))
    }

    fn open_frame(
        &mut self,
        rest: &[u8],
        at: usize,
        start: PbuStart,
    ) -> std::result::Result<(OpenFrame, Range<usize>), ParseError> {
        let body_at = at + PBU_PREFIX_LEN;
        let end = at + start.len;
        let header = match FrameHeader::parse(&rest[body_at..end.min(rest.len())]) {
            Err(Error::Truncated(_)) if rest.len() < end => {
                return Err(ParseError::Need(rest.len() + 1));
            }
            parsed => parsed?,
        };
        if self.main.is_none_or(|main| {
            main[0] != pbu_type::PRIMARY_FRAME && start.header[0] == pbu_type::PRIMARY_FRAME
        }) {
            self.format = Some(Format::of(&header, self.format));
            self.main = Some(start.header);
        }
        self.frames += 1;
        self.last_frame = start.header;
        let frame = OpenFrame {
            offset: self.at + at,
            start,
            next_tile: 0,
            tile_count: header.tile_count(),
        };
        Ok((frame, body_at..body_at + header.bytes.len()))
    }

    fn read(&mut self, rest: &[u8]) -> std::result::Result<Subframe, ParseError> {
        const LONGEST_TILE_START: usize = 24;
        let first = if self.at == 0 { AU_PREFIX_LEN } else { 0 };
        if self.at == 0 {
            self.len = len_with_signature(require_bytes(rest, 0, AU_PREFIX_LEN)?)
                .ok_or(Error::Missing("APV signature (aPv1)"))?;
            if !(AU_PREFIX_LEN + PBU_PREFIX_LEN..=MAX_UNIT_SIZE).contains(&self.len) {
                return Err(Error::Invalid("au_size", self.len as u64 - 4).into());
            }
        }
        let (mut frame, header) = match self.frame {
            Some(frame) => (frame, None),
            None => match self.skip_non_frame_pbus(rest, first)? {
                (len, None) => {
                    return Ok(Subframe {
                        len,
                        header: None,
                        tile: None,
                    });
                }
                (at, Some(start)) => {
                    let (frame, header) = self.open_frame(rest, at, start)?;
                    // Parse the metadata PBUs before the frame again, now that the frame's
                    // `group_id` is known.
                    if at > first {
                        self.skip_non_frame_pbus(rest, first)?;
                    }
                    (frame, Some(header))
                }
            },
        };
        let (at, end) = (
            header.as_ref().map_or(0, |header| header.end),
            frame.offset + frame.start.len - self.at,
        );
        let tile = match TileHeader::parse(&rest[at..end.min(rest.len())]) {
            None if rest.len() < end.min(at + LONGEST_TILE_START)
                && len_with_signature(rest).is_none() =>
            {
                return Err(ParseError::Need(rest.len() + 1));
            }
            tile => tile.filter(|tile| tile.index == frame.next_tile && tile.len <= end - at),
        };
        let tile = tile.ok_or(Error::Missing("start of an APV tile"))?;
        frame.next_tile += 1;
        self.frame = Some(frame).filter(|frame| frame.next_tile < frame.tile_count);
        let len = if self.frame.is_some() {
            at + tile.len
        } else {
            self.skip_non_frame_pbus(rest, end)?.0
        };
        require_bytes(rest, 0, len)?;
        Ok(Subframe {
            len,
            header,
            tile: Some((tile.index, at..at + tile.len)),
        })
    }
}
