// SPDX-License-Identifier: MPL-2.0

//! Reassembles APV access units from RTP packets.
//!
//! The marker bit is ignored, because the draft versions disagree on its meaning. Instead, the
//! start of an access unit is detected by its `au_size` field and signature, and the access unit
//! ends when `au_size` bytes have been received.

use std::sync::Arc;

use rtppro_bitstream::Error;
use rtppro_bitstream::apv::{AU_PREFIX_LEN, PBU_PREFIX_LEN, Progress, SubframeParser};
use rtppro_bitstream::apv::{
    AccessUnit, Format, FrameHeader, PbuStart, TileHeader, len_with_signature,
};

use super::conceal::DamagedAccessUnit;
use super::form::OmittedFields;
use super::header::{FragmentPosition, Mode, PayloadHeader};
use super::remainder::PartlyOutputAccessUnit;
use super::salvage;
use crate::{Depacketizer, Frame, FrameIntegrity, OnLoss, Output, Packet, PacketTiming};

/// An access unit with more packet loss gaps than this is dropped instead of concealed.
const MAX_GAPS: usize = 1 << 16;
/// How many different repeated frame headers are kept for one access unit.
const MAX_COPIES: usize = 16;

/// The state of the access unit that is being reassembled.
#[derive(Debug)]
struct PendingAccessUnit {
    stamp: PacketTiming,
    data: Vec<u8>,
    /// The total length of the access unit in bytes, if its `au_size` field was received.
    len: Option<usize>,
    /// The leading fields that the sender omitted, if the first packet arrived without them.
    form: Option<OmittedFields>,
    /// The offsets in `data` at which packets are missing.
    gaps: Vec<usize>,
    /// The repeated frame headers, each with the offset in `data` of the low-delay unit that
    /// carried it.
    copies: Vec<(usize, Vec<u8>)>,
    /// The fragment counter of the last packet.
    remaining: u16,
    /// The offset in `data` of the current low-delay unit, or of the last gap if that is later.
    unit_start: usize,
    unit_has_copy: bool,
    same_header: bool,
    /// The position up to which the access unit was output as subframes.
    cursor: SubframeParser,
    /// The length that the received data must reach before the next subframe can be parsed.
    next_part: usize,
}

impl PendingAccessUnit {
    fn note_gap(&mut self) {
        self.gaps.push(self.data.len());
        self.unit_start = self.data.len();
        self.unit_has_copy = false;
    }

    /// Moves the repeated frame header from the end of the just completed low-delay unit to
    /// `copies`. Returns `None` if the unit does not end with a frame header.
    fn remove_copy(&mut self) -> Option<()> {
        let at = self.unit_start + salvage::copy_offset(&self.data[self.unit_start..])?;
        let copy = &self.data[at..];
        if self.copies.len() < MAX_COPIES && self.copies.last().is_none_or(|last| last.1 != copy) {
            self.copies.push((self.unit_start, copy.to_vec()));
        }
        self.data.truncate(at);
        Some(())
    }

    fn own_tile_count(&self) -> Option<usize> {
        let start = &self.data[..self.gaps.first().copied().unwrap_or(self.data.len())];
        PbuStart::parse(start.get(AU_PREFIX_LEN..)?).filter(|pbu| pbu.is_frame())?;
        let header = FrameHeader::parse(&start[AU_PREFIX_LEN + PBU_PREFIX_LEN..]).ok()?;
        Some(header.tile_count())
    }
}

/// The previous access unit, whose tiles replace lost tiles during concealment.
#[derive(Debug)]
struct ReferenceAccessUnit {
    data: Arc<Vec<u8>>,
    /// The number of tiles, if the access unit contains exactly one frame.
    tile_count: Option<usize>,
}

#[derive(Debug)]
pub struct ApvDepacketizer {
    on_loss: OnLoss,
    assembly: Option<PendingAccessUnit>,
    /// The RTP timestamp of the last access unit that was output or dropped.
    finished: Option<u32>,
    reference: Option<ReferenceAccessUnit>,
    format: Option<Format>,
    /// The sender has set the S bit at least once, so a cleared S bit really indicates changed
    /// frame headers.
    sender_sets_s_bit: bool,
    /// The sender has started at least one access unit with `au_size` and the signature, so an
    /// access unit without them must have lost its first packet.
    sender_sends_signature: bool,
    /// The previous packet was malformed, and is treated as lost.
    after_malformed: bool,
}

impl ApvDepacketizer {
    fn begin(
        &mut self,
        stamp: PacketTiming,
        len: Option<usize>,
        form: Option<OmittedFields>,
        out: &mut Output<Format>,
    ) {
        self.finish(out);
        self.assembly = Some(PendingAccessUnit {
            stamp,
            data: out.memory(),
            len,
            form,
            gaps: if len.is_none() && form.is_none() {
                vec![0]
            } else {
                Vec::new()
            },
            copies: Vec::new(),
            remaining: 0,
            unit_start: 0,
            unit_has_copy: false,
            same_header: false,
            cursor: SubframeParser::new(self.format),
            next_part: 0,
        });
        if len.is_some_and(|len| !out.admits(len)) {
            self.drop_access_unit(out);
        }
    }

    fn drop_access_unit(&mut self, out: &mut Output<Format>) {
        if let Some(assembly) = self.assembly.take() {
            let timestamp = assembly.stamp.timestamp;
            self.finished = Some(timestamp);
            let is_short = assembly.len != Some(assembly.data.len());
            let reason = match self.on_loss {
                _ if assembly.len.is_some_and(|len| len > out.max_unit_size) => {
                    "it exceeds max-unit-size"
                }
                _ if assembly.gaps.is_empty() && !is_short => "it is malformed",
                OnLoss::Conceal => "its lost data cannot be concealed",
                _ if assembly.gaps.is_empty() => "its last packets are missing",
                _ if assembly.gaps[0] == 0 => "its first packets are missing",
                _ => "packets are missing from it",
            };
            out.recycle(assembly.data);
            out.drop_frame(
                format_args!("the frame with RTP timestamp {timestamp}"),
                reason,
            );
        }
    }

    /// Ends the current access unit. An intact access unit is output unchanged, and a damaged one
    /// is concealed or dropped.
    fn finish(&mut self, out: &mut Output<Format>) {
        let Some(assembly) = &mut self.assembly else {
            return;
        };
        if let Some(form) = assembly.form.filter(|_| assembly.gaps.is_empty()) {
            form.complete(&mut assembly.data);
            assembly.len = Some(assembly.data.len());
        }
        let stamp = assembly.stamp;
        let complete = assembly.len == Some(assembly.data.len());
        if complete && assembly.gaps.is_empty() {
            let data = out.share(std::mem::take(&mut assembly.data));
            match self.emit(&data, stamp, FrameIntegrity::Whole, out) {
                Ok(()) => return,
                Err(cause) => out.malformed(cause),
            }
        } else if self.on_loss == OnLoss::Conceal
            && assembly.form.is_none()
            && out.can_conceal(self.reference.as_ref().map_or(0, |last| {
                last.data.len().saturating_sub(assembly.data.len())
            }))
        {
            let damaged = DamagedAccessUnit {
                data: &assembly.data,
                gaps: &assembly.gaps,
                copies: &assembly.copies,
                headers_changed: self.sender_sets_s_bit && !assembly.same_header,
            };
            let before = self
                .reference
                .as_ref()
                .map(|last| AccessUnit::parse(&last.data));
            let mut concealed = damaged.conceal(before.and_then(Result::ok), out);
            if out.released() > 0 {
                let PendingAccessUnit {
                    data, gaps, cursor, ..
                } = &*assembly;
                concealed = concealed
                    .filter(|_| out.charge_concealment(cursor.len.saturating_sub(data.len())))
                    .and_then(|concealed| {
                        PartlyOutputAccessUnit {
                            data,
                            gaps,
                            concealed: &concealed,
                            cursor,
                        }
                        .complete(out.memory())
                    });
            }
            let headers_changed = damaged.headers_changed;
            if let Some(data) = concealed.map(|data| out.share(data))
                && self
                    .emit(&data, stamp, FrameIntegrity::Concealed, out)
                    .is_ok()
            {
                return;
            }
            // If the dropped access unit changed the frame headers, the next S bit refers to those
            // new headers, so the reference access unit can no longer supply them.
            self.reference.take_if(|_| headers_changed);
        }
        self.drop_access_unit(out);
    }

    fn emit(
        &mut self,
        data: &Arc<Vec<u8>>,
        stamp: PacketTiming,
        condition: FrameIntegrity,
        out: &mut Output<Format>,
    ) -> Result<(), Error> {
        let access_unit = AccessUnit::parse(data)?;
        self.format = access_unit.format(self.format);
        let format = self.format.ok_or(Error::Missing("first APV frame"))?;
        let mut counts = access_unit.frames().map(|frame| frame.header.tile_count());
        self.reference = (self.on_loss == OnLoss::Conceal).then(|| ReferenceAccessUnit {
            data: Arc::clone(data),
            tile_count: counts.next().filter(|_| counts.next().is_none()),
        });
        self.assembly = None;
        self.finished = Some(stamp.timestamp);
        out.emit(Frame::new(Arc::clone(data), format, stamp, condition));
        Ok(())
    }

    /// Appends a packet to the current access unit, and returns whether the access unit has ended.
    /// Returns `None` if there is no current access unit or it must be dropped.
    #[inline]
    fn add(
        &mut self,
        header: PayloadHeader,
        data: &[u8],
        after_gap: bool,
        out: &mut Output<Format>,
    ) -> Option<bool> {
        let assembly = self.assembly.as_mut()?;
        let miscounted = assembly
            .remaining
            .checked_sub(1)
            .is_some_and(|due| due != header.remaining);
        if after_gap || miscounted {
            assembly.note_gap();
        }
        if miscounted && !after_gap {
            out.malformed(Error::Invalid(
                "next APV fragment counter",
                header.remaining.into(),
            ));
        }
        let tolerated = if self.on_loss == OnLoss::Conceal {
            MAX_GAPS
        } else {
            0
        };
        if assembly.gaps.len() > tolerated || !out.admits(assembly.data.len() + data.len()) {
            return None;
        }
        assembly.data.extend_from_slice(data);
        assembly.remaining = header.remaining;
        assembly.same_header = header.same_header;
        assembly.unit_has_copy |= header.has_copy;

        let mut ended = false;
        if header.remaining == 0 {
            let tile = TileHeader::parse(&assembly.data[assembly.unit_start..]);
            if assembly.unit_has_copy && assembly.remove_copy().is_none() {
                if assembly.gaps.is_empty() {
                    out.malformed(Error::Missing("repeated APV frame header"));
                }
                assembly.note_gap();
            }
            assembly.unit_start = assembly.data.len();
            assembly.unit_has_copy = false;
            // After packet loss the byte count cannot show where the access unit ends, so detect
            // the end by the index of the last tile.
            let is_last_tile = || {
                let count = self.reference.as_ref()?.tile_count?;
                Some(tile?.index + 1 == assembly.own_tile_count().unwrap_or(count))
            };
            ended = header.mode == Mode::Simple
                || (!assembly.gaps.is_empty() && is_last_tile() == Some(true));
        }
        let received = assembly.data.len();
        let counted = assembly
            .len
            .filter(|_| assembly.gaps.is_empty() && !assembly.unit_has_copy);
        if let Some(len) = counted.filter(|&len| received > len || (ended && received < len)) {
            out.malformed(Error::Invalid("au_size for the bytes sent", len as u64 - 4));
            return Some(true);
        }
        Some(ended || counted == Some(received))
    }
}

impl Depacketizer for ApvDepacketizer {
    type Settings = OnLoss;
    type Format = Format;

    fn new(on_loss: OnLoss) -> Self {
        Self {
            on_loss,
            assembly: None,
            finished: None,
            reference: None,
            format: None,
            sender_sets_s_bit: false,
            sender_sends_signature: false,
            after_malformed: false,
        }
    }

    fn configure(&mut self, on_loss: OnLoss, _out: &mut Output<Format>) {
        self.on_loss = on_loss;
    }

    #[inline]
    fn push(&mut self, packet: Packet, out: &mut Output<Format>) {
        let (header, data) = match PayloadHeader::parse(packet.payload) {
            Ok(parsed) => parsed,
            Err(cause) => {
                self.after_malformed = true;
                return out.malformed(cause);
            }
        };
        self.sender_sets_s_bit |= header.same_header;
        let mut after_gap = std::mem::take(&mut self.after_malformed) || packet.after_gap;

        let timestamp = Some(packet.stamp.timestamp);
        let current = self.assembly.as_ref();
        let is_new = timestamp != current.map(|a| a.stamp.timestamp).or(self.finished);
        // The signature may also occur in the data of a packet that continues a unit.
        let continues = !is_new && !after_gap && current.is_some_and(|a| a.remaining > 0);
        let may_open = header.position == FragmentPosition::First
            || (header.position == FragmentPosition::LastOrOnly && !continues);
        let len = may_open.then(|| len_with_signature(data)).flatten();
        self.sender_sends_signature |= len.is_some();
        if is_new || len.is_some() {
            let form = (may_open && !self.sender_sends_signature)
                .then(|| OmittedFields::of(data))
                .flatten();
            if let Some(form) = &form {
                out.warn(form.warning());
            }
            self.begin(packet.stamp, len, form, out);
            after_gap = false;
        }
        match self.add(header, data, after_gap, out) {
            Some(false) => {}
            Some(true) => self.finish(out),
            None => self.drop_access_unit(out),
        }
    }

    #[inline]
    fn release_subframes(&mut self, out: &mut Output<Format>) {
        let Some(assembly) = self
            .assembly
            .as_mut()
            .filter(|assembly| assembly.len.is_some())
        else {
            return;
        };
        // Output subframes only up to the first gap, because the missing tiles are not known until
        // the access unit ends.
        let whole = if assembly.unit_has_copy {
            assembly.unit_start
        } else {
            assembly.data.len()
        };
        let data = &assembly.data[..assembly.gaps.first().map_or(whole, |&gap| gap.min(whole))];
        while data.len() >= assembly.next_part {
            let mut cursor = assembly.cursor;
            match cursor.advance(&data[cursor.at..]) {
                Ok(Progress::Unit(_)) if !cursor.is_done() => {
                    assembly.cursor = cursor;
                    assembly.next_part = cursor.at;
                }
                Ok(Progress::Need(len)) => assembly.next_part = cursor.at + len,
                _ => assembly.next_part = usize::MAX,
            }
        }
        if let Some(format) = assembly
            .cursor
            .format
            .filter(|_| assembly.cursor.at > out.released())
        {
            out.emit_part(&data[..assembly.cursor.at], format, assembly.stamp);
        }
    }

    fn opens_stream(payload: &[u8]) -> bool {
        PayloadHeader::parse(payload).is_ok_and(|(_, data)| len_with_signature(data).is_some())
    }

    fn drain(&mut self, out: &mut Output<Format>) {
        self.finish(out);
    }
}
