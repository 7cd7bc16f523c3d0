// SPDX-License-Identifier: MPL-2.0

//! Access units to packets.

use std::ops::Range;

use super::header::{Mode, PayloadHeader, Position};
use crate::bitstream::apv::{AU_PREFIX_LEN, AccessUnit, FrameHeader, PBU_PREFIX_LEN};
use crate::bitstream::time::Nanos;
use crate::engine::{PacketSink, Packetizer, SendError, Timing};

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

/// What the fragment counter counts over. Ranges are of the access unit.
#[derive(Debug, Clone)]
struct Unit {
    body: Range<usize>,
    /// The frame header, if a copy of it is to follow.
    copy: Option<Range<usize>>,
}

impl Unit {
    /// Where the copy begins and ends if the unit is laid over packets of `room` bytes.
    ///
    /// It follows the body at once, unless that would put it in the first of several packets
    /// or in one with the original. Then it opens a packet.
    fn copy_place(&self, room: usize) -> Range<usize> {
        let len = self.body.len();
        let Some(copy) = &self.copy else {
            return len..len;
        };
        let tail_at = len / room * room;
        let beside_original = self.body.start + tail_at < copy.end;
        let in_first = tail_at == 0 && len + copy.len() > room;
        let start = if beside_original || in_first {
            len.next_multiple_of(room)
        } else {
            len
        };
        start..start + copy.len()
    }

    fn packet_count(&self, room: usize) -> usize {
        self.copy_place(room).end.div_ceil(room)
    }
}

#[derive(Debug, Default)]
pub struct ApvPacketizer {
    description: Option<Description>,
    units: Vec<Unit>,
    /// The frame headers of this access unit and of the one before, less their capture times.
    headers: Vec<u8>,
    last_headers: Vec<u8>,
}

impl ApvPacketizer {
    fn read_headers(&mut self, access_unit: AccessUnit) {
        self.headers.clear();
        for frame in access_unit.frames() {
            let FrameHeader { bytes, info, .. } = frame.header;
            self.headers.extend(&bytes[..FrameHeader::CAPTURE_TIME_AT]);
            self.headers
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
    }

    fn divide(&mut self, access_unit: AccessUnit, len: usize, settings: &Settings) {
        self.units.clear();
        let tiled = access_unit
            .frames()
            .filter(|_| settings.mode == Mode::LowDelay);
        for frame in tiled {
            // What lies between two frames goes with the last tile of the first.
            if let Some(last) = self.units.last_mut() {
                last.body.end = frame.pbu.offset;
            }
            let header_at = frame.pbu.offset + PBU_PREFIX_LEN;
            for (index, tile) in frame.tiles().enumerate() {
                let repeat = (index + 1).is_multiple_of(settings.header_interval);
                self.units.push(Unit {
                    body: self.units.last().map_or(0, |last| last.body.end)..tile.end,
                    copy: repeat.then_some(header_at..header_at + frame.header.bytes.len()),
                });
            }
        }
        match self.units.last_mut() {
            Some(last) => last.body.end = len,
            None => self.units.push(Unit {
                body: 0..len,
                copy: None,
            }),
        }
    }
}

fn too_many_packets(count: usize, mode: Mode) -> SendError {
    let (unit, remedy) = match mode {
        Mode::Simple => ("An access unit", "mode=low-delay or a larger mtu"),
        Mode::LowDelay => ("A tile", "smaller tiles or a larger mtu"),
    };
    SendError::Unsupported(format!(
        "{unit} needs {count} packets, but the fragment counter allows {MAX_PACKETS}: use {remedy}"
    ))
}

/// The part of `data` that falls in `window` if `data` is placed at `at`.
#[inline]
fn visible<'a>(data: &'a [u8], at: usize, window: &Range<usize>) -> &'a [u8] {
    let clip = |place: usize| place.saturating_sub(at).min(data.len());
    &data[clip(window.start)..clip(window.end)]
}

impl Packetizer for ApvPacketizer {
    type Settings = Settings;
    type Description = Description;

    fn packetize(
        &mut self,
        data: &[u8],
        time: Nanos,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let access_unit = AccessUnit::parse(data)?;
        self.read_headers(access_unit);
        let missing = crate::bitstream::Error::Missing("first APV frame");
        sink.announce(self.description.ok_or(missing)?)?;
        // Receivers find the start of an access unit by its size and signature.
        sink.require(PayloadHeader::LEN + AU_PREFIX_LEN, "the APV headers")?;
        let room = sink.max_payload() - PayloadHeader::LEN;

        self.divide(access_unit, data.len(), settings);
        let most = self.units.iter().map(|unit| unit.packet_count(room)).max();
        if let Some(count) = most.filter(|&count| count > MAX_PACKETS) {
            return Err(too_many_packets(count, settings.mode));
        }
        let same_header = !self.headers.is_empty() && self.headers == self.last_headers;
        std::mem::swap(&mut self.headers, &mut self.last_headers);

        for unit in &self.units {
            let body = &data[unit.body.clone()];
            let copy = &data[unit.copy.clone().unwrap_or_default()];
            let (copy_at, count) = (unit.copy_place(room).start, unit.packet_count(room));
            for index in 0..count {
                let window = index * room..(index + 1) * room;
                let copied = visible(copy, copy_at, &window);
                let remaining = (count - 1 - index) as u16;
                let header = PayloadHeader {
                    mode: settings.mode,
                    position: match (index, remaining) {
                        (_, 0) => Position::LastOrOnly,
                        (0, _) => Position::First,
                        _ => Position::Middle,
                    },
                    has_copy: !copied.is_empty(),
                    same_header,
                    remaining,
                };
                let marker = match settings.marker {
                    Marker::First => unit.body.start == 0 && index == 0,
                    Marker::Last => unit.body.end == data.len() && remaining == 0,
                };
                let parts = [&header.pack(), visible(body, 0, &window), copied];
                sink.send(&parts, Timing { time, marker })?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.last_headers.clear();
    }
}
