// SPDX-License-Identifier: MPL-2.0

//! Stores RTP packets contiguously in a send buffer, grouped for UDP generic segmentation offload
//! (GSO).

use std::ops::Range;

use rtppro_engine::MAX_PACKET_SIZE;

/// The maximum number of packets and, below, of bytes that every kernel with GSO accepts in one
/// send call.
pub const MAX_PACKETS: usize = 64;
const MAX_LEN: usize = 65_000;
/// RTP stores the padding length in a single byte.
const MAX_PADDING: usize = 255;
const PADDING_BIT: u8 = 0x20;

/// A range of equally sized packets that can be sent in one GSO call. The last packet may be
/// shorter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Run {
    pub bytes: Range<usize>,
    pub segment: usize,
}

/// A send buffer of consecutive RTP packets, grouped into runs of equal size for GSO.
#[derive(Debug)]
pub struct Batch {
    data: Box<[u8]>,
    runs: Vec<Run>,
    count: usize,
    /// The length of the last packet.
    last: usize,
    limit: usize,
    /// Whether to add RTP padding so that more packets fit in one GSO run. The packets must not
    /// already have padding.
    pub pads: bool,
    /// The largest packet length in this batch and in the previous batch, used to predict the size
    /// of later packets.
    longest: [usize; 2],
    padding: usize,
}

impl Batch {
    /// Creates a batch that holds up to `limit` bytes. A single packet may exceed the limit.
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

    /// Returns the number of padding bytes that were added to the batch.
    pub fn padding(&self) -> usize {
        self.padding
    }

    #[inline]
    pub fn has_room(&self, len: usize) -> bool {
        let padding = if self.pads { MAX_PADDING } else { 0 };
        self.count == 0 || (self.count < MAX_PACKETS && self.len() + padding + len <= self.limit)
    }

    /// Appends a packet of `len` bytes and returns its memory for the caller to fill. The caller
    /// must first check [`Self::has_room`].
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

    /// Extends the last run by a packet of `len` bytes, and returns the packet's offset. Returns
    /// `None` if the packet exceeds the segment size or the previous packet cannot be padded to
    /// that size.
    #[inline]
    fn extend_run(&mut self, len: usize) -> Option<usize> {
        let run = self.runs.last_mut()?;
        let reach = self.last + if self.pads { MAX_PADDING } else { 0 };
        // The segment size of a run is chosen when its second packet is added.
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

    /// Iterates over the bytes and the GSO segment size of each run.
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
