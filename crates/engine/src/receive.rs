// SPDX-License-Identifier: MPL-2.0

//! The [`Depacketizer`] trait and the types of its input.

use rtppro_bitstream::time::Nanos;

use super::Output;

/// The timing of a packet or frame: its RTP timestamp, presentation time and discontinuity count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PacketTiming {
    /// The timestamp from the RTP header.
    pub timestamp: u32,
    /// The presentation time that corresponds to `timestamp`.
    pub time: Nanos,
    /// The number of discontinuities, such as sequence number gaps, in the stream before this
    /// packet.
    pub epoch: u32,
}

/// A received RTP packet: its payload, and the header fields and timing that a depacketizer needs.
#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub payload: &'a [u8],
    pub marker: bool,
    pub sequence_number: u16,
    pub stamp: PacketTiming,
    /// The time at which the packet arrived from the network, if known.
    pub arrival: Option<Nanos>,
    /// Whether one or more packets were lost immediately before this packet.
    pub after_gap: bool,
}

/// How a depacketizer handles a frame that is incomplete because of packet loss.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    Drop,
    Conceal,
}

/// Reassembles frames from the RTP packets of one sender. The caller supplies packets in sequence
/// number order, but some packets may be lost.
pub trait Depacketizer: Send + 'static {
    type Settings: Clone + PartialEq + Send;
    type Format: Clone + PartialEq + Send;

    fn new(settings: Self::Settings) -> Self;

    /// Applies new settings while the stream is running.
    fn configure(&mut self, settings: Self::Settings, out: &mut Output<Self::Format>);

    /// Processes one packet, and adds any finished frames to `out`.
    fn push(&mut self, packet: Packet, out: &mut Output<Self::Format>);

    /// Emits the newly completed tiles or slices of the current frame as a subframe.
    #[inline]
    fn release_subframes(&mut self, _out: &mut Output<Self::Format>) {}

    /// Returns whether `payload` is the first packet of a frame at which a receiver can join the
    /// stream, so that no earlier packet is needed.
    fn opens_stream(_payload: &[u8]) -> bool {
        false
    }

    /// Emits or drops all buffered data, because no more packets will follow.
    fn drain(&mut self, out: &mut Output<Self::Format>);

    /// Returns the delay after which the caller must call [`Self::handle_timeout`], or `None` if no
    /// data is waiting for a packet that may never arrive.
    fn poll_timeout(&self) -> Option<Nanos> {
        None
    }

    /// Called when the delay from [`Self::poll_timeout`] has elapsed. `idle` is true if no packet
    /// arrived during the delay.
    fn handle_timeout(&mut self, _idle: bool, _out: &mut Output<Self::Format>) {}

    /// Returns the maximum time for which the depacketizer buffers the data of a valid stream.
    fn latency(_settings: &Self::Settings) -> Nanos {
        0
    }
}
