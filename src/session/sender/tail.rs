// SPDX-License-Identifier: MPL-2.0

//! Sends a stream's last packet again when the stream falls silent.
//!
//! A receiver notices a loss by the packet after it. The last packet before a pause or the end has
//! none, so it could never be asked for. Receivers discard the copies that they do not need.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::be32;

use crate::base::lock;
use crate::session::stock::{PACKETS, packets_of, send_beside};

/// Longer than a frame at 7 frames per second, so that a running stream gets no copies. Receivers
/// count those as packets, which hides loss in their reports.
const SILENCE: gst::ClockTime = gst::ClockTime::from_mseconds(150);
const INTERVAL: gst::ClockTime = gst::ClockTime::from_mseconds(30);
const COPIES: u32 = 2;

struct Last {
    packet: gst::Buffer,
    due: gst::ClockTime,
    copies: u32,
}

#[derive(Default)]
struct State {
    by_ssrc: BTreeMap<u32, Last>,
    is_timer_set: bool,
}

struct Tail {
    /// A `multiudpsink`.
    sink: glib::WeakRef<gst::Element>,
    to: SocketAddr,
    state: Mutex<State>,
}

impl Tail {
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
                send_beside(&sink, &data, self.to);
            }
            last.due = now + INTERVAL;
            last.copies += 1;
        }
        state.by_ssrc.retain(|_, last| last.copies < COPIES);
        self.set_timer(state);
    }
}

/// Watches the packets of `payload_types` as they reach `sink`, and no earlier: SRTP refuses to
/// encrypt a packet twice.
pub fn repeat(sink: &gst::Element, payload_types: Vec<u8>, to: SocketAddr) {
    let tail = Arc::new(Tail {
        sink: sink.downgrade(),
        to,
        state: Mutex::default(),
    });
    let clock = gst::SystemClock::obtain();
    let Some(pad) = sink.static_pad("sink") else {
        return;
    };
    pad.add_probe(PACKETS, move |_, info| {
        let mut header = [0; 12];
        if let Some(packet) = packets_of(info).last()
            && packet.copy_to_slice(0, &mut header).is_ok()
            && payload_types.contains(&(header[1] & 0x7f))
        {
            let state = &mut *lock(&tail.state);
            let last = Last {
                packet: packet.to_owned(),
                due: clock.time() + SILENCE,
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

/// Sends the last packet that reaches `sink` again at its end. For RTCP that is the BYE, without
/// which a receiver waits for its timeout.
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
                    send_beside(&sink, &data, to);
                }
            }
            gst::PadProbeReturn::Ok
        },
    );
}
