// SPDX-License-Identifier: MPL-2.0

//! Reorders packets by extended sequence number. An in-order packet is passed on without being
//! copied.

use std::collections::VecDeque;

use rtppro_bitstream::time::Nanos;

/// The capacity of the reorder buffer in bytes and, below, in packet slots. Both correspond to
/// about 200 ms at 10 Gbit/s.
const MAX_BYTES: usize = 256 << 20;
const MAX_PLACES: u64 = 1 << 18;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet<'a> {
    pub payload: &'a [u8],
    pub sequence_number: u16,
    pub timestamp: u32,
    pub marker: bool,
    pub arrival: Nanos,
}

/// A buffered packet that owns a copy of its payload.
#[derive(Debug)]
pub struct OwnedPacket(Packet<'static>, Vec<u8>);

impl OwnedPacket {
    pub fn new(packet: Packet, mut memory: Vec<u8>) -> Self {
        memory.clear();
        memory.reserve_exact(packet.payload.len());
        memory.extend_from_slice(packet.payload);
        Self(
            Packet {
                payload: &[],
                ..packet
            },
            memory,
        )
    }

    pub fn packet(&self) -> Packet<'_> {
        Packet {
            payload: &self.1,
            ..self.0
        }
    }

    pub fn memory(&self) -> usize {
        self.1.capacity() + size_of::<Self>()
    }
}

/// Receives RTP packets in sequence number order after reordering.
pub trait Consumer {
    /// Handles the next packet. `lost` is the number of packets directly before it that were
    /// declared lost.
    fn packet(&mut self, packet: Packet, lost: u64);
    /// Signals that the following packets come from a new or restarted sender.
    fn restart(&mut self);
}

/// A reorder buffer that waits up to `latency` for missing packets before declaring them lost.
#[derive(Debug)]
pub struct Reorder {
    latency: Nanos,
    /// The next extended sequence number to output, which corresponds to the first slot of `held`.
    next: u64,
    held: VecDeque<Option<OwnedPacket>>,
    /// The extended sequence number and arrival time of each buffered packet that advanced the
    /// highest sequence number.
    advances: VecDeque<(u64, Nanos)>,
    /// Output has not started yet, so packets before `next` are still accepted.
    is_starting: bool,
    /// The arrival time of the last in-order packet.
    progress: Nanos,
    lost: u64,
    bytes: usize,
    spare: Vec<Vec<u8>>,
}

impl Reorder {
    /// Creates a reorder buffer that holds all packets until [`Self::start`] is called or `latency`
    /// has elapsed.
    pub fn new(latency: Nanos, first: u64) -> Self {
        Self {
            latency,
            next: first,
            held: VecDeque::new(),
            advances: VecDeque::new(),
            is_starting: true,
            progress: 0,
            lost: 0,
            bytes: 0,
            spare: Vec::new(),
        }
    }

    /// Returns the packet with the lowest sequence number, or `None` once output has started.
    #[inline]
    pub fn first(&self) -> Option<Packet<'_>> {
        self.held
            .front()
            .filter(|_| self.is_starting)?
            .as_ref()
            .map(OwnedPacket::packet)
    }

    pub fn start(&mut self, out: &mut impl Consumer) {
        self.is_starting = false;
        self.release(out);
    }

    /// Outputs or buffers a packet. Returns false if the packet is a duplicate or arrived too late.
    #[inline]
    pub fn push(&mut self, number: u64, packet: Packet, out: &mut impl Consumer) -> bool {
        if number != self.next || self.is_starting {
            return self.hold(number, packet, out);
        }
        self.next = number + 1;
        self.progress = packet.arrival;
        out.packet(packet, std::mem::take(&mut self.lost));
        if self.held.pop_front().is_some() {
            self.release(out);
        }
        true
    }

    fn hold(&mut self, number: u64, packet: Packet, out: &mut impl Consumer) -> bool {
        if self.is_starting
            && self.next.saturating_sub(number) + (self.held.len() as u64) < MAX_PLACES
        {
            for _ in number..self.next {
                self.held.push_front(None);
            }
            self.next = self.next.min(number);
        }
        while !self.held.is_empty() && (number >= self.next + MAX_PLACES || self.bytes > MAX_BYTES)
        {
            self.declare_lost(out);
        }
        if number >= self.next + MAX_PLACES {
            self.lost += number - std::mem::replace(&mut self.next, number);
        }
        let Some(place) = number.checked_sub(self.next).map(|place| place as usize) else {
            return false;
        };
        if place >= self.held.len() {
            self.held.resize_with(place + 1, || None);
            self.advances.push_back((number, packet.arrival));
        } else if self.held[place].is_some() {
            return false;
        }
        let stored = OwnedPacket::new(packet, self.spare.pop().unwrap_or_default());
        self.bytes += stored.memory();
        self.held[place] = Some(stored);
        if !self.is_starting {
            self.release(out);
        }
        true
    }

    fn release(&mut self, out: &mut impl Consumer) {
        // Reuse only allocations up to jumbo frame size, so that large packets cannot inflate the
        // pool.
        const MAX_SPARE_LEN: usize = 9000;
        while let Some(stored) = self.held.front_mut().and_then(Option::take) {
            self.held.pop_front();
            self.next += 1;
            self.bytes -= stored.memory();
            out.packet(stored.packet(), std::mem::take(&mut self.lost));
            if stored.1.capacity() <= MAX_SPARE_LEN && self.spare.len() < MAX_BYTES / MAX_SPARE_LEN
            {
                self.spare.push(stored.1);
            }
        }
        while self
            .advances
            .front()
            .is_some_and(|&(number, _)| number < self.next)
        {
            self.advances.pop_front();
        }
    }

    /// Declares the packets in the first gap lost, and resumes output after the gap.
    fn declare_lost(&mut self, out: &mut impl Consumer) {
        while self.held.front().is_some_and(Option::is_none) {
            self.held.pop_front();
            self.next += 1;
            self.lost += 1;
        }
        self.start(out);
    }

    /// Returns the time at which the first gap is declared lost. If only one buffered packet has
    /// advanced the highest sequence number, the deadline is extended while in-order packets keep
    /// arriving. A single packet with a spuriously high sequence number therefore causes no loss.
    #[inline]
    pub fn deadline(&self) -> Option<Nanos> {
        let progress = if self.advances.len() == 1 {
            self.progress
        } else {
            0
        };
        self.advances
            .front()
            .map(|&(_, seen)| seen.max(progress) + self.latency)
    }

    pub fn expire(&mut self, now: Nanos, out: &mut impl Consumer) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            self.declare_lost(out);
        }
    }
}
