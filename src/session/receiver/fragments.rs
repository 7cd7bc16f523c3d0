// SPDX-License-Identifier: MPL-2.0

//! Keeps a broken fragmented NAL unit from passing as a whole one.
//!
//! The stock video depayloaders know of loss only by sequence numbers, which a relay may have
//! closed up. They then put out a unit without its end, or drop one without a flag. They also fail
//! on packet types that they do not implement.

use std::sync::Mutex;

use gst::prelude::*;
use gst_rtp::RTPBuffer;
use rtppro_bitstream::video::Codec;

use crate::base::lock;
use crate::session::stock::pass_if;

enum Packet {
    Whole,
    Fragment { start: bool, end: bool },
    Unsupported,
}

fn classify(codec: Codec, payload: &[u8]) -> Packet {
    let fragment = |flags: u8| Packet::Fragment {
        start: flags & 0x80 != 0,
        end: flags & 0x40 != 0,
    };
    match (codec, payload) {
        (Codec::H264, &[first, flags, ..]) if matches!(first & 31, 28 | 29) => fragment(flags),
        (Codec::H264, &[first, ..]) if (1..=25).contains(&(first & 31)) => Packet::Whole,
        (Codec::H265, &[first, _, flags, ..]) if first >> 1 & 63 == 49 => fragment(flags),
        (Codec::H265, &[first, _, ..]) if first >> 1 & 63 < 49 => Packet::Whole,
        (Codec::H266, &[_, second, flags, ..]) if second >> 3 == 29 => fragment(flags),
        (Codec::H266, &[_, second, ..]) if second >> 3 < 29 => Packet::Whole,
        _ => Packet::Unsupported,
    }
}

#[derive(Default)]
struct State {
    /// The timestamp of the unit whose end is awaited.
    open: Option<u32>,
    has_dropped: bool,
    /// Packets of padding alone are taken out, and later ones renumbered by their count.
    skipped: u16,
}

impl State {
    /// Whether data is missing before the packet. `None` drops it.
    fn follows_gap(&mut self, codec: Codec, buffer: &gst::BufferRef) -> Option<bool> {
        let packet = RTPBuffer::from_buffer_readable(buffer).ok()?;
        let payload = packet.payload().ok()?;
        let timestamp = packet.timestamp();
        if payload.is_empty() {
            self.skipped = self.skipped.wrapping_add(1);
            self.has_dropped |= buffer.flags().contains(gst::BufferFlags::DISCONT);
            return None;
        }
        let (continues, stays_open) = match classify(codec, payload) {
            Packet::Whole => (false, false),
            Packet::Fragment { start, end } => (!start, !end),
            Packet::Unsupported => {
                self.has_dropped = true;
                return None;
            }
        };
        let open = std::mem::replace(&mut self.open, stays_open.then_some(timestamp));
        Some(std::mem::take(&mut self.has_dropped) || open != continues.then_some(timestamp))
    }
}

/// `input` is the depayloader's sink pad.
pub fn guard(input: &gst::Pad, codec: Codec) {
    let state = Mutex::new(State::default());
    input.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let (state, Some(buffer)) = (&mut *lock(&state), info.buffer_mut()) else {
            return gst::PadProbeReturn::Ok;
        };
        let follows_gap = state.follows_gap(codec, buffer);
        if follows_gap == Some(true) {
            buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        if state.skipped != 0
            && let Ok(mut packet) = RTPBuffer::from_buffer_writable(buffer.make_mut())
        {
            packet.set_seq(packet.seq().wrapping_sub(state.skipped));
        }
        pass_if(follows_gap.is_some())
    });
}
