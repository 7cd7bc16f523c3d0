// SPDX-License-Identifier: MPL-2.0

//! Reorders one sender's RTP packets, and holds them while retransmission of lost packets is
//! requested (RFC 4585, RFC 4588).
//!
//! The queue also filters out stale and corrupted packets, which the downstream jitter buffer would
//! mistake for a sender restart. A packet with an unexpected sequence number is put on probation,
//! as in RFC 3550, appendix A.1, and does not immediately resynchronize the stream.

mod probation;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use rtppro_bitstream::time::{MILLISECOND, Nanos};

use probation::{Probation, Relation};

/// How many packets before the first received one are requested speculatively, because loss at the
/// start of a stream cannot be detected.
const LEAD_IN: u16 = 8;
/// The largest sequence number gap that is treated as packet loss (RFC 3550, appendix A.1).
const MAX_DROPOUT: usize = 3000;
const MAX_HELD: usize = 1 << 14;
/// The number of released packets whose duplicates are recognised exactly.
const HISTORY: usize = 4096;
/// The minimum number of retransmission requests for a lost packet before its deadline.
const TRIES: u64 = 4;
/// The initial interval between retransmission requests for a packet. The interval grows the longer
/// the packet is missing.
const FIRST_INTERVAL: Nanos = 50 * MILLISECOND;

/// The properties of an RTP packet that the repair queue uses to order it and detect duplicates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketId {
    pub number: u16,
    pub timestamp: u32,
    pub is_retransmission: bool,
    /// A fingerprint of the payload. Packets with equal timestamps and fingerprints are duplicates.
    pub fingerprint: u64,
}

impl PacketId {
    /// Identifies a packet. For speed, the fingerprint samples only the payload's start and end.
    pub fn new(number: u16, timestamp: u32, payload: &[u8]) -> Self {
        let sample = payload.len().min(16);
        let mut hasher = DefaultHasher::new();
        (
            payload.len(),
            &payload[..sample],
            &payload[payload.len() - sample..],
        )
            .hash(&mut hasher);
        Self {
            number,
            timestamp,
            is_retransmission: false,
            fingerprint: hasher.finish(),
        }
    }

    fn has_content_of(&self, other: &Self) -> bool {
        self.timestamp == other.timestamp && self.fingerprint == other.fingerprint
    }

    /// The ticks by which this packet's timestamp is later than `timestamp`.
    fn ticks_after(&self, timestamp: u32) -> i64 {
        i64::from(self.timestamp.wrapping_sub(timestamp) as i32)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DiscardReason {
    #[error("it is a duplicate")]
    Duplicate,
    #[error("it is too late, or too far from the other packets")]
    OutOfRange,
    #[error("the other packets contradict its sequence number")]
    WrongNumber,
}

#[derive(Debug)]
enum Slot<T> {
    Held(PacketId, T),
    Missing {
        deadline: Nanos,
        next_request: Nanos,
    },
}

/// How much the queue trusts the highest sequence number received, which may be corrupted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum HighestNumberTrust {
    /// The highest-numbered packet directly follows its predecessor, or has arrived twice.
    Confirmed,
    /// The highest-numbered packet follows a sequence gap that is consistent with the packet rate.
    Plausible,
    /// The highest-numbered packet follows a sequence gap that is too large for the elapsed time.
    Implausible,
    /// A lower-numbered packet has a later timestamp or the same content, so the highest sequence
    /// number is suspect. That packet is held until a successor arrives.
    Contradicted,
}

/// Sequence number, timestamp and arrival state of a sender since it last started or restarted.
#[derive(Debug, Clone, Copy)]
struct SenderRun {
    /// The sequence number of the next packet to release, which is the queue's first slot.
    next: u16,
    /// Nothing has been released yet, so an earlier packet can still be put first.
    is_starting: bool,
    /// The RTP timestamps of the last two packets that raised the highest sequence number. Two are
    /// kept because one may be corrupted.
    timestamps: [u32; 2],
    first_arrival: Nanos,
    last_arrival: Nanos,
    packets: u64,
}

#[derive(Debug)]
pub struct RepairQueue<T> {
    wait: Nanos,
    run: Option<SenderRun>,
    slots: VecDeque<Slot<T>>,
    /// The RTP timestamps of already released packets, newest first, with `None` for lost packets.
    history: VecDeque<Option<u32>>,
    /// The number of slots that hold a packet.
    held: usize,
    tail: HighestNumberTrust,
    probation: Option<Probation<T>>,
    has_new_timeout: bool,
    /// The sequence number of each discarded packet and the reason. The caller drains this list.
    pub discarded: Vec<(u16, DiscardReason)>,
}

impl<T> RepairQueue<T> {
    pub fn new(wait: Nanos) -> Self {
        Self {
            wait,
            run: None,
            slots: VecDeque::new(),
            history: VecDeque::new(),
            held: 0,
            tail: HighestNumberTrust::Confirmed,
            probation: None,
            has_new_timeout: false,
            discarded: Vec::new(),
        }
    }

    /// Adds a received RTP packet, and returns whether it fills a gap in the sequence numbers.
    pub fn push(&mut self, now: Nanos, id: PacketId, packet: T) -> bool {
        let mut run = *self.run.get_or_insert(SenderRun {
            next: id.number.wrapping_sub(LEAD_IN),
            is_starting: true,
            timestamps: [id.timestamp; 2],
            first_arrival: now,
            last_arrival: now,
            packets: 0,
        });
        let behind = usize::from(run.next.wrapping_sub(id.number));
        let relation = Relation::of(&id, run.timestamps, now.saturating_sub(run.last_arrival));
        if run.is_starting && behind <= MAX_DROPOUT && relation == Relation::Current {
            for _ in 0..behind {
                self.slots.push_front(Slot::Missing {
                    deadline: run.first_arrival.saturating_add(self.wait),
                    next_request: now,
                });
            }
            run.next = id.number;
        }
        let place = usize::from(id.number.wrapping_sub(run.next));
        self.has_new_timeout |=
            place > self.slots.len() || self.tail != HighestNumberTrust::Confirmed;
        // At high packet rates, wraparound can make a stale packet's sequence number look new, so
        // its old timestamp is used to recognize it.
        let is_stale = relation == Relation::Past && place > self.slots.len();
        // A restarted sender's sequence numbers may reach the range expected for the old stream.
        // Such packets must stay with the other packets on probation.
        let continues_probation = relation != Relation::Current
            && (self.probation.as_ref()).is_some_and(|other| other.is_continued_by(&id));
        if place > self.slots.len() + MAX_DROPOUT || is_stale || continues_probation {
            let is_newer = run.timestamps.iter().all(|&time| id.ticks_after(time) > 0);
            let relation = match self.history.get(behind.wrapping_sub(1)) {
                Some(Some(timestamp)) if *timestamp == id.timestamp => Relation::Past,
                Some(Some(_)) => relation,
                Some(None) if relation == Relation::Current => Relation::Past,
                _ if relation == Relation::Current && !is_newer => Relation::Past,
                _ => relation,
            };
            let released = self.history.get(behind.wrapping_sub(1));
            let is_recent = behind <= usize::from(LEAD_IN) && self.probation.is_none();
            if is_recent && released == Some(&Some(id.timestamp)) {
                self.discarded.push((id.number, DiscardReason::Duplicate));
            } else {
                self.put_on_probation(now, id, packet, relation);
            }
            return false;
        }
        if !id.is_retransmission {
            self.end_probation();
        }
        let fills_gap = if place < self.slots.len() {
            self.fill(now, place, id, packet)
        } else {
            self.append(now, place, &run, id, packet);
            run.timestamps = [id.timestamp, run.timestamps[0]];
            false
        };
        run.last_arrival = now;
        run.packets += 1;
        self.run = Some(run);
        fills_gap
    }

    /// Queues a packet with a new highest sequence number, and marks skipped numbers as missing.
    fn append(&mut self, now: Nanos, place: usize, run: &SenderRun, id: PacketId, packet: T) {
        let missing = (place - self.slots.len()) as u64;
        let mean_interval = run.last_arrival.saturating_sub(run.first_arrival) / run.packets.max(1);
        let silence = now.saturating_sub(run.last_arrival);
        self.tail = if missing == 0 {
            HighestNumberTrust::Confirmed
        } else if run.packets == 0 || missing <= 1 + silence / mean_interval.max(1) {
            HighestNumberTrust::Plausible
        } else {
            HighestNumberTrust::Implausible
        };
        self.slots.resize_with(place, || Slot::Missing {
            deadline: now.saturating_add(self.wait),
            next_request: now,
        });
        self.slots.push_back(Slot::Held(id, packet));
        self.held += 1;
    }

    /// Stores a packet in the existing queue slot `place`, and returns whether that slot was empty.
    fn fill(&mut self, now: Nanos, place: usize, id: PacketId, packet: T) -> bool {
        let is_tail = place + 1 == self.slots.len();
        let is_in_doubt = self.tail != HighestNumberTrust::Confirmed;
        if let Slot::Held(other, _) = &self.slots[place] {
            if other.has_content_of(&id) {
                self.discarded.push((id.number, DiscardReason::Duplicate));
            } else if is_tail && is_in_doubt {
                self.discarded.push((id.number, DiscardReason::WrongNumber));
                self.slots[place] = Slot::Held(id, packet);
            } else {
                // Two different packets have the same sequence number and either may be corrupted,
                // so discard both and request a retransmission.
                self.discarded
                    .extend([(id.number, DiscardReason::WrongNumber); 2]);
                self.held -= 1;
                self.has_new_timeout = true;
                self.slots[place] = Slot::Missing {
                    deadline: now.saturating_add(self.wait),
                    next_request: now,
                };
            }
            if is_tail {
                self.tail = HighestNumberTrust::Confirmed;
            }
            return false;
        }
        if let Some(Slot::Held(tail, _)) = self.slots.back().filter(|_| is_in_doubt) {
            // A lower-numbered packet with a later timestamp casts doubt on the highest sequence
            // number. Retransmissions are exempt from this check, as they are expected late.
            let is_later = !id.is_retransmission && id.ticks_after(tail.timestamp) > 0;
            if is_later || id.has_content_of(tail) {
                self.tail = HighestNumberTrust::Contradicted;
            }
        }
        self.slots[place] = Slot::Held(id, packet);
        self.held += 1;
        true
    }

    fn put_on_probation(&mut self, now: Nanos, id: PacketId, packet: T, relation: Relation) {
        self.has_new_timeout = true;
        if id.is_retransmission {
            self.discarded.push((id.number, DiscardReason::OutOfRange));
            return;
        }
        if !(self.probation.as_ref()).is_some_and(|probation| probation.is_continued_by(&id)) {
            self.end_probation();
        }
        self.probation
            .get_or_insert_with(|| Probation::new(now, relation))
            .add(now, id, packet);
    }

    fn end_probation(&mut self) {
        for (id, _) in self
            .probation
            .take()
            .into_iter()
            .flat_map(Probation::into_packets)
        {
            self.discarded.push((id.number, DiscardReason::OutOfRange));
        }
    }

    /// Resynchronizes to the packets on probation, after a sender restart or sequence number jump.
    fn follow_probation(&mut self, now: Nanos, out: &mut Vec<T>) {
        let Some(probation) = self.probation.take() else {
            return;
        };
        self.drain(out);
        self.history.clear();
        let packets = probation.into_packets();
        self.run = packets.first().map(|(first, _)| SenderRun {
            next: first.number,
            is_starting: true,
            timestamps: [first.timestamp; 2],
            first_arrival: now,
            last_arrival: now,
            packets: 0,
        });
        for (id, packet) in packets {
            self.push(now, id, packet);
        }
    }

    fn pop(&mut self, out: &mut Vec<T>) {
        let Some((slot, run)) = self.slots.pop_front().zip(self.run.as_mut()) else {
            return;
        };
        run.next = run.next.wrapping_add(1);
        run.is_starting = false;
        self.history.truncate(HISTORY - 1);
        self.history.push_front(None);
        if let Slot::Held(id, packet) = slot {
            self.history[0] = Some(id.timestamp);
            self.held -= 1;
            out.push(packet);
        }
    }

    /// Discards the highest-numbered packet, along with the missing slots that only it implied.
    fn discard_tail(&mut self) {
        if let Some(Slot::Held(id, _)) = self.slots.pop_back() {
            self.held -= 1;
            self.discarded.push((id.number, DiscardReason::WrongNumber));
        }
        while let Some(Slot::Missing { .. }) = self.slots.back() {
            self.slots.pop_back();
        }
        self.tail = HighestNumberTrust::Confirmed;
    }

    /// Whether the only queued packet has a suspect sequence number that a later packet must
    /// confirm.
    fn waits_for_successor(&self) -> bool {
        self.held == 1
            && matches!(
                self.tail,
                HighestNumberTrust::Implausible | HighestNumberTrust::Contradicted
            )
    }

    /// Appends to `out`, in order, the packets that are no longer waiting for a missing packet.
    pub fn release(&mut self, now: Nanos, out: &mut Vec<T>) {
        if let Some((probation, run)) = self.probation.as_ref().zip(self.run) {
            if probation
                .start_time(run.last_arrival)
                .is_some_and(|time| time <= now)
            {
                self.follow_probation(now, out);
            } else if probation.expiry() <= now {
                self.end_probation();
            }
        }
        // The loop terminates because each iteration either removes a slot or breaks.
        while let Some(first) = self.slots.front() {
            let is_overdue = matches!(first, Slot::Missing { deadline, .. } if *deadline <= now);
            if self.slots.len() > MAX_HELD {
                self.pop(out);
            } else if self.waits_for_successor()
                && (is_overdue || self.tail == HighestNumberTrust::Contradicted)
            {
                if !is_overdue || self.tail != HighestNumberTrust::Contradicted {
                    return;
                }
                self.discard_tail();
            } else if is_overdue || matches!(first, Slot::Held(..)) {
                self.pop(out);
            } else {
                return;
            }
        }
    }

    /// Flushes the queued packets to `out` at the end of the stream.
    pub fn drain(&mut self, out: &mut Vec<T>) {
        self.end_probation();
        if self.tail == HighestNumberTrust::Contradicted && self.slots.len() > self.held {
            self.discard_tail();
        }
        while !self.slots.is_empty() {
            self.pop(out);
        }
        self.tail = HighestNumberTrust::Confirmed;
    }

    /// Returns the sequence numbers for which a retransmission request (NACK) is due at `now`.
    pub fn requests(&mut self, now: Nanos) -> Vec<u16> {
        let first = self.run.map_or(0, |run| run.next);
        let mut due = Vec::new();
        for (place, slot) in self.slots.iter_mut().enumerate() {
            if let Slot::Missing {
                deadline,
                next_request,
            } = slot
                && *next_request <= now
            {
                if now < *deadline {
                    let age = self.wait.saturating_sub(*deadline - now);
                    *next_request = now + FIRST_INTERVAL.max(age / 2).min(self.wait / TRIES);
                    due.push(first.wrapping_add(place as u16));
                } else {
                    *next_request = Nanos::MAX;
                }
            }
        }
        due
    }

    /// Returns the time at which [`Self::release`] or [`Self::requests`] must next be called.
    pub fn poll_timeout(&self) -> Option<Nanos> {
        let requests = self.slots.iter().filter_map(|slot| match slot {
            Slot::Missing { next_request, .. } if *next_request != Nanos::MAX => {
                Some(*next_request)
            }
            _ => None,
        });
        let release = match self.slots.front() {
            Some(Slot::Missing { deadline, .. })
                if self.held != 1 || self.tail != HighestNumberTrust::Implausible =>
            {
                Some(*deadline)
            }
            _ => None,
        };
        let probation = (self.probation.as_ref().zip(self.run)).map(|(probation, run)| {
            let start = probation.start_time(run.last_arrival);
            start.unwrap_or(probation.expiry())
        });
        requests.chain(release).chain(probation).min()
    }

    /// Returns and clears a flag that says whether new packets may have made [`Self::poll_timeout`]
    /// earlier. On a long queue, that method is too slow to call for every packet.
    pub fn take_new_timeout(&mut self) -> bool {
        std::mem::take(&mut self.has_new_timeout)
    }

    /// Returns the total number of packets that are queued, missing or on probation.
    pub fn backlog(&self) -> usize {
        self.slots.len() + self.probation.as_ref().map_or(0, Probation::len)
    }
}
