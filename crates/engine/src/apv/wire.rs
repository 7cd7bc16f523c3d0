// SPDX-License-Identifier: MPL-2.0

//! Lays the units of an access unit over packets.

use std::ops::Range;

use rtppro_bitstream::Error;
use rtppro_bitstream::apv::{AU_PREFIX_LEN, FrameHeader};
use rtppro_bitstream::time::Nanos;

use super::header::{Mode, PayloadHeader, Position};
use crate::{PacketSink, SendError, Timing};

/// The fragment counter has 16 bits.
const MAX_PACKETS: usize = 1 << 16;

/// Which packet of an access unit has the marker bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Last,
    First,
}

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub mode: Mode,
    pub marker: Marker,
    /// In low-delay mode, the frame header follows every so many tiles; 0 for none.
    pub header_interval: usize,
}

/// The largest values among the frame headers so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Description {
    pub profile: u8,
    pub level: u8,
    pub band: u8,
}

/// What the frame headers of a stream have said.
#[derive(Debug, Default)]
pub struct Headers {
    description: Option<Description>,
    /// Those of this access unit and of the one before, less their capture times.
    current: Vec<u8>,
    before: Vec<u8>,
}

impl Headers {
    /// An access unit begins.
    pub fn begin(&mut self) {
        std::mem::swap(&mut self.current, &mut self.before);
        self.forget();
    }

    /// The last access unit has not been sent, or the next does not follow it.
    pub fn forget(&mut self) {
        self.current.clear();
    }

    pub fn add(&mut self, FrameHeader { bytes, info, .. }: &FrameHeader) {
        self.current.extend(&bytes[..FrameHeader::CAPTURE_TIME_AT]);
        self.current
            .extend(&bytes[FrameHeader::CAPTURE_TIME_AT + 1..]);
        let so_far = self
            .description
            .map_or((0, 0, 0), |d| (d.profile, d.level, d.band));
        self.description = Some(Description {
            profile: info.profile.max(so_far.0),
            level: info.level.max(so_far.1),
            band: info.band.max(so_far.2),
        });
    }

    /// Unless they are `all` there, those so far count.
    pub fn are_as_before(&self, all: bool) -> bool {
        !self.current.is_empty()
            && self.before.starts_with(&self.current)
            && (!all || self.before.len() == self.current.len())
    }

    /// Returns the room for data in a packet.
    pub fn announce(&self, sink: &mut impl PacketSink<Description>) -> Result<usize, SendError> {
        sink.announce(self.description.ok_or(Error::Missing("first APV frame"))?)?;
        // Receivers find the start of an access unit by its size and signature.
        sink.require(PayloadHeader::LEN + AU_PREFIX_LEN, "the APV headers")?;
        Ok(sink.max_payload() - PayloadHeader::LEN)
    }
}

/// What the fragment counter counts over.
#[derive(Debug, Clone, Copy)]
pub struct Unit<'a> {
    pub body: &'a [u8],
    /// The frame header, if a copy of it is to follow.
    pub copy: &'a [u8],
    /// Where the original ends in the body; 0 if it is not there.
    pub header_end: usize,
}

/// Where a unit stands in its stream.
#[derive(Debug, Clone, Copy)]
pub struct Stretch {
    pub time: Nanos,
    /// It is the first, or the last, of its access unit.
    pub opens: bool,
    pub ends: bool,
    pub same_header: bool,
}

pub fn check_count(count: usize, mode: Mode) -> Result<(), SendError> {
    let (unit, remedy) = match mode {
        _ if count <= MAX_PACKETS => return Ok(()),
        Mode::Simple => ("An access unit", "mode=low-delay or a larger mtu"),
        Mode::LowDelay => ("A tile", "smaller tiles or a larger mtu"),
    };
    Err(SendError::Unsupported(format!(
        "{unit} needs {count} packets, but the fragment counter allows {MAX_PACKETS}: use {remedy}"
    )))
}

/// The payload header and timing of packet `index` of a unit's `count`.
#[inline]
pub fn label(
    index: usize,
    count: usize,
    has_copy: bool,
    stretch: Stretch,
    settings: &Settings,
) -> ([u8; PayloadHeader::LEN], Timing) {
    let remaining = (count - 1 - index) as u16;
    let position = match (index, remaining) {
        (_, 0) => Position::LastOrOnly,
        (0, _) => Position::First,
        _ => Position::Middle,
    };
    let marker = match settings.marker {
        Marker::First => stretch.opens && index == 0,
        Marker::Last => stretch.ends && remaining == 0,
    };
    let header = PayloadHeader {
        mode: settings.mode,
        position,
        has_copy,
        same_header: stretch.same_header,
        remaining,
    };
    (
        header.pack(),
        Timing {
            time: stretch.time,
            marker,
        },
    )
}

/// The part of `data` that falls in `window` if `data` is placed at `at`.
#[inline]
fn visible<'a>(data: &'a [u8], at: usize, window: &Range<usize>) -> &'a [u8] {
    let clip = |place: usize| place.saturating_sub(at).min(data.len());
    &data[clip(window.start)..clip(window.end)]
}

impl Unit<'_> {
    /// Where the copy begins if the unit is laid over packets of `room` bytes.
    ///
    /// It follows the body at once, unless that would put it in the first of several packets
    /// or in one with the original. Then it opens a packet.
    fn copy_at(&self, room: usize) -> usize {
        let len = self.body.len();
        let tail_at = len / room * room;
        let in_first = tail_at == 0 && len + self.copy.len() > room;
        if !self.copy.is_empty() && (tail_at < self.header_end || in_first) {
            len.next_multiple_of(room)
        } else {
            len
        }
    }

    pub fn packet_count(&self, room: usize) -> usize {
        (self.copy_at(room) + self.copy.len()).div_ceil(room)
    }

    pub fn send(
        &self,
        room: usize,
        stretch: Stretch,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let copy_at = self.copy_at(room);
        let count = self.packet_count(room);
        check_count(count, settings.mode)?;
        for index in 0..count {
            let window = index * room..(index + 1) * room;
            let copied = visible(self.copy, copy_at, &window);
            let (header, timing) = label(index, count, !copied.is_empty(), stretch, settings);
            sink.send(&[&header, visible(self.body, 0, &window), copied], timing)?;
        }
        Ok(())
    }
}
