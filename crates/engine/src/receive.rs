// SPDX-License-Identifier: MPL-2.0

//! The receiving side of the engine's interface.

use rtppro_bitstream::time::Nanos;

use super::Output;

/// Where a packet stands in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp {
    /// From the RTP header.
    pub timestamp: u32,
    /// The presentation time that belongs to `timestamp`.
    pub time: Nanos,
    /// How many gaps the stream has had before this packet.
    pub epoch: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Packet<'a> {
    pub payload: &'a [u8],
    pub marker: bool,
    pub sequence_number: u16,
    pub stamp: Stamp,
    /// When it came from the network, if that is known.
    pub arrival: Option<Nanos>,
    /// Packets before this one are missing.
    pub after_gap: bool,
}

/// What becomes of a frame that lacks packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnLoss {
    Drop,
    Conceal,
}

/// Turns the packets of one sender into frames. Packets come in order, but some may be missing.
pub trait Depacketizer: Send + 'static {
    type Settings: Clone + PartialEq + Send;
    type Format: Clone + PartialEq + Send;

    fn new(settings: Self::Settings) -> Self;

    /// Takes new settings in mid-stream.
    fn configure(&mut self, settings: Self::Settings, out: &mut Output<Self::Format>);

    fn push(&mut self, packet: Packet, out: &mut Output<Self::Format>);

    /// Puts out what is whole of the frame that is arriving.
    #[inline]
    fn release_parts(&mut self, _out: &mut Output<Self::Format>) {}

    /// Whether a stream can begin with this payload, and lack nothing of its first frame.
    fn opens_stream(_payload: &[u8]) -> bool {
        false
    }

    /// Gives up what is held: no packet follows.
    fn drain(&mut self, out: &mut Output<Self::Format>);

    /// While data is held for a packet that may not come: the time until [`Self::handle_timeout`].
    fn poll_timeout(&self) -> Option<Nanos> {
        None
    }

    /// The time from [`Self::poll_timeout`] has passed; `idle` if it did without a packet.
    fn handle_timeout(&mut self, _idle: bool, _out: &mut Output<Self::Format>) {}

    /// The longest time for which a valid stream's data is held back.
    fn latency(_settings: &Self::Settings) -> Nanos {
        0
    }
}
