// SPDX-License-Identifier: MPL-2.0

//! Packetizes an APV access unit that arrives as subframes of a few tiles each.

use rtppro_bitstream::Error;
use rtppro_bitstream::apv::{FrameHeader, Progress, SubframeParser, len_with_signature};
use rtppro_bitstream::time::Nanos;

use super::header::Mode;
use super::wire::{self, CountedUnit, Description, FrameHeaderTracker, Settings, UnitContext};
use crate::{PacketSink, SendError};

/// Packetizes an APV access unit incrementally as its subframes arrive.
#[derive(Debug, Default)]
pub struct SubframePacketizer {
    /// The parse position and the time of the access unit that is being sent.
    open: Option<(SubframeParser, Nanos)>,
    /// Input bytes that do not yet form a complete tile, and so cannot be sent yet.
    unread: Vec<u8>,
    /// The most recent frame header, which is repeated in low-delay mode.
    header: Vec<u8>,
    /// The number of data bytes per packet in simple mode, or 0 in low-delay mode.
    room: usize,
    /// In simple mode, the bytes that do not fill a packet yet.
    unsent: Vec<u8>,
}

impl SubframePacketizer {
    pub fn abandon(&mut self) {
        self.open = None;
        self.unread.clear();
        self.unsent.clear();
    }

    pub fn packetize(
        &mut self,
        data: &[u8],
        time: Nanos,
        headers: &mut FrameHeaderTracker,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        if self
            .open
            .is_some_and(|(_, own)| own != time || len_with_signature(data).is_some())
        {
            sink.warn(&format!(
                "A damaged frame was dropped: {}",
                Error::Truncated("APV access unit")
            ));
            self.abandon();
        }
        if self.open.is_none() {
            headers.begin();
        }
        let mut cursor = self
            .open
            .map_or_else(SubframeParser::default, |open| open.0);
        let mut unread = std::mem::take(&mut self.unread);
        let is_joined = !unread.is_empty();
        if is_joined {
            unread.extend_from_slice(data);
        }
        let mut rest = if is_joined { &unread[..] } else { data };
        let result = self.send_units(&mut cursor, &mut rest, time, headers, settings, sink);
        self.unread.extend_from_slice(rest);
        self.open = Some((cursor, time));
        if result.is_err() || cursor.is_done() {
            self.abandon();
        }
        result?;
        if cursor.is_done() && !rest.is_empty() {
            return Err(Error::Invalid("au_size", cursor.len as u64 - 4).into());
        }
        Ok(())
    }

    fn send_units(
        &mut self,
        cursor: &mut SubframeParser,
        rest: &mut &[u8],
        time: Nanos,
        headers: &mut FrameHeaderTracker,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        while !cursor.is_done()
            && let Progress::Unit(unit) = cursor.advance(rest)?
        {
            let body;
            (body, *rest) = rest.split_at(unit.len);
            if let Some(range) = unit.header.clone() {
                headers.add(&FrameHeader::parse(&body[range.clone()])?);
                body[range].clone_into(&mut self.header);
            }
            let room = headers.announce(sink)?;
            let is_first = cursor.at == unit.len;
            let context = UnitContext {
                time,
                is_first,
                is_last: cursor.is_done(),
                same_header: headers.match_previous(cursor.is_done()),
            };
            if is_first {
                self.room = if settings.mode == Mode::Simple {
                    room
                } else {
                    0
                };
            }
            if self.room > 0 {
                self.send_full_packets(
                    body,
                    cursor,
                    context,
                    &Settings {
                        mode: Mode::Simple,
                        ..*settings
                    },
                    sink,
                )?;
            } else {
                let repeats = unit
                    .tile
                    .is_some_and(|(index, _)| (index + 1).is_multiple_of(settings.header_interval));
                let copy = if repeats { &self.header[..] } else { &[] };
                let unit = CountedUnit {
                    body,
                    copy,
                    header_end: unit.header.map_or(0, |header| header.end),
                };
                unit.send(
                    room,
                    context,
                    &Settings {
                        mode: Mode::LowDelay,
                        ..*settings
                    },
                    sink,
                )?;
            }
        }
        Ok(())
    }

    /// Sends `body` in simple mode, and buffers any bytes that do not fill a packet. The fragment
    /// counter is computed in advance from `au_size`, so every packet except the last of the access
    /// unit must be full.
    fn send_full_packets(
        &mut self,
        mut body: &[u8],
        cursor: &SubframeParser,
        context: UnitContext,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let (room, count) = (self.room, cursor.len.div_ceil(self.room));
        wire::check_count(count, Mode::Simple)?;
        let mut index = (cursor.at - body.len()) / room;
        while !body.is_empty() && (self.unsent.len() + body.len() >= room || context.is_last) {
            let now;
            (now, body) = body.split_at(body.len().min(room - self.unsent.len()));
            let (header, timing) = wire::packet_header(
                index,
                count,
                false,
                UnitContext {
                    is_first: true,
                    is_last: true,
                    ..context
                },
                settings,
            );
            sink.send(&[&header, &self.unsent, now], timing)?;
            self.unsent.clear();
            index += 1;
        }
        self.unsent.extend_from_slice(body);
        Ok(())
    }
}
