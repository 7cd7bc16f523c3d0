// SPDX-License-Identifier: MPL-2.0

//! The [`Packetizer`] trait, and the [`PacketSink`] trait through which it outputs packets.

use rtppro_bitstream as bitstream;
use rtppro_bitstream::time::Nanos;

/// The reason why a packetizer could not send a frame.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SendError {
    /// The current frame is malformed. Later frames may still be valid.
    Malformed(bitstream::Error),
    /// The stream cannot be sent with these settings.
    Unsupported(String),
    /// The packet sink accepts no more packets. The sink itself records the reason.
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

/// The sampling time and the RTP marker bit of an outgoing packet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub time: Nanos,
    pub marker: bool,
}

/// A write cursor over the payload of an outgoing packet. The slice is the space that is not yet
/// written.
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

/// Allocates and sends the RTP packets that a packetizer produces. `D` is the type that holds the
/// stream parameters to signal to receivers.
pub trait PacketSink<D> {
    /// Reports the stream parameters that a receiver needs for the following packets. Call this
    /// before [`Self::max_payload`], because new parameters can change the maximum payload size.
    fn announce(&mut self, description: D) -> Result<(), SendError>;

    /// Returns the largest payload size in bytes that keeps a packet within the MTU.
    fn max_payload(&self) -> usize;

    /// Returns a function that converts a time to RTP clock ticks. The result differs from the RTP
    /// timestamp by a constant offset.
    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64>;

    /// Returns the number of bytes per packet that count towards the MTU in addition to the
    /// payload.
    fn overhead(&self) -> usize;

    /// Returns the 32-bit extended sequence number of the next packet.
    fn sequence_number(&self) -> u32;

    /// Sends one packet with a payload of `len` bytes. `fill` must write exactly that many bytes.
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

    /// Returns an error if a payload of `len` bytes does not fit the MTU. `what` names the
    /// payload's content in the error message.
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

/// Splits the frames of one stream into RTP payloads.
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

    /// Accepts a subframe, and sends as much of its data as is possible before the rest of the
    /// frame arrives.
    fn packetize_subframe(
        &mut self,
        part: &[u8],
        time: Nanos,
        settings: &Self::Settings,
        sink: &mut impl PacketSink<Self::Description>,
    ) -> Result<(), SendError> {
        self.packetize(part, time, settings, sink)
    }

    /// Called when the stream has no frame at `time`, so that the packetizer can repeat earlier
    /// data.
    fn idle(
        &mut self,
        _time: Nanos,
        _sink: &mut impl PacketSink<Self::Description>,
    ) -> Result<(), SendError> {
        Ok(())
    }

    /// Sends all data that the packetizer has buffered.
    fn drain(&mut self, _sink: &mut impl PacketSink<Self::Description>) -> Result<(), SendError> {
        Ok(())
    }

    /// Returns the time of the oldest frame that is buffered and not yet sent.
    fn held_since(&self) -> Option<Nanos> {
        None
    }

    /// Returns the maximum time for which the packetizer buffers data before sending it.
    fn latency(_settings: &Self::Settings) -> Nanos {
        0
    }

    /// Discards all buffered data, because the next frame does not continue from the previous one,
    /// as after a seek.
    fn flush(&mut self);

    /// Requests that the stream's headers be sent again at the next random access point.
    fn resend_configuration(&mut self) {}
}

/// How often a packetizer repeats the sequence header or parameter sets of a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConfigInterval {
    Never,
    /// Repeat the headers at the first random access point after this much time has passed.
    After(Nanos),
}

impl ConfigInterval {
    pub fn has_passed(self, since: Option<Nanos>, now: Nanos) -> bool {
        match self {
            Self::Never => false,
            Self::After(wait) => since.is_none_or(|since| now.abs_diff(since) >= wait),
        }
    }
}
