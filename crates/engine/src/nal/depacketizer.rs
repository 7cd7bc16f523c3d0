// SPDX-License-Identifier: MPL-2.0

//! Extracts NAL units from RTP packets, and passes them to the access unit assembler in decoding
//! order.

use rtppro_bitstream::Error;
use rtppro_bitstream::nal::NalHeader;
use rtppro_bitstream::time::shifted;
use rtppro_bitstream::time::{MILLISECOND, Nanos};

use super::assembler::{AccessUnitAssembler, AccessUnitEnd, ReceivedUnitInfo};
use super::gate::OutputGate;
use super::parse::{self, AggregatedUnits, PayloadContent, UnitOrFragment};
use super::reorder::ReorderBuffer;
use super::wire::{PayloadLayout, Spec};
use crate::{CLOCK_RATE, Depacketizer, Output, Packet, PacketTiming};

/// How long an access unit that appears complete is held back in case more of its NAL units arrive.
const END_WAIT: Nanos = 20 * MILLISECOND;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReceiveSettings {
    pub wire: PayloadLayout,
    /// The out-of-band NAL units from the SDP, in decoding order.
    pub out_of_band: Vec<Vec<u8>>,
    pub wait_for_keyframe: bool,
    /// The version of the payload format is not known for certain, so packet type 57 may be a
    /// draft-00 multi-time aggregation packet instead of a fragmentation unit.
    pub may_be_multi_time: bool,
}

/// The buffer in which the bytes of an incoming NAL unit are accumulated.
#[derive(Debug)]
enum UnitBuffer {
    /// The NAL unit is written directly into the current access unit, starting at this byte offset.
    Frame(usize),
    /// The NAL unit has its own buffer, because it must wait in the reorder buffer. The number is
    /// its extended decoding order number.
    Separate(i64, Vec<u8>),
}

/// A NAL unit whose last fragment has not arrived yet.
#[derive(Debug)]
struct PartialUnit {
    header: NalHeader,
    info: ReceivedUnitInfo,
    place: UnitBuffer,
}

#[derive(Debug)]
pub struct NalDepacketizer {
    settings: ReceiveSettings,
    assembler: AccessUnitAssembler,
    reorder: ReorderBuffer,
    open: Option<PartialUnit>,
    last_sequence_number: u16,
}

fn validate_header(header: NalHeader, wire: PayloadLayout) -> Result<(), Error> {
    match header.kind() {
        kind if wire.is_reserved(kind) => Err(Error::Invalid("NAL unit type", kind.into())),
        _ if header.forbidden() => Err(Error::Invalid("forbidden bit (F)", 1)),
        _ if header.temporal_id_plus1() == 0 => Err(Error::Invalid("nal_temporal_id_plus1", 0)),
        _ => Ok(()),
    }
}

/// Parses `payload` as a multi-time aggregation packet, if it is a fully valid one with at least
/// two NAL units. A fragmentation unit is very unlikely to pass this check by accident.
fn as_multi_time(payload: &[u8], wire: PayloadLayout) -> Option<PayloadContent<'_>> {
    let wire = PayloadLayout {
        spec: Spec::Draft00,
        ..wire
    };
    let Ok(PayloadContent::Aggregation(units)) = parse::parse(payload, wire) else {
        return None;
    };
    let count = units.clone().try_fold(0, |count, piece| {
        validate_header(piece?.header, wire).map(|()| count + 1)
    });
    (units.multi_time && count.is_ok_and(|count| count >= 2))
        .then_some(PayloadContent::Aggregation(units))
}

impl NalDepacketizer {
    fn take_out_of_band(&mut self) {
        let ReceiveSettings {
            wire, out_of_band, ..
        } = &self.settings;
        let mut units = out_of_band.clone();
        units.retain(|unit| {
            NalHeader::parse(unit)
                .and_then(|header| validate_header(header, *wire))
                .is_ok()
        });
        for unit in &units {
            // Ignore parse errors: the NAL unit is still output, and the decoder decides how to
            // handle it.
            self.assembler.headers.read(wire.syntax, unit).ok();
        }
        self.assembler.gate.out_of_band = units;
    }

    /// Discards the partly received NAL unit, if there is one, and records it as lost.
    #[inline]
    fn discard_partial_unit(&mut self) {
        match self.open.take().map(|open| open.place) {
            Some(UnitBuffer::Frame(start)) => self.assembler.cancel_unit(start),
            Some(UnitBuffer::Separate(..)) => self.reorder.note_gap(),
            None => {}
        }
    }

    fn lose_unit(&mut self, stamp: PacketTiming, out: &mut Output<()>) {
        self.discard_partial_unit();
        if self.reorder.is_empty() {
            self.assembler.note_lost_unit(stamp, out);
        } else {
            self.reorder.note_gap();
        }
    }

    fn release(&mut self, out: &mut Output<()>) {
        let max_don_diff = self.settings.wire.max_don_diff;
        while let Some((next, after_loss)) = self.reorder.release(max_don_diff, out.max_unit_size) {
            if after_loss {
                self.assembler.note_gap(false);
            }
            self.assembler.add_unit(&[&next.unit], next.info, out);
        }
    }

    fn begin(
        &mut self,
        piece: UnitOrFragment,
        stamp: PacketTiming,
        ending: AccessUnitEnd,
        out: &mut Output<()>,
    ) {
        self.discard_partial_unit();
        if let Err(cause) = validate_header(piece.header, self.settings.wire) {
            out.malformed(cause);
            return self.lose_unit(stamp, out);
        }
        let number = piece
            .label
            .don
            .map(|don| self.reorder.extend(don, self.settings.wire.max_don_diff));
        if number.is_some_and(|n| self.reorder.is_restart(n, self.settings.wire.max_don_diff)) {
            self.reorder.stop_waiting();
            self.release(out);
            self.reorder.restart();
            self.reorder.note_gap();
        }
        let place = match number.filter(|&number| !self.reorder.try_bypass(number)) {
            Some(number) => UnitBuffer::Separate(number, Vec::new()),
            None => UnitBuffer::Frame(self.assembler.begin_unit(stamp, out)),
        };
        let info = ReceivedUnitInfo {
            stamp,
            label: piece.label,
            ending,
        };
        self.open = Some(PartialUnit {
            header: piece.header,
            info,
            place,
        });
        self.extend(&piece.header.0, out);
        self.extend(piece.body, out);
    }

    #[inline]
    fn extend(&mut self, bytes: &[u8], out: &mut Output<()>) {
        match self.open.as_mut().map(|open| &mut open.place) {
            Some(UnitBuffer::Frame(_)) => self.assembler.extend(bytes, out),
            Some(UnitBuffer::Separate(_, unit)) if out.admits(unit.len() + bytes.len()) => {
                unit.extend_from_slice(bytes);
            }
            _ => self.discard_partial_unit(),
        }
    }

    fn end(&mut self, out: &mut Output<()>) {
        let Some(PartialUnit { info, place, .. }) = self.open.take() else {
            return;
        };
        match place {
            UnitBuffer::Frame(start) => self.assembler.end_unit(start, info, out),
            UnitBuffer::Separate(number, unit) => self.reorder.hold(number, unit, info),
        }
    }

    fn add_aggregated(
        &mut self,
        mut units: AggregatedUnits,
        packet: &Packet,
        out: &mut Output<()>,
    ) {
        while let Some(piece) = units.next() {
            let piece = match piece {
                Ok(piece) => piece,
                Err(cause) => {
                    out.malformed(cause);
                    return self.lose_unit(packet.stamp, out);
                }
            };
            let stamp = PacketTiming {
                timestamp: packet.stamp.timestamp.wrapping_add(piece.offset.into()),
                time: shifted(packet.stamp.time, piece.offset.into(), CLOCK_RATE),
                ..packet.stamp
            };
            let ending = match (units.multi_time, packet.marker && units.is_at_end()) {
                (true, true) => AccessUnitEnd::Possible,
                (true, false) => AccessUnitEnd::Unknown,
                (false, true) => AccessUnitEnd::Yes,
                (false, false) => AccessUnitEnd::No,
            };
            self.begin(piece, stamp, ending, out);
            self.end(out);
        }
    }

    #[inline]
    fn add_fragment(
        &mut self,
        piece: UnitOrFragment,
        last: bool,
        packet: &Packet,
        out: &mut Output<()>,
    ) {
        let continued = self.open.as_mut().filter(|open| {
            open.header == piece.header && open.info.stamp.timestamp == packet.stamp.timestamp
        });
        let Some(open) = continued else {
            // The first fragment of this NAL unit was lost, even if the sequence numbers show no
            // gap.
            if !packet.after_gap && self.reorder.is_empty() {
                self.assembler.note_gap(false);
            }
            return self.lose_unit(packet.stamp, out);
        };
        open.info.ending = if packet.marker {
            AccessUnitEnd::Possible
        } else {
            AccessUnitEnd::No
        };
        self.extend(piece.body, out);
        if last {
            self.end(out);
        }
    }
}

impl Depacketizer for NalDepacketizer {
    type Settings = ReceiveSettings;
    type Format = ();

    fn new(settings: ReceiveSettings) -> Self {
        let mut gate = OutputGate::new(settings.wire.syntax);
        gate.wait_for_keyframe = settings.wait_for_keyframe;
        let mut this = Self {
            assembler: AccessUnitAssembler::new(settings.wire.syntax, gate),
            settings,
            reorder: ReorderBuffer::default(),
            open: None,
            last_sequence_number: 0,
        };
        this.take_out_of_band();
        this
    }

    fn configure(&mut self, settings: ReceiveSettings, out: &mut Output<()>) {
        let new_units = settings.out_of_band != self.settings.out_of_band;
        if new_units || settings.wire != self.settings.wire {
            self.drain(out);
            self.reorder = ReorderBuffer::default();
        }
        self.assembler.gate.wait_for_keyframe = settings.wait_for_keyframe;
        self.settings = settings;
        if new_units {
            self.take_out_of_band();
        }
    }

    #[inline]
    fn push(&mut self, packet: Packet, out: &mut Output<()>) {
        let before = std::mem::replace(&mut self.last_sequence_number, packet.sequence_number);
        if packet.after_gap {
            self.discard_partial_unit();
            if self.settings.wire.is_numbered() {
                self.reorder.note_gap();
            } else {
                self.assembler
                    .note_gap(packet.sequence_number.wrapping_sub(before) == 2);
            }
        }
        let multi_time = (self.settings.may_be_multi_time && self.open.is_none())
            .then(|| as_multi_time(packet.payload, self.settings.wire))
            .flatten();
        match multi_time.map_or_else(|| parse::parse(packet.payload, self.settings.wire), Ok) {
            Ok(PayloadContent::Fragment {
                first: false,
                last,
                piece,
            }) => self.add_fragment(piece, last, &packet, out),
            Ok(PayloadContent::Fragment { piece, .. }) => {
                self.begin(piece, packet.stamp, AccessUnitEnd::No, out)
            }
            Ok(PayloadContent::Single(piece)) => {
                let ending = if packet.marker {
                    AccessUnitEnd::Yes
                } else {
                    AccessUnitEnd::No
                };
                self.begin(piece, packet.stamp, ending, out);
                self.end(out);
            }
            Ok(PayloadContent::Aggregation(units)) => self.add_aggregated(units, &packet, out),
            Err(cause) => {
                out.malformed(cause);
                self.lose_unit(packet.stamp, out);
            }
        }
        if !self.reorder.is_empty() {
            self.release(out);
        }
    }

    fn drain(&mut self, out: &mut Output<()>) {
        self.discard_partial_unit();
        self.reorder.stop_waiting();
        self.release(out);
        self.assembler.finish(out);
    }

    fn poll_timeout(&self) -> Option<Nanos> {
        if !self.reorder.is_empty() {
            return Some(Self::latency(&self.settings) / 2);
        }
        (self.open.is_none() && self.assembler.seems_finished()).then_some(END_WAIT)
    }

    fn handle_timeout(&mut self, idle: bool, out: &mut Output<()>) {
        self.reorder.tick();
        self.release(out);
        if idle && self.open.is_none() && self.reorder.is_empty() && self.assembler.seems_finished()
        {
            self.assembler.finish(out);
        }
    }

    fn latency(settings: &ReceiveSettings) -> Nanos {
        ReorderBuffer::latency(settings.wire.max_don_diff)
    }
}
