// SPDX-License-Identifier: MPL-2.0

//! Fragments an APV access unit, or each of its tiles, into RTP packets.

use std::ops::Range;

use rtppro_bitstream::Error;
use rtppro_bitstream::apv::{AU_PREFIX_LEN, FrameHeader};
use rtppro_bitstream::time::Nanos;

use super::header::{FragmentPosition, Mode, PayloadHeader};
use crate::{PacketSink, SendError, Timing};

/// The maximum number of packets for one access unit or tile. The fragment counter has 16 bits.
const MAX_PACKETS: usize = 1 << 16;

/// Which packet of an access unit has the marker bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Marker {
    Last,
    First,
}

/// The settings of the APV packetizer.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub mode: Mode,
    pub marker: Marker,
    /// In low-delay mode, the frame header is repeated after every `header_interval` tiles. 0
    /// disables the repetition.
    pub header_interval: usize,
}

/// The highest profile, level and band in the stream's frame headers so far, which are signalled to
/// receivers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Description {
    pub profile: u8,
    pub level: u8,
    pub band: u8,
}

/// Tracks the frame headers of a stream, to derive the stream's [`Description`] and the S bit of
/// the payload header.
#[derive(Debug, Default)]
pub struct FrameHeaderTracker {
    description: Option<Description>,
    /// The concatenated frame headers of the current access unit, without their capture time
    /// fields.
    current: Vec<u8>,
    /// The frame headers of the previous access unit, in the same form as `current`.
    before: Vec<u8>,
}

impl FrameHeaderTracker {
    /// Starts a new access unit. The current frame headers become the previous ones.
    pub fn begin(&mut self) {
        std::mem::swap(&mut self.current, &mut self.before);
        self.forget();
    }

    /// Discards the current frame headers, so that the next access unit does not set the S bit. Use
    /// this if the current access unit was not sent, or if a discontinuity follows it.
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

    /// Returns whether the frame headers of the current access unit equal those of the previous
    /// one. If `all` is false, more headers may follow, and only the headers added so far are
    /// compared.
    pub fn match_previous(&self, all: bool) -> bool {
        !self.current.is_empty()
            && self.before.starts_with(&self.current)
            && (!all || self.before.len() == self.current.len())
    }

    /// Reports the stream's description to `sink`, and returns the number of data bytes that fit in
    /// a packet after the payload header.
    pub fn announce(&self, sink: &mut impl PacketSink<Description>) -> Result<usize, SendError> {
        sink.announce(self.description.ok_or(Error::Missing("first APV frame"))?)?;
        // Receivers detect the start of an access unit by its size and signature, so both must fit
        // in the first packet.
        sink.require(PayloadHeader::LEN + AU_PREFIX_LEN, "the APV headers")?;
        Ok(sink.max_payload() - PayloadHeader::LEN)
    }
}

/// The data that is fragmented with one countdown of the fragment counter: an access unit in simple
/// mode, or a tile with its adjacent headers in low-delay mode.
#[derive(Debug, Clone, Copy)]
pub struct CountedUnit<'a> {
    pub body: &'a [u8],
    /// The copy of the frame header to send after `body`. Empty if the header is not repeated.
    pub copy: &'a [u8],
    /// The offset in `body` at which the original frame header ends, or 0 if `body` does not
    /// contain it.
    pub header_end: usize,
}

/// The properties of a [`CountedUnit`] that determine the timestamp, marker bit and S bit of its
/// packets.
#[derive(Debug, Clone, Copy)]
pub struct UnitContext {
    pub time: Nanos,
    /// Whether the unit is the first of its access unit.
    pub is_first: bool,
    /// Whether the unit is the last of its access unit.
    pub is_last: bool,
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

/// Returns the payload header and timing for packet number `index` of a unit that has `count`
/// packets.
#[inline]
pub fn packet_header(
    index: usize,
    count: usize,
    has_copy: bool,
    context: UnitContext,
    settings: &Settings,
) -> ([u8; PayloadHeader::LEN], Timing) {
    let remaining = (count - 1 - index) as u16;
    let position = match (index, remaining) {
        (_, 0) => FragmentPosition::LastOrOnly,
        (0, _) => FragmentPosition::First,
        _ => FragmentPosition::Middle,
    };
    let marker = match settings.marker {
        Marker::First => context.is_first && index == 0,
        Marker::Last => context.is_last && remaining == 0,
    };
    let header = PayloadHeader {
        mode: settings.mode,
        position,
        has_copy,
        same_header: context.same_header,
        remaining,
    };
    (
        header.pack(),
        Timing {
            time: context.time,
            marker,
        },
    )
}

/// Returns the bytes of `data` that lie within the byte range `window`, given that `data` starts at
/// offset `at`.
#[inline]
fn bytes_in_window<'a>(data: &'a [u8], at: usize, window: &Range<usize>) -> &'a [u8] {
    let clip = |place: usize| place.saturating_sub(at).min(data.len());
    &data[clip(window.start)..clip(window.end)]
}

impl CountedUnit<'_> {
    /// Returns the offset of the repeated frame header when the unit is split into packets of
    /// `room` data bytes.
    ///
    /// The repeated header directly follows the body, unless it would then start in the first of
    /// several packets or share a packet with the original header. In those cases it starts a new
    /// packet.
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
        context: UnitContext,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let copy_at = self.copy_at(room);
        let count = self.packet_count(room);
        check_count(count, settings.mode)?;
        for index in 0..count {
            let window = index * room..(index + 1) * room;
            let copied = bytes_in_window(self.copy, copy_at, &window);
            let (header, timing) =
                packet_header(index, count, !copied.is_empty(), context, settings);
            sink.send(
                &[&header, bytes_in_window(self.body, 0, &window), copied],
                timing,
            )?;
        }
        Ok(())
    }
}
