// SPDX-License-Identifier: MPL-2.0

//! Merges the RTP packets from one or two redundant network paths into a single ordered stream, and
//! separates the active sender's packets from those of other sources.

use std::collections::VecDeque;

use rtppro_bitstream::time::{MILLISECOND, Nanos, Rate, SECOND};

use super::numbering::{MAX_STEP, SequenceExtender, nearest};
use super::reorder::{Consumer, OwnedPacket, Packet, Reorder};

/// Another source may replace the active sender after the active sender has been silent for this
/// long.
const TAKEOVER: Nanos = 500 * MILLISECOND;
/// A path is marked as failed when only the other path has delivered packets for the latency plus
/// this time.
const PATH_TIMEOUT: Nanos = 100 * MILLISECOND;

/// The limit on memory for packets from other sources, which are buffered in case one of those
/// sources becomes the active sender.
const MAX_WAITING_BYTES: usize = 64 << 20;
/// An active sender with fewer packets than this is replaced immediately by a source that has sent
/// at least this many.
const ESTABLISHED: usize = 16;

/// The reception statistics and failure state of one network path.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PathStats {
    pub packets: u64,
    pub bytes: u64,
    /// The number of packets lost on this path, including those that arrived on the other path.
    pub lost: u64,
    /// The number of packets that arrived first on this path and in time to be output.
    pub used: u64,
    pub has_failed: bool,
}

/// The active sender's sequence number state on one network path.
#[derive(Debug, Default)]
struct Path {
    ssrc: Option<u32>,
    /// The extended sequence number and RTP timestamp of the last packet on this path.
    last: Option<(u64, u32)>,
    highest: Option<u64>,
    heard: Option<Nanos>,
    /// A packet on probation, with its SSRC. The packet does not fit the sequence so far, and is
    /// accepted only if a following packet confirms it.
    suspect: Option<(u32, OwnedPacket)>,
    /// The time since which new packets have arrived only on the other path.
    missed_since: Option<Nanos>,
}

#[derive(Debug)]
struct Sender {
    paths: Vec<Path>,
    numbering: SequenceExtender,
    reorder: Reorder,
    packets: usize,
    heard: Nanos,
    has_left: bool,
}

/// Selects one active sender, and reorders and deduplicates its packets from up to two network
/// paths.
#[derive(Debug)]
pub struct Merger {
    latency: Nanos,
    clock: Rate,
    /// Returns whether a payload starts a frame. If the stream's first packet does, output starts
    /// without waiting for earlier packets.
    opens: fn(&[u8]) -> bool,
    sender: Option<Sender>,
    /// Buffered packets from sources other than the active sender, each with its path index and
    /// SSRC.
    waiting: VecDeque<(usize, u32, OwnedPacket)>,
    waiting_bytes: usize,
    /// The SSRC of a source in `waiting` that has already sent an RTCP BYE.
    left_waiting: Option<u32>,
    pub health: Vec<PathStats>,
    strays: u64,
    /// The last SSRC whose packets were set aside because another sender is active. The caller takes it.
    pub rejected_ssrc: Option<u32>,
}

impl Merger {
    pub fn new(paths: usize, latency: Nanos, clock: Rate, opens: fn(&[u8]) -> bool) -> Self {
        let health = vec![PathStats::default(); paths];
        Self {
            latency,
            clock,
            opens,
            sender: None,
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            left_waiting: None,
            health,
            strays: 0,
            rejected_ssrc: None,
        }
    }

    /// Returns the active sender's SSRC on `path`. RFC 7198 allows a different SSRC on each path.
    #[inline]
    pub fn ssrc(&self, path: usize) -> Option<u32> {
        self.sender.as_ref()?.paths[path].ssrc
    }

    /// Returns the arrival time of the active sender's last packet.
    pub fn heard(&self) -> Option<Nanos> {
        self.sender.as_ref().map(|sender| sender.heard)
    }

    pub fn has_left(&self) -> bool {
        self.sender.as_ref().is_some_and(|sender| sender.has_left)
    }

    pub fn bye(&mut self, ssrc: u32) {
        if self
            .waiting
            .iter()
            .rev()
            .take(4 * ESTABLISHED)
            .any(|other| other.1 == ssrc)
        {
            self.left_waiting = Some(ssrc);
        }
        if let Some(sender) = &mut self.sender {
            sender.has_left |= sender.paths.iter().any(|path| path.ssrc == Some(ssrc));
        }
    }

    #[inline]
    pub fn push(&mut self, path: usize, ssrc: u32, packet: Packet, out: &mut impl Consumer) {
        let sender = self.sender.get_or_insert_with(|| {
            let numbering = SequenceExtender::new(packet.sequence_number, packet.timestamp);
            let reorder = Reorder::new(self.latency, numbering.highest());
            let paths = self.health.iter().map(|_| Path::default()).collect();
            Sender {
                paths,
                numbering,
                reorder,
                packets: 0,
                heard: packet.arrival,
                has_left: false,
            }
        });
        let own = &sender.paths[path];
        match own.last {
            Some((number, timestamp))
                if own.ssrc == Some(ssrc)
                    && packet.sequence_number == (number as u16).wrapping_add(1) =>
            {
                // At each new frame, the lagging path takes its rollover count from the leading
                // path.
                let number = if timestamp != packet.timestamp && number < sender.numbering.highest()
                {
                    sender
                        .numbering
                        .resolve(packet.sequence_number, packet.timestamp)
                } else {
                    number + 1
                };
                self.accept(path, number, packet, out)
            }
            _ => self.push_unexpected(path, ssrc, packet, out),
        }
    }

    fn push_unexpected(&mut self, path: usize, ssrc: u32, packet: Packet, out: &mut impl Consumer) {
        let Some(sender) = &mut self.sender else {
            return;
        };
        let ticks = |time: Nanos| self.clock.count_in(time) as i64;
        let silence = packet.arrival.saturating_sub(sender.heard);
        let reach = self.latency + SECOND;
        let lead = sender.numbering.lead(packet.timestamp);
        let is_known = sender.paths.iter().any(|path| path.ssrc == Some(ssrc));
        let has_other = sender
            .paths
            .get(path ^ 1)
            .and_then(|other| other.heard)
            .is_some_and(|heard| packet.arrival < heard + TAKEOVER);
        let own = &mut sender.paths[path];
        let is_near = |other: u16| {
            (packet.sequence_number.wrapping_sub(other) as i16).unsigned_abs() <= MAX_STEP
        };
        let resolve = |packet: Packet| {
            sender
                .numbering
                .resolve(packet.sequence_number, packet.timestamp)
        };
        let number = match own.last {
            Some((last, timestamp)) if timestamp == packet.timestamp && is_near(last as u16) => {
                nearest(last, packet.sequence_number)
            }
            _ => resolve(packet),
        };
        let is_in_time = (-ticks(reach)..=ticks(silence + reach)).contains(&lead)
            && (silence < TAKEOVER + self.latency
                || (is_known && number > sender.numbering.highest()));
        if !is_known && (own.ssrc.is_some() || !is_in_time) {
            return self.wait(path, ssrc, packet, out);
        }
        let last = own
            .last
            .map_or(sender.numbering.highest(), |(last, _)| last);
        // A late packet does not advance the highest sequence number, so it skips probation.
        if is_known
            && is_in_time
            && number < sender.numbering.highest()
            && own.highest.is_some_and(|highest| number <= highest)
        {
            return self.accept_late(path, number, packet, out);
        }
        if is_in_time && is_near(last as u16) && (is_known || sender.packets == 0) {
            own.ssrc = Some(ssrc);
            return self.accept(path, number, packet, out);
        }
        let confirms = |(other, stored): &mut (u32, OwnedPacket)| {
            let first = stored.packet();
            let distance = (packet.timestamp.wrapping_sub(first.timestamp) as i32).unsigned_abs();
            *other == ssrc
                && first.sequence_number != packet.sequence_number
                && is_near(first.sequence_number)
                && i64::from(distance) <= ticks(reach)
        };
        let Some((_, first)) = own.suspect.take_if(confirms) else {
            self.strays += u64::from(
                own.suspect
                    .replace((ssrc, OwnedPacket::new(packet, Vec::new())))
                    .is_some(),
            );
            return;
        };
        if is_in_time {
            own.ssrc = Some(ssrc);
            self.accept(
                path,
                nearest(number, first.packet().sequence_number),
                first.packet(),
                out,
            );
            self.accept(path, number, packet, out);
        } else if has_other {
            self.strays += 2;
        } else {
            self.restart(out);
            self.push(path, ssrc, first.packet(), out);
            self.push(path, ssrc, packet, out);
        }
    }

    #[inline]
    fn accept(&mut self, path: usize, number: u64, packet: Packet, out: &mut impl Consumer) {
        let Some(sender) = &mut self.sender else {
            return;
        };
        let is_ahead = number > sender.numbering.highest();
        sender.numbering.note(number, packet.timestamp);
        sender.packets = sender.packets.saturating_add(1);
        sender.heard = sender.heard.max(packet.arrival);
        let own = &mut sender.paths[path];
        let health = &mut self.health[path];
        own.last = Some((number, packet.timestamp));
        own.missed_since = None;
        own.heard = Some(packet.arrival);
        self.strays += u64::from(own.suspect.take().is_some());
        match own.highest {
            Some(highest) if number <= highest => health.lost = health.lost.saturating_sub(1),
            highest => {
                health.lost += highest.map_or(0, |highest| number - highest - 1);
                own.highest = Some(number);
            }
        }
        health.packets += 1;
        health.has_failed = false;
        health.bytes += packet.payload.len() as u64;
        health.used += u64::from(sender.reorder.push(number, packet, out));
        if let Some(other) = sender.paths.get_mut(path ^ 1).filter(|_| is_ahead) {
            let since = *other.missed_since.get_or_insert(packet.arrival);
            self.health[path ^ 1].has_failed |=
                packet.arrival > since + self.latency + PATH_TIMEOUT;
        }
        if sender
            .reorder
            .first()
            .is_some_and(|first| (self.opens)(first.payload))
            && sender.paths.iter().all(|path| path.last.is_some())
        {
            sender.reorder.start(out);
        }
    }

    /// Accepts a late packet without changing the sequence number that is expected next on the
    /// path.
    fn accept_late(&mut self, path: usize, number: u64, packet: Packet, out: &mut impl Consumer) {
        let last = self
            .sender
            .as_ref()
            .and_then(|sender| sender.paths[path].last);
        self.accept(path, number, packet, out);
        if let Some(sender) = &mut self.sender {
            sender.paths[path].last = last;
        }
    }

    fn wait(&mut self, path: usize, ssrc: u32, packet: Packet, out: &mut impl Consumer) {
        let stored = OwnedPacket::new(packet, Vec::new());
        self.waiting_bytes += stored.memory();
        self.waiting.push_back((path, ssrc, stored));
        self.rejected_ssrc = Some(ssrc);
        self.consider_takeover(packet.arrival, out);
    }

    fn consider_takeover(&mut self, now: Nanos, out: &mut impl Consumer) {
        let Some(sender) = &self.sender else { return };
        let is_established = sender.packets >= ESTABLISHED;
        while let Some((_, _, first)) = self.waiting.front()
            && (self.waiting_bytes > MAX_WAITING_BYTES
                || first.packet().arrival + self.latency < sender.heard
                || first.packet().arrival + 2 * TAKEOVER < now)
        {
            self.waiting_bytes -= first.memory();
            self.waiting.pop_front();
            self.strays += 1;
        }
        let Some(&(_, ssrc, _)) = self.waiting.back() else {
            return;
        };
        let has_sent = |count| {
            self.waiting
                .iter()
                .rev()
                .take(4 * ESTABLISHED)
                .filter(|other| other.1 == ssrc)
                .count()
                >= count
        };
        let silence = now.saturating_sub(sender.heard);
        let is_gone = silence >= TAKEOVER || (sender.has_left && silence >= self.latency);
        if !(is_gone && has_sent(2) || !is_established && has_sent(ESTABLISHED)) {
            return;
        }
        self.restart(out);
        let mut waiting = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        let path = waiting.back().map(|last| last.0);
        // The new sender may use a different SSRC on the other path.
        let start = waiting
            .iter()
            .position(|other| other.1 == ssrc)
            .unwrap_or(0);
        self.strays += waiting.drain(..start).count() as u64;
        for (on, from, stored) in waiting {
            if from == ssrc || (Some(on) != path && self.ssrc(on).is_none_or(|known| known == from))
            {
                self.push(on, from, stored.packet(), out)
            } else {
                self.strays += 1
            }
        }
        if let Some(ssrc) = self.left_waiting.take() {
            self.bye(ssrc);
        }
    }

    fn restart(&mut self, out: &mut impl Consumer) {
        self.drain(out);
        self.sender = None;
        out.restart();
    }

    /// Declares all missing packets lost and outputs all packets in the reorder buffer.
    pub fn drain(&mut self, out: &mut impl Consumer) {
        if let Some(sender) = &mut self.sender {
            sender.reorder.expire(Nanos::MAX, out);
        }
    }

    /// Returns the time at which [`Self::expire`] will next declare missing packets lost.
    pub fn deadline(&self) -> Option<Nanos> {
        self.sender.as_ref()?.reorder.deadline()
    }

    /// Declares overdue packets lost, and switches to another source if the active sender has timed
    /// out. The caller must first push every packet that arrived by `now`.
    pub fn expire(&mut self, now: Nanos, out: &mut impl Consumer) {
        self.consider_takeover(now, out);
        if let Some(sender) = &mut self.sender {
            sender.reorder.expire(now, out);
        }
    }

    /// Returns the number of packets that were not attributed to the active sender, whether dropped
    /// or still buffered.
    pub fn strays(&self) -> u64 {
        self.strays + self.waiting.len() as u64
    }
}

#[cfg(test)]
mod tests;
