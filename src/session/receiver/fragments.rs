// SPDX-License-Identifier: MPL-2.0

//! Prevents the video depayloaders from outputting an incomplete fragmented NAL unit as if it were
//! complete.
//!
//! GStreamer's video depayloaders detect loss only from sequence number gaps, which a relay may
//! have removed by renumbering. They then output a truncated NAL unit, or drop one without flagging
//! a discontinuity. They also fail on packet types that they do not implement.

use std::sync::Mutex;

use gst::prelude::*;
use gst_rtp::RTPBuffer;
use rtppro_bitstream::video::Codec;

use crate::base::lock;
use crate::session::stock::pass_if;

/// The kind of an H.264, H.265 or H.266 RTP payload: complete NAL units, a fragmentation unit, or a
/// packet type that the depayloader does not implement.
enum PayloadKind {
    Whole,
    Fragment { start: bool, end: bool },
    Unsupported,
}

fn classify(codec: Codec, payload: &[u8]) -> PayloadKind {
    let fragment = |flags: u8| PayloadKind::Fragment {
        start: flags & 0x80 != 0,
        end: flags & 0x40 != 0,
    };
    match (codec, payload) {
        (Codec::H264, &[first, flags, ..]) if matches!(first & 31, 28 | 29) => fragment(flags),
        (Codec::H264, &[first, ..]) if (1..=25).contains(&(first & 31)) => PayloadKind::Whole,
        (Codec::H265, &[first, _, flags, ..]) if first >> 1 & 63 == 49 => fragment(flags),
        (Codec::H265, &[first, _, ..]) if first >> 1 & 63 < 49 => PayloadKind::Whole,
        (Codec::H266, &[_, second, flags, ..]) if second >> 3 == 29 => fragment(flags),
        (Codec::H266, &[_, second, ..]) if second >> 3 < 29 => PayloadKind::Whole,
        _ => PayloadKind::Unsupported,
    }
}

#[derive(Default)]
struct State {
    /// The RTP timestamp of the fragmented NAL unit whose last fragment has not arrived yet.
    open: Option<u32>,
    has_dropped: bool,
    /// The number of padding-only packets dropped so far. It is subtracted from later sequence
    /// numbers, so that the depayloader sees no gap.
    skipped: u16,
}

impl State {
    /// Returns whether data is missing before this packet, or `None` if the packet must be dropped.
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
            PayloadKind::Whole => (false, false),
            PayloadKind::Fragment { start, end } => (!start, !end),
            PayloadKind::Unsupported => {
                self.has_dropped = true;
                return None;
            }
        };
        let open = std::mem::replace(&mut self.open, stays_open.then_some(timestamp));
        Some(std::mem::take(&mut self.has_dropped) || open != continues.then_some(timestamp))
    }
}

/// Installs a probe on the depayloader's sink pad `input`. The probe sets `DISCONT` after a missing
/// fragment, and drops padding-only packets and unsupported packet types.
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
