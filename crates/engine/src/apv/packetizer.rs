// SPDX-License-Identifier: MPL-2.0

//! Packetizes APV access units into RTP payloads.

use rtppro_bitstream::apv::{AccessUnit, PBU_PREFIX_LEN};
use rtppro_bitstream::time::Nanos;

use super::header::Mode;
use super::parts::SubframePacketizer;
use super::wire::{
    CountedUnit, Description, FrameHeaderTracker, Settings, UnitContext, check_count,
};
use crate::{PacketSink, Packetizer, SendError};

/// The byte ranges in the access unit of a [`CountedUnit`]'s body and of the frame header to repeat
/// after it.
#[derive(Debug, Clone, Default)]
struct UnitRanges {
    body: std::ops::Range<usize>,
    copy: std::ops::Range<usize>,
}

impl UnitRanges {
    fn unit<'a>(&self, data: &'a [u8]) -> CountedUnit<'a> {
        CountedUnit {
            body: &data[self.body.clone()],
            copy: &data[self.copy.clone()],
            header_end: self.copy.end.saturating_sub(self.body.start),
        }
    }
}

#[derive(Debug, Default)]
pub struct ApvPacketizer {
    headers: FrameHeaderTracker,
    units: Vec<UnitRanges>,
    parts: SubframePacketizer,
}

impl ApvPacketizer {
    /// Splits the access unit into one unit per tile in low-delay mode, or a single unit in simple
    /// mode.
    fn split_into_units(&mut self, access_unit: AccessUnit, len: usize, settings: &Settings) {
        self.units.clear();
        for frame in access_unit
            .frames()
            .filter(|_| settings.mode == Mode::LowDelay)
        {
            // Any data between two frames is sent with the last tile of the earlier frame.
            if let Some(last) = self.units.last_mut() {
                last.body.end = frame.pbu.offset;
            }
            let header_at = frame.pbu.offset + PBU_PREFIX_LEN;
            for (index, tile) in frame.tiles().enumerate() {
                let repeat = (index + 1).is_multiple_of(settings.header_interval);
                self.units.push(UnitRanges {
                    body: self.units.last().map_or(0, |last| last.body.end)..tile.end,
                    copy: if repeat {
                        header_at..header_at + frame.header.bytes.len()
                    } else {
                        0..0
                    },
                });
            }
        }
        match self.units.last_mut() {
            Some(last) => last.body.end = len,
            None => self.units.push(UnitRanges {
                body: 0..len,
                copy: 0..0,
            }),
        }
    }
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
        self.headers.begin();
        for frame in access_unit.frames() {
            self.headers.add(&frame.header);
        }
        let room = self.headers.announce(sink)?;
        self.split_into_units(access_unit, data.len(), settings);
        let most = self
            .units
            .iter()
            .map(|place| place.unit(data).packet_count(room))
            .max();
        check_count(most.unwrap_or(0), settings.mode)?;
        let same_header = self.headers.match_previous(true);
        for place in &self.units {
            let context = UnitContext {
                time,
                is_first: place.body.start == 0,
                is_last: place.body.end == data.len(),
                same_header,
            };
            place.unit(data).send(room, context, settings, sink)?;
        }
        Ok(())
    }

    fn packetize_subframe(
        &mut self,
        data: &[u8],
        time: Nanos,
        settings: &Settings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        self.parts
            .packetize(data, time, &mut self.headers, settings, sink)
    }

    fn flush(&mut self) {
        self.headers.forget();
        self.parts.abandon();
    }
}
