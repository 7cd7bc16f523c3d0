// SPDX-License-Identifier: MPL-2.0

//! Walks an access unit a tile at a time, while the rest of it has yet to come.

use std::ops::Range;

use super::{AU_PREFIX_LEN, Format, FrameHeader, MAX_PBUS, PBU_PREFIX_LEN, PbuStart, TileStart};
use super::{metadata, pbu_type, signed_len};
use crate::{Error, MAX_UNIT_SIZE, Result};

/// A tile with what precedes it and, if it is the last of its frame, all up to the next frame.
/// Its ranges count from its own start.
#[derive(Debug, Clone)]
pub struct Unit {
    pub len: usize,
    /// The frame header, if the tile is the first of its frame.
    pub header: Option<Range<usize>>,
    /// Its index and place. An access unit without a frame is one unit without a tile.
    pub tile: Option<(usize, Range<usize>)>,
}

#[derive(Debug, Clone)]
pub enum Progress {
    Unit(Unit),
    /// The unit has at least this many bytes.
    Need(usize),
}

/// The frame that the next unit goes on with.
#[derive(Debug, Clone, Copy)]
pub struct OpenFrame {
    /// Where its PBU begins in the access unit.
    pub offset: usize,
    pub start: PbuStart,
    pub next_tile: usize,
    tile_count: usize,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Cursor {
    /// Where the next unit begins, and the length of the access unit once that is known.
    pub at: usize,
    pub len: usize,
    pub frame: Option<OpenFrame>,
    /// The frames that have begun, and the PBU header of the last.
    pub frames: usize,
    pub last_frame: [u8; 4],
    /// The stream's format, as far as the units so far tell.
    pub format: Option<Format>,
    /// The PBU header of the frame that the format is from.
    main: Option<[u8; 4]>,
    pbus: usize,
}

enum Stop {
    Need(usize),
    Bad(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Bad(error)
    }
}

fn part(data: &[u8], at: usize, len: usize) -> std::result::Result<&[u8], Stop> {
    data.get(at..at + len).ok_or(Stop::Need(at + len))
}

impl Cursor {
    /// `format` is that of the access unit before.
    pub fn new(format: Option<Format>) -> Self {
        Self {
            format,
            ..Self::default()
        }
    }

    pub fn is_done(&self) -> bool {
        self.at > 0 && self.at == self.len
    }

    /// `rest` begins where the last unit ended. It may go on past the access unit.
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
            Err(Stop::Need(len)) => Ok(Progress::Need(len)),
            Err(Stop::Bad(cause)) => Err(cause),
        }
    }

    /// Passes the PBUs from `at` on, up to a frame or the end.
    fn skip_others(
        &mut self,
        rest: &[u8],
        mut at: usize,
    ) -> std::result::Result<(usize, Option<PbuStart>), Stop> {
        while self.at + at < self.len {
            let left = self.len - self.at - at;
            let start = PbuStart::parse(part(rest, at, PBU_PREFIX_LEN.min(left))?);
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
            let body = &part(rest, at, start.len)?[PBU_PREFIX_LEN..];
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
    ) -> std::result::Result<(OpenFrame, Range<usize>), Stop> {
        let body_at = at + PBU_PREFIX_LEN;
        let end = at + start.len;
        let header = match FrameHeader::parse(&rest[body_at..end.min(rest.len())]) {
            Err(Error::Truncated(_)) if rest.len() < end => return Err(Stop::Need(rest.len() + 1)),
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

    fn read(&mut self, rest: &[u8]) -> std::result::Result<Unit, Stop> {
        const LONGEST_TILE_START: usize = 24;
        let first = if self.at == 0 { AU_PREFIX_LEN } else { 0 };
        if self.at == 0 {
            self.len = signed_len(part(rest, 0, AU_PREFIX_LEN)?)
                .ok_or(Error::Missing("APV signature (aPv1)"))?;
            if !(AU_PREFIX_LEN + PBU_PREFIX_LEN..=MAX_UNIT_SIZE).contains(&self.len) {
                return Err(Error::Invalid("au_size", self.len as u64 - 4).into());
            }
        }
        let (mut frame, header) = match self.frame {
            Some(frame) => (frame, None),
            None => match self.skip_others(rest, first)? {
                (len, None) => {
                    return Ok(Unit {
                        len,
                        header: None,
                        tile: None,
                    });
                }
                (at, Some(start)) => {
                    let (frame, header) = self.open_frame(rest, at, start)?;
                    // Metadata before the frame can be read now that its group is known.
                    if at > first {
                        self.skip_others(rest, first)?;
                    }
                    (frame, Some(header))
                }
            },
        };
        let (at, end) = (
            header.as_ref().map_or(0, |header| header.end),
            frame.offset + frame.start.len - self.at,
        );
        let tile = match TileStart::parse(&rest[at..end.min(rest.len())]) {
            None if rest.len() < end.min(at + LONGEST_TILE_START) && signed_len(rest).is_none() => {
                return Err(Stop::Need(rest.len() + 1));
            }
            tile => tile.filter(|tile| tile.index == frame.next_tile && tile.len <= end - at),
        };
        let tile = tile.ok_or(Error::Missing("start of an APV tile"))?;
        frame.next_tile += 1;
        self.frame = Some(frame).filter(|frame| frame.next_tile < frame.tile_count);
        let len = if self.frame.is_some() {
            at + tile.len
        } else {
            self.skip_others(rest, end)?.0
        };
        part(rest, 0, len)?;
        Ok(Unit {
            len,
            header,
            tile: Some((tile.index, at..at + tile.len)),
        })
    }
}
