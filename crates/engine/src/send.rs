// SPDX-License-Identifier: MPL-2.0

//! The sending side of the engine's interface.

use rtppro_bitstream as bitstream;
use rtppro_bitstream::time::Nanos;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SendError {
    /// This frame is damaged. The next one may be valid.
    Malformed(bitstream::Error),
    /// The stream cannot be sent with these settings.
    Unsupported(String),
    /// The sink takes no more packets, and knows why.
    Stopped,
}

impl From<bitstream::Error> for SendError {
    fn from(error: bitstream::Error) -> Self {
        match error {
            bitstream::Error::Unsupported(cause) => {
                Self::Unsupported(format!("Cannot send: {cause}"))
            }
            other => Self::Malformed(other),
        }
    }
}

/// When a packet's data was sampled, and whether it has the marker bit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub time: Nanos,
    pub marker: bool,
}

/// The part of a packet's payload that is still to be written.
#[derive(Debug)]
pub struct Payload<'a>(pub &'a mut [u8]);

impl Payload<'_> {
    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        let (now, later) = std::mem::take(&mut self.0).split_at_mut(bytes.len());
        now.copy_from_slice(bytes);
        self.0 = later;
    }
}

/// Supplies the memory for packets and takes them away. `D` describes the stream.
pub trait PacketSink<D> {
    /// Gives what a receiver must know of the packets that follow. It may change the room in
    /// a packet, so it comes first.
    fn announce(&mut self, description: D) -> Result<(), SendError>;

    /// The room in a packet that keeps to the MTU.
    fn max_payload(&self) -> usize;

    /// Tells the RTP clock's reading at a time, but for a constant.
    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64>;

    /// What the MTU must have room for besides the payload.
    fn overhead(&self) -> usize;

    /// The 32-bit sequence number of the next packet.
    fn sequence_number(&self) -> u32;

    /// Sends a packet, of which `fill` writes exactly `len` bytes of payload.
    fn send_with(
        &mut self,
        len: usize,
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError>;

    fn warn(&mut self, text: &str);

    #[inline]
    fn send(&mut self, parts: &[&[u8]], timing: Timing) -> Result<(), SendError> {
        let len = parts.iter().map(|part| part.len()).sum();
        self.send_with(len, timing, |payload| {
            for part in parts {
                payload.put(part);
            }
        })
    }

    /// Fails unless a packet has room for the `len` bytes of `what`.
    fn require(&self, len: usize, what: &str) -> Result<(), SendError> {
        if len <= self.max_payload() {
            return Ok(());
        }
        let needed = len + self.overhead();
        Err(SendError::Unsupported(format!(
            "The MTU is too small for {what}: mtu must be at least {needed}"
        )))
    }
}

/// Turns the frames of one stream into packets.
pub trait Packetizer: Default + Send + 'static {
    type Settings: Clone + Send;
    type Description: Clone + PartialEq + Send;

    fn packetize(
        &mut self,
        frame: &[u8],
        time: Nanos,
        settings: &Self::Settings,
        sink: &mut impl PacketSink<Self::Description>,
    ) -> Result<(), SendError>;

    /// Takes a part of a frame, and sends as much of it as it can.
    fn packetize_part(
        &mut self,
        part: &[u8],
        time: Nanos,
        settings: &Self::Settings,
        sink: &mut impl PacketSink<Self::Description>,
    ) -> Result<(), SendError> {
        self.packetize(part, time, settings, sink)
    }

    /// There is no frame at `time`.
    fn idle(
        &mut self,
        _time: Nanos,
        _sink: &mut impl PacketSink<Self::Description>,
    ) -> Result<(), SendError> {
        Ok(())
    }

    /// Sends what is held back.
    fn drain(&mut self, _sink: &mut impl PacketSink<Self::Description>) -> Result<(), SendError> {
        Ok(())
    }

    /// The time of the oldest frame that is held back.
    fn held_since(&self) -> Option<Nanos> {
        None
    }

    /// The longest time for which data is held back.
    fn latency(_settings: &Self::Settings) -> Nanos {
        0
    }

    /// Forgets what is held back: the next frame is from another place in the stream.
    fn flush(&mut self);

    /// Requests that the stream's headers be sent again at the next random access point.
    fn resend_configuration(&mut self) {}
}

/// How often a stream's headers are repeated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interval {
    Never,
    /// At the first place to start at after this long.
    After(Nanos),
}

impl Interval {
    pub fn has_passed(self, since: Option<Nanos>, now: Nanos) -> bool {
        match self {
            Self::Never => false,
            Self::After(wait) => since.is_none_or(|since| now.abs_diff(since) >= wait),
        }
    }
}
