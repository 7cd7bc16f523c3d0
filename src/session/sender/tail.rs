// SPDX-License-Identifier: MPL-2.0

//! Resends the last packet of a stream when the stream goes idle, to recover from tail loss.
//!
//! A receiver detects a lost packet only when a later packet arrives. The last packet before a
//! pause or the end of the stream has no successor, so the receiver would never request its
//! retransmission. Receivers discard the duplicates that they do not need.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::be32;

use crate::base::lock;
use crate::session::stock::{PACKET_PROBE, packets_of, send_on_socket};

/// How long a stream must be idle before its last packet is resent. This exceeds the frame interval
/// at 7 frames per second, so that a running stream gets no duplicates. Receivers count duplicates
/// as received packets, which would hide loss in their RTCP reports.
const IDLE_TIMEOUT: gst::ClockTime = gst::ClockTime::from_mseconds(150);
const INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(30);
const COPIES: u32 = 2;

/// The most recent packet of an SSRC, the time to resend it, and the number of copies already sent.
struct LastPacket {
    packet: gst::Buffer,
    due: gst::ClockTime,
    copies: u32,
}

#[derive(Default)]
struct State {
    by_ssrc: BTreeMap<u32, LastPacket>,
    is_timer_set: bool,
}

/// Resends the last RTP packet of each idle SSRC, driven by a system clock timer.
struct TailRepeater {
    /// The `multiudpsink` whose socket sends the duplicates.
    sink: glib::WeakRef<gst::Element>,
    to: SocketAddr,
    state: Mutex<State>,
}

impl TailRepeater {
    fn set_timer(self: &Arc<Self>, state: &mut State) {
        let due = state.by_ssrc.values().map(|last| last.due).min();
        let this = Arc::downgrade(self);
        state.is_timer_set = due.is_some_and(|due| {
            let id = gst::SystemClock::obtain().new_single_shot_id(due);
            id.wait_async(move |clock, _, _| {
                if let Some(this) = this.upgrade() {
                    this.send_due(clock.time());
                }
            })
            .is_ok()
        });
    }

    fn send_due(self: &Arc<Self>, now: gst::ClockTime) {
        let state = &mut *lock(&self.state);
        for last in state.by_ssrc.values_mut().filter(|last| last.due <= now) {
            if let Some((sink, data)) = self.sink.upgrade().zip(last.packet.map_readable().ok()) {
                send_on_socket(&sink, &data, self.to);
            }
            last.due = now + INTERVAL;
            last.copies += 1;
        }
        state.by_ssrc.retain(|_, last| last.copies < COPIES);
        self.set_timer(state);
    }
}

/// Resends the last packet of each idle stream whose payload type is in `payload_types`. The
/// packets are captured at `sink`, after any encryption, because SRTP refuses to encrypt the same
/// packet twice.
pub fn repeat(sink: &gst::Element, payload_types: Vec<u8>, to: SocketAddr) {
    let tail = Arc::new(TailRepeater {
        sink: sink.downgrade(),
        to,
        state: Mutex::default(),
    });
    let clock = gst::SystemClock::obtain();
    let Some(pad) = sink.static_pad("sink") else {
        return;
    };
    pad.add_probe(PACKET_PROBE, move |_, info| {
        let mut header = [0; 12];
        if let Some(packet) = packets_of(info).last()
            && packet.copy_to_slice(0, &mut header).is_ok()
            && payload_types.contains(&(header[1] & 0x7f))
        {
            let state = &mut *lock(&tail.state);
            let last = LastPacket {
                packet: packet.to_owned(),
                due: clock.time() + IDLE_TIMEOUT,
                copies: 0,
            };
            state.by_ssrc.insert(be32(&header, 8).unwrap_or(0), last);
            if !state.is_timer_set {
                tail.set_timer(state);
            }
        }
        gst::PadProbeReturn::Ok
    });
}

/// Resends the last packet that reached `sink` when EOS arrives. On an RTCP sink that packet is the
/// BYE. If the BYE were lost, the receiver would wait until its timeout.
pub fn repeat_at_end(sink: &gst::Element, to: SocketAddr) {
    let (last, Some(pad)) = (Mutex::new(None), sink.static_pad("sink")) else {
        return;
    };
    pad.add_probe(
        gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM,
        move |pad, info| {
            if let Some(packet) = info.buffer() {
                *lock(&last) = Some(packet.clone());
            } else if info
                .event()
                .is_some_and(|event| event.type_() == gst::EventType::Eos)
                && let Some((sink, packet)) = pad.parent_element().zip(lock(&last).take())
                && let Ok(data) = packet.map_readable()
            {
                for _ in 0..COPIES {
                    send_on_socket(&sink, &data, to);
                }
            }
            gst::PadProbeReturn::Ok
        },
    );
}
