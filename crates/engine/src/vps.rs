// SPDX-License-Identifier: MPL-2.0

//! Carries V3C parameter sets (VPS) in a separate RTP stream. Each packet holds one VPS without a
//! payload header, and has the RTP timestamp of the group of frames that the VPS applies to. No
//! draft defines this format, but uvgV3CRTP sends the same format.

use rtppro_bitstream::Error;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_bitstream::v3c::Vps;

use super::{
    Depacketizer, Frame, FrameIntegrity, Output, Packet, PacketSink, Packetizer, SendError, Timing,
};

/// How many times a new VPS is sent immediately. `rtpbin` keeps a new source in probation, and
/// holds back its first packet, until a second packet arrives.
const INITIAL_COPIES: usize = 2;
/// The minimum interval between later repetitions of a VPS. They are spread out so that a burst of
/// packet loss does not remove every copy.
const REPEAT_INTERVAL: Nanos = 50 * MILLISECOND;
/// How long after the start of a group of frames its VPS is repeated. By then a receiver has output
/// the start of the group, whether or not a copy arrived.
const REPEAT_SPAN: Nanos = SECOND;
/// The maximum interval between repetitions of a VPS that differs from the VPS in the SDP. Such a
/// VPS is repeated for as long as it is active, so that a receiver that joins late gets it before
/// its wait for the VPS stream times out.
const REFRESH_INTERVAL: Nanos = 150 * MILLISECOND;
/// The maximum number of parameter sets for one group of frames. The VPS id has 4 bits.
const MAX_SETS: usize = 16;

/// Sends each V3C parameter set in its own packet, and repeats it to protect against packet loss.
#[derive(Debug, Default)]
pub struct VpsPacketizer {
    /// The parameter sets of the most recent group of frames.
    sets: Vec<Vec<u8>>,
    /// The first parameter set of the stream, which is the one that the SDP carries.
    first: Option<Vec<u8>>,
    time: Nanos,
    next_repeat: Nanos,
}

impl Packetizer for VpsPacketizer {
    type Settings = ();
    type Description = ();

    fn packetize(
        &mut self,
        set: &[u8],
        time: Nanos,
        (): &(),
        sink: &mut impl PacketSink<()>,
    ) -> Result<(), SendError> {
        sink.announce(())?;
        sink.require(set.len(), "the V3C parameter set")?;
        if time != self.time || self.sets.len() == MAX_SETS {
            self.sets.clear();
        }
        self.sets.push(set.to_vec());
        self.first.get_or_insert_with(|| set.to_vec());
        self.time = time;
        self.next_repeat = time + 1;
        for _ in 0..INITIAL_COPIES {
            sink.send(&[set], Timing { time, marker: true })?;
        }
        Ok(())
    }

    fn idle(&mut self, now: Nanos, sink: &mut impl PacketSink<()>) -> Result<(), SendError> {
        let differs_from_sdp = self.sets.iter().any(|set| Some(set) != self.first.as_ref());
        if now < self.next_repeat || (!differs_from_sdp && now >= self.time + REPEAT_SPAN) {
            return Ok(());
        }
        let longest = if differs_from_sdp {
            REFRESH_INTERVAL
        } else {
            REPEAT_SPAN
        };
        self.next_repeat = now + (now - self.time).clamp(REPEAT_INTERVAL, longest);
        for set in &self.sets {
            sink.send(
                &[set],
                Timing {
                    time: self.time,
                    marker: true,
                },
            )?;
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.sets.clear();
    }
}

/// Outputs each received V3C parameter set once per RTP timestamp, and discards its repetitions.
#[derive(Debug, Default)]
pub struct VpsDepacketizer {
    timestamp: Option<u32>,
    /// The parameter sets received so far with the RTP timestamp `timestamp`.
    sets: Vec<Vec<u8>>,
}

impl Depacketizer for VpsDepacketizer {
    type Settings = ();
    type Format = ();

    fn new((): ()) -> Self {
        Self::default()
    }

    fn configure(&mut self, (): (), _out: &mut Output<()>) {}

    fn push(&mut self, packet: Packet, out: &mut Output<()>) {
        if !Vps::is_plausible(packet.payload) {
            return out.malformed(Error::Missing("start of a V3C parameter set"));
        }
        if let Err(cause) = Vps::parse(packet.payload) {
            return out.malformed(cause);
        }
        if self.timestamp.replace(packet.stamp.timestamp) != Some(packet.stamp.timestamp) {
            self.sets.clear();
        }
        let is_repeat = self.sets.iter().any(|set| set == packet.payload);
        if !is_repeat && self.sets.len() < MAX_SETS && out.admits(packet.payload.len()) {
            self.sets.push(packet.payload.to_vec());
            let data = out.share(packet.payload.to_vec());
            out.emit(Frame::new(data, (), packet.stamp, FrameIntegrity::Whole));
        }
    }

    fn drain(&mut self, _out: &mut Output<()>) {}
}
