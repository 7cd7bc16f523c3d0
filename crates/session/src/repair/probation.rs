// SPDX-License-Identifier: MPL-2.0

//! Holds RTP packets with unexpected sequence numbers until it is clear whether the sender has
//! restarted.
//!
//! Stale packets that the network delivers again look like a restart. They can be told apart
//! because the real stream continues alongside stale packets, and a burst of stale packets ends.

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_engine::CLOCK_RATE;

use super::{MAX_HELD, PacketId};

/// How long the old stream must be silent before the receiver switches to a restarted sender.
const SILENCE: Nanos = 500 * MILLISECOND;
/// How long packets with old timestamps must keep arriving before they are accepted as a sender
/// restart instead of stale duplicates.
const PERSISTENCE: Nanos = SECOND;
const EXPIRY: Nanos = 2 * SECOND;
/// The largest sequence number distance at which packets on probation count as one stream.
const MAX_MISORDER: u16 = 100;
/// The largest RTP timestamp variation, in clock ticks, that picture reordering can explain.
const MAX_JITTER: i64 = 2 * CLOCK_RATE as i64;
/// The maximum age of a stale packet, in clock ticks. No network delays a packet by five minutes.
const MAX_AGE: i64 = 300 * CLOCK_RATE as i64;

/// How a packet's RTP timestamp compares with the recent timestamps of the established stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Relation {
    /// The timestamp is in the range expected for the established stream at this moment.
    Current,
    Past,
    Unrelated,
}

impl Relation {
    /// Classifies the RTP timestamp of the packet `id`. `latest` holds the established stream's
    /// last two timestamps, and `silence` is the time since that stream's last packet.
    pub fn of(id: &PacketId, latest: [u32; 2], silence: Nanos) -> Self {
        let elapsed = (silence / MILLISECOND).saturating_mul(u64::from(CLOCK_RATE) / 1000);
        let ahead = MAX_JITTER.saturating_add_unsigned(elapsed);
        let distances = latest.map(|timestamp| id.ticks_after(timestamp));
        let any_within = |from, to| distances.iter().any(|ticks| (from..=to).contains(ticks));
        if any_within(-MAX_JITTER, ahead) {
            Self::Current
        } else if any_within(-MAX_AGE, 0) {
            Self::Past
        } else {
            Self::Unrelated
        }
    }
}

#[derive(Debug)]
pub struct Probation<T> {
    /// How the timestamp of the first packet on probation compares with the established stream.
    relation: Relation,
    packets: Vec<(PacketId, T)>,
    /// Whether at least two different sequence numbers have been received during this probation.
    is_confirmed: bool,
    first_arrival: Nanos,
    last_arrival: Nanos,
}

impl<T> Probation<T> {
    pub fn new(now: Nanos, relation: Relation) -> Self {
        Self {
            relation,
            packets: Vec::new(),
            is_confirmed: false,
            first_arrival: now,
            last_arrival: now,
        }
    }

    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn is_continued_by(&self, id: &PacketId) -> bool {
        self.packets.last().is_some_and(|(last, _)| {
            (id.number.wrapping_sub(last.number) as i16).unsigned_abs() <= MAX_MISORDER
        })
    }

    pub fn add(&mut self, now: Nanos, id: PacketId, packet: T) {
        self.is_confirmed |= self
            .packets
            .first()
            .is_some_and(|(first, _)| first.number != id.number);
        self.last_arrival = now;
        self.packets.push((id, packet));
    }

    /// Returns the time at which the packets on probation replace the established stream, provided
    /// that stream stays silent. `heard` is the arrival time of that stream's last packet.
    pub fn start_time(&self, heard: Nanos) -> Option<Nanos> {
        if self.packets.len() >= MAX_HELD {
            return Some(self.last_arrival);
        }
        match self.relation {
            // The timestamps are as expected and only the sequence numbers jumped, as happens after
            // a long outage.
            Relation::Current => self.is_confirmed.then_some(self.last_arrival),
            Relation::Past => (self.is_confirmed
                && self.last_arrival >= self.first_arrival + PERSISTENCE)
                .then_some(self.last_arrival),
            Relation::Unrelated if self.is_confirmed => Some(heard + SILENCE),
            // A sparse stream may have no second packet for a long time.
            Relation::Unrelated => Some(self.first_arrival + SILENCE),
        }
    }

    /// Returns the time at which the packets on probation are discarded unless another one arrives.
    pub fn expiry(&self) -> Nanos {
        self.last_arrival + EXPIRY
    }

    pub fn into_packets(self) -> Vec<(PacketId, T)> {
        self.packets
    }
}
