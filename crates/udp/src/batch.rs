// SPDX-License-Identifier: MPL-2.0

//! RTP packets side by side in the memory that is sent.

use std::ops::Range;

use rtppro_engine::MAX_PACKET_SIZE;

/// The most packets, and bytes, that every kernel takes in one segmented send.
pub const MAX_PACKETS: usize = 64;
const MAX_LEN: usize = 65_000;
/// The count of padding bytes is one byte.
const MAX_PADDING: usize = 255;
const PADDING_BIT: u8 = 0x20;

/// Packets of one size, of which the last may be shorter: what one segmented send can hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Run {
    pub bytes: Range<usize>,
    pub segment: usize,
}

#[derive(Debug)]
pub struct Batch {
    data: Box<[u8]>,
    runs: Vec<Run>,
    count: usize,
    /// The length of the last packet.
    last: usize,
    limit: usize,
    /// Packets that have no padding of their own get some, to make runs longer.
    pub pads: bool,
    /// The longest packets of this batch and of the one before: what to expect of the next.
    longest: [usize; 2],
    padding: usize,
}

impl Batch {
    /// It holds up to `limit` bytes, or else one packet.
    pub fn new(limit: usize) -> Self {
        Self {
            data: vec![0; MAX_PACKET_SIZE].into(),
            runs: Vec::with_capacity(MAX_PACKETS),
            count: 0,
            last: 0,
            limit: limit.min(MAX_LEN),
            pads: false,
            longest: [0; 2],
            padding: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.runs.last().map_or(0, |run| run.bytes.end)
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// How many of its bytes are padding.
    pub fn padding(&self) -> usize {
        self.padding
    }

    #[inline]
    pub fn has_room(&self, len: usize) -> bool {
        let padding = if self.pads { MAX_PADDING } else { 0 };
        self.count == 0 || (self.count < MAX_PACKETS && self.len() + padding + len <= self.limit)
    }

    /// The memory for a packet of `len` bytes, for which there is room.
    #[inline]
    pub fn push(&mut self, len: usize) -> &mut [u8] {
        let start = self.extend_run(len).unwrap_or_else(|| {
            let start = self.len();
            self.runs.push(Run {
                bytes: start..start + len,
                segment: len,
            });
            start
        });
        self.count += 1;
        self.last = len;
        self.longest[0] = self.longest[0].max(len);
        &mut self.data[start..start + len]
    }

    /// Makes room in the last run, if its last packet has the run's size or can be padded to it.
    #[inline]
    fn extend_run(&mut self, len: usize) -> Option<usize> {
        let run = self.runs.last_mut()?;
        let reach = self.last + if self.pads { MAX_PADDING } else { 0 };
        // The size is open until there is a second packet.
        let segment = if run.bytes.len() == self.last {
            self.longest[0].max(self.longest[1]).max(len).min(reach)
        } else {
            run.segment
        };
        if len > segment || segment > reach {
            return None;
        }
        let end = run.bytes.end;
        let padding = segment - self.last;
        if padding > 0 {
            self.data[end - self.last] |= PADDING_BIT;
            self.data[end..end + padding].fill(0);
            self.data[end + padding - 1] = padding as u8;
            self.padding += padding;
        }
        run.segment = segment;
        run.bytes.end = end + padding + len;
        Some(end + padding)
    }

    /// The bytes of each run, and the size of its packets.
    pub fn runs(&self) -> impl Iterator<Item = (&[u8], usize)> {
        self.runs
            .iter()
            .map(|run| (&self.data[run.bytes.clone()], run.segment))
    }

    pub fn packets(&self) -> impl Iterator<Item = &[u8]> {
        self.runs()
            .flat_map(|(bytes, segment)| bytes.chunks(segment))
    }

    pub fn clear(&mut self) {
        self.runs.clear();
        self.count = 0;
        self.padding = 0;
        self.longest = [0, self.longest[0]];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(pads: bool, lens: &[usize]) -> Batch {
        let mut batch = Batch::new(usize::MAX);
        batch.pads = pads;
        for &len in lens {
            batch.push(len).fill(0x80);
        }
        batch
    }

    #[test]
    fn a_shorter_packet_ends_a_run() {
        let batch = filled(false, &[100, 100, 40, 100, 200]);
        let runs: Vec<_> = batch
            .runs()
            .map(|(bytes, segment)| (bytes.len(), segment))
            .collect();
        assert_eq!(runs, [(240, 100), (100, 100), (200, 200)]);
    }

    #[test]
    fn padding_joins_runs_and_comes_off_again() {
        let lens = [1200, 1400, 1145, 1300, 1144, 1400, 20, 1400];
        let batch = filled(true, &lens);
        let unpadded = batch.packets().map(|packet| {
            let packet = rtp_types::RtpPacket::parse(packet).unwrap();
            12 + packet.payload().len()
        });
        assert_eq!(unpadded.collect::<Vec<_>>(), lens);
        assert_eq!(
            (batch.runs().count(), batch.padding()),
            (3, 200 + 255 + 100)
        );
    }
}
