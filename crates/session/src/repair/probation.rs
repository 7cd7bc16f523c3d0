// SPDX-License-Identifier: MPL-2.0

//! Holds packets that do not continue the stream, until it is clear whether the sender has restarted.
//!
//! Stale packets that the network delivers again look just like a restart. The difference is that
//! the real stream goes on among stale packets, and that a burst of them ends.

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_engine::CLOCK_RATE;

use super::{MAX_HELD, PacketId};

/// A restarted sender is followed when the old stream has been silent for this long.
const SILENCE: Nanos = 500 * MILLISECOND;
/// Packets from the stream's own past are followed only if they keep arriving for this long.
const PERSISTENCE: Nanos = SECOND;
const EXPIRY: Nanos = 2 * SECOND;
/// Packets whose sequence numbers are this close belong together.
const MAX_MISORDER: u16 = 100;
/// The reordering of pictures moves timestamps by less than this many ticks.
const MAX_JITTER: i64 = 2 * CLOCK_RATE as i64;
/// No network keeps a packet for five minutes.
const MAX_AGE: i64 = 300 * CLOCK_RATE as i64;

/// How the timestamp of a packet relates to those of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Relation {
    /// It is what the stream would have now.
    Current,
    Past,
    Unrelated,
}

impl Relation {
    /// `latest` are the stream's last timestamps, and `silence` is the time since it was heard.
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
    /// The relation of the first packet to the stream.
    relation: Relation,
    packets: Vec<(PacketId, T)>,
    /// The packets have more than one sequence number.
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

    /// When the packets become the stream, unless the old one, last heard at `heard`, goes on.
    pub fn start_time(&self, heard: Nanos) -> Option<Nanos> {
        if self.packets.len() >= MAX_HELD {
            return Some(self.last_arrival);
        }
        match self.relation {
            // Only the sequence numbers have jumped, as they do in a long outage.
            Relation::Current => self.is_confirmed.then_some(self.last_arrival),
            Relation::Past => (self.is_confirmed
                && self.last_arrival >= self.first_arrival + PERSISTENCE)
                .then_some(self.last_arrival),
            Relation::Unrelated if self.is_confirmed => Some(heard + SILENCE),
            // A sparse stream may have no second packet for a long time.
            Relation::Unrelated => Some(self.first_arrival + SILENCE),
        }
    }

    /// When the packets are discarded, if no further one arrives.
    pub fn expiry(&self) -> Nanos {
        self.last_arrival + EXPIRY
    }

    pub fn into_packets(self) -> Vec<(PacketId, T)> {
        self.packets
    }
}
