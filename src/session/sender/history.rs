// SPDX-License-Identifier: MPL-2.0

//! Creates an `rtprtxsend` that keeps the last one to two seconds of packets for retransmission.
//!
//! The `max-size-time` property of `rtprtxsend` cannot be used. With reordered pictures the RTP
//! timestamp steps backwards, which `rtprtxsend` interprets as a jump of several hours forwards, so
//! it empties its history. Instead, `max-size-packets` is adjusted to follow the packet rate.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::base::lock;
use crate::base::transport::error::Result;
use crate::session::stock::{PACKET_PROBE, make, packets_of, pad};

const WINDOW: Duration = Duration::from_secs(1);
/// `max-size-packets` is adjusted in steps of this many packets.
const STEP: u32 = 64;
/// The maximum history size, which is half of the sequence number space. In a larger history,
/// sequence numbers could not distinguish old packets from new ones.
const MAX_PACKETS: u32 = i16::MAX as u32;

/// The packet counts of the current and previous [`WINDOW`], and the history size derived from
/// them.
struct PacketRate {
    since: Instant,
    current: u32,
    previous: u32,
    limit: u32,
}

pub fn new(payload_types: &gst::Structure) -> Result<gst::Element> {
    let history = make("rtprtxsend")?;
    history.set_property("payload-type-map", payload_types);
    let rate = Mutex::new(PacketRate {
        since: Instant::now(),
        current: 0,
        previous: 0,
        limit: 0,
    });
    pad(&history, "sink")?.add_probe(PACKET_PROBE, move |pad, info| {
        let rate = &mut *lock(&rate);
        if rate.since.elapsed() >= WINDOW {
            rate.since = Instant::now();
            rate.previous = std::mem::take(&mut rate.current);
        }
        rate.current += packets_of(info).count() as u32;
        let limit = (rate.previous + rate.current + STEP)
            .next_multiple_of(STEP)
            .min(MAX_PACKETS);
        if std::mem::replace(&mut rate.limit, limit) != limit
            && let Some(history) = pad.parent()
        {
            history.set_property("max-size-packets", limit);
        }
        gst::PadProbeReturn::Ok
    });
    Ok(history)
}
