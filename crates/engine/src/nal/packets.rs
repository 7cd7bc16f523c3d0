// SPDX-License-Identifier: MPL-2.0

//! Writes NAL units as single NAL unit packets, aggregation packets and fragmentation units.

use std::ops::Range;

use rtppro_bitstream::nal::{HEADER_LEN, NalHeader, Syntax};
use rtppro_bitstream::time::Nanos;

use super::wire::{FIRST_FRAGMENT, IdFieldPosition, LAST_FRAGMENT, PayloadLayout};
use crate::{PacketSink, Payload, SendError, Timing};

/// Which NAL units the packetizer may combine in one aggregation packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Aggregation {
    None,
    WithinFrame,
    /// Aggregates NAL units from frames whose times differ by at most this duration.
    AcrossFrames(Nanos),
}

impl Aggregation {
    /// The longest time span of a multi-time aggregation packet, whose timestamp offsets have 16
    /// bits at 90 kHz.
    pub const MAX_SPAN: Nanos = 728_000_000;
}

/// A NAL unit that is queued for packetization.
#[derive(Debug, Clone)]
pub struct OutgoingUnit {
    /// The byte range of the NAL unit, including its header, in the accompanying data buffer.
    pub range: Range<usize>,
    pub header: NalHeader,
    /// The tile, submesh or displacement id, if the NAL unit type has one.
    pub id: Option<u16>,
    pub don: u16,
    pub random_access: bool,
    pub timing: Timing,
}

/// The NAL units that share one aggregation packet, or one NAL unit that is sent alone and
/// fragmented if necessary.
#[derive(Debug, Clone, Copy)]
pub struct PacketGroup<'a> {
    wire: PayloadLayout,
    pub units: &'a [OutgoingUnit],
    /// The payload length if the group is sent as a single-time aggregation packet.
    len: usize,
    earliest: Nanos,
    latest: Nanos,
    id: Option<u16>,
}

impl<'a> PacketGroup<'a> {
    /// Returns the smallest payload size with which any NAL unit can be sent, which is the size of
    /// a first fragment with one byte of data.
    pub fn min_payload(wire: PayloadLayout) -> usize {
        let fields =
            usize::from(wire.is_numbered()) + usize::from(wire.id_place == IdFieldPosition::Packet);
        HEADER_LEN + 1 + 2 * fields + 1
    }

    /// Groups as many NAL units from the start of `units` as can share a payload of `room` bytes.
    /// The group has at least one NAL unit. Returns `None` if `units` is empty.
    pub fn first(
        units: &'a [OutgoingUnit],
        wire: PayloadLayout,
        aggregation: Aggregation,
        mut room: usize,
    ) -> Option<Self> {
        let first = units.first()?;
        let numbered = usize::from(wire.is_numbered());
        let unit_len = |unit: &OutgoingUnit| {
            let id_len = 2 * usize::from(wire.has_unit_id(unit.header.kind()));
            numbered + id_len + 2 + unit.range.len()
        };
        let mut group = Self {
            wire,
            units: &units[..1],
            len: HEADER_LEN
                + 2 * usize::from(wire.id_place == IdFieldPosition::Packet)
                + numbered
                + unit_len(first),
            earliest: first.timing.time,
            latest: first.timing.time,
            id: first.id,
        };
        let span = match aggregation {
            Aggregation::None => return Some(group),
            Aggregation::WithinFrame => 0,
            Aggregation::AcrossFrames(span) => span,
        };
        if wire.id_place == IdFieldPosition::Unit {
            room = room
                .min(usize::from(PayloadLayout::lowest_header_without_id(Syntax::Basemesh)) - 1);
        }

        for (count, pair) in (2..).zip(units.windows(2)) {
            let before = &pair[0];
            let unit = &pair[1];
            let grown = Self {
                units: &units[..count],
                len: group.len + unit_len(unit),
                earliest: group.earliest.min(unit.timing.time),
                latest: group.latest.max(unit.timing.time),
                id: group.id.or(unit.id),
                wire,
            };
            let step = unit.don.wrapping_sub(before.don).wrapping_sub(1);
            let from_first = unit.don.wrapping_sub(first.don);
            let numbers_fit = step <= 255 && (!grown.is_multi_time() || from_first <= 255);
            let one_id = unit.id.is_none() || unit.id == grown.id;
            // A receiver separates the frames in a packet only by timestamp, so two frames with the
            // same time must not share a packet.
            let distinct = !before.timing.marker || before.timing.time != unit.timing.time;
            if grown.payload_len() > room
                || grown.span() > span
                || !distinct
                || (wire.is_numbered() && !numbers_fit)
                || (wire.id_place == IdFieldPosition::Packet && !one_id)
            {
                break;
            }
            group = grown;
        }
        Some(group)
    }

    pub fn span(&self) -> Nanos {
        self.latest - self.earliest
    }

    fn is_multi_time(&self) -> bool {
        self.span() > 0
    }

    pub fn payload_len(&self) -> usize {
        let offsets = 2 * self.units.len() + usize::from(self.wire.is_numbered());
        self.len + if self.is_multi_time() { offsets } else { 0 }
    }

    pub fn send<D>(&self, data: &[u8], sink: &mut impl PacketSink<D>) -> Result<(), SendError> {
        if let [unit] = self.units {
            return send_alone(
                unit,
                &data[unit.range.clone()][HEADER_LEN..],
                self.wire,
                sink,
            );
        }
        let marker = self.units.last().is_some_and(|unit| unit.timing.marker);
        let timing = Timing {
            time: self.earliest,
            marker,
        };
        let clock = self.is_multi_time().then(|| sink.clock());
        sink.send_with(self.payload_len(), timing, |payload| {
            self.write(data, clock.as_deref(), payload)
        })
    }

    /// Writes the payload of an aggregation packet. `clock` converts times to RTP clock ticks, and
    /// is required for a multi-time aggregation packet.
    fn write(&self, data: &[u8], clock: Option<&dyn Fn(Nanos) -> u64>, payload: &mut Payload) {
        let Self { wire, units, .. } = *self;
        let multi_time = self.is_multi_time();
        let headers = || units.iter().map(|unit| unit.header);
        let header = NalHeader::new(
            headers().any(NalHeader::forbidden),
            if multi_time {
                PayloadLayout::MULTI_TIME_TYPE
            } else {
                wire.aggregation_type()
            },
            headers().map(NalHeader::layer).min().unwrap_or(0),
            headers()
                .map(NalHeader::temporal_id_plus1)
                .min()
                .unwrap_or(1),
        );
        payload.put(&header.0);
        // Each DOND is a difference of decoding order numbers minus 1. It is relative to DONB in a
        // multi-time packet, and to the previous NAL unit otherwise.
        let mut base = multi_time.then(|| units[0].don.wrapping_sub(1));
        if let Some(base) = base.filter(|_| wire.is_numbered()) {
            payload.put(&base.to_be_bytes());
        }
        if wire.id_place == IdFieldPosition::Packet {
            payload.put(&self.id.unwrap_or(0).to_be_bytes());
        }
        for unit in units {
            if let Some(ticks) = clock {
                let offset = ticks(unit.timing.time).saturating_sub(ticks(self.earliest));
                payload.put(&u16::try_from(offset).unwrap_or(u16::MAX).to_be_bytes());
            }
            match base {
                _ if !wire.is_numbered() => {}
                Some(base) => payload.put(&[unit.don.wrapping_sub(base).wrapping_sub(1) as u8]),
                None => payload.put(&unit.don.to_be_bytes()),
            }
            base = if multi_time { base } else { Some(unit.don) };
            if let Some(id) = unit.id.filter(|_| wire.id_place == IdFieldPosition::Unit) {
                payload.put(&id.to_be_bytes());
            }
            payload.put(&(unit.range.len() as u16).to_be_bytes());
            payload.put(&data[unit.range.clone()]);
        }
    }
}

fn send_alone<D>(
    unit: &OutgoingUnit,
    body: &[u8],
    wire: PayloadLayout,
    sink: &mut impl PacketSink<D>,
) -> Result<(), SendError> {
    let kind = unit.header.kind();
    let don = unit.don.to_be_bytes();
    let id = unit.id.unwrap_or(0).to_be_bytes();
    let don = if wire.is_numbered() { &don[..] } else { &[] };
    let id = if wire.has_packet_id(kind) {
        &id[..]
    } else {
        &[]
    };
    let room = sink.max_payload() - HEADER_LEN;
    if don.len() + id.len() + body.len() <= room {
        return sink.send(&[&unit.header.0, don, id, body], unit.timing);
    }

    let [high, low] = unit.header.with_kind(wire.fragment_type()).0;
    let (first, rest) = body.split_at(room - 1 - don.len() - id.len());
    let mut timing = Timing {
        marker: false,
        ..unit.timing
    };
    sink.send(
        &[&[high, low, FIRST_FRAGMENT | kind], don, id, first],
        timing,
    )?;
    let mut parts = rest.chunks(room - 1);
    while let Some(part) = parts.next() {
        let last = parts.len() == 0;
        timing.marker = last && unit.timing.marker;
        let flags = if last { LAST_FRAGMENT } else { 0 };
        sink.send(&[&[high, low, flags | kind], part], timing)?;
    }
    Ok(())
}
