// SPDX-License-Identifier: MPL-2.0

//! Keeps the last second or two of packets for retransmission.
//!
//! The time limit of `rtprtxsend` takes a picture that is shown before an earlier packet's for one
//! that is hours later, and then empties the history. So its packet limit follows the packet rate.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use gst::prelude::*;

use crate::base::lock;
use crate::base::transport::error::Result;
use crate::session::stock::{PACKETS, make, packets_of, pad};

const WINDOW: Duration = Duration::from_secs(1);
/// The limit is raised in steps of this many packets.
const STEP: u32 = 64;
/// Older packets cannot be told from newer ones by their sequence numbers.
const MAX_PACKETS: u32 = i16::MAX as u32;

struct Rate {
    since: Instant,
    current: u32,
    previous: u32,
    limit: u32,
}

pub fn new(payload_types: &gst::Structure) -> Result<gst::Element> {
    let history = make("rtprtxsend")?;
    history.set_property("payload-type-map", payload_types);
    let rate = Mutex::new(Rate {
        since: Instant::now(),
        current: 0,
        previous: 0,
        limit: 0,
    });
    pad(&history, "sink")?.add_probe(PACKETS, move |pad, info| {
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
