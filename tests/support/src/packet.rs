// SPDX-License-Identifier: MPL-2.0

//! Parses and builds RTP packets without GStreamer's RTP library (RFC 3550, section 5.1).

use crate::{be, bytes_of, hex, init};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Packet {
    pub marker: bool,
    pub payload_type: u8,
    pub seq: u16,
    pub timestamp: u32,
    pub ssrc: u32,
    pub payload: Vec<u8>,
    /// Whether `bytes()` adds CSRCs, a header extension and padding to the packet.
    pub dressed: bool,
}

impl Packet {
    pub fn new(timestamp: u32, marker: bool, payload: &str) -> Self {
        Self {
            marker,
            payload_type: 96,
            timestamp,
            payload: hex(payload),
            ..Self::default()
        }
    }

    pub fn parse(data: &[u8]) -> Self {
        assert_eq!(data[0] >> 6, 2);
        let mut start = 12 + 4 * usize::from(data[0] & 15);
        if data[0] & 0x10 != 0 {
            start += 4 + 4 * be(&data[start + 2..][..2]);
        }
        Self {
            marker: data[1] >= 128,
            payload_type: data[1] & 127,
            seq: be(&data[2..4]) as u16,
            timestamp: be(&data[4..8]) as u32,
            ssrc: be(&data[8..12]) as u32,
            payload: data[start..].to_vec(),
            dressed: start > 12,
        }
    }

    pub fn of(buffer: &gst::Buffer) -> Self {
        Self::parse(&bytes_of(buffer))
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (first, before, after) = if self.dressed {
            (
                0xb2,
                hex("11111111 22222222 BEDE0001 10AA0000"),
                hex("000003"),
            )
        } else {
            (0x80, Vec::new(), Vec::new())
        };
        let start = [first, u8::from(self.marker) << 7 | self.payload_type];
        [
            &start[..],
            &self.seq.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &self.ssrc.to_be_bytes(),
            &before,
            &self.payload,
            &after,
        ]
        .concat()
    }

    /// Returns the packet as a buffer without a PTS, as in a replayed packet capture.
    pub fn buffer(&self) -> gst::Buffer {
        init();
        gst::Buffer::from_mut_slice(self.bytes())
    }
}

/// Assigns consecutive sequence numbers to the packets, starting at 0.
pub fn numbered(packets: impl IntoIterator<Item = Packet>) -> Vec<Packet> {
    packets
        .into_iter()
        .enumerate()
        .map(|(seq, packet)| Packet {
            seq: seq as u16,
            ..packet
        })
        .collect()
}

pub fn payloads(packets: &[Packet]) -> Vec<Vec<u8>> {
    packets
        .iter()
        .map(|packet| packet.payload.clone())
        .collect()
}

pub fn markers(packets: &[Packet]) -> Vec<bool> {
    packets.iter().map(|packet| packet.marker).collect()
}

/// Splits `data` into length-prefixed items. Each length field is big-endian and `width` bytes
/// long.
pub fn split(mut data: &[u8], width: usize) -> Vec<Vec<u8>> {
    let mut items = Vec::new();
    while let Some(len) = data.split_off(..width) {
        items.push(data.split_off(..be(len)).unwrap().to_vec());
    }
    assert!(data.is_empty());
    items
}

/// Parses a packet capture that uses the framing of RFC 4571.
pub fn capture(data: &[u8]) -> Vec<Packet> {
    split(data, 2)
        .iter()
        .map(|packet| Packet::parse(packet))
        .collect()
}
