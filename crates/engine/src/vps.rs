// SPDX-License-Identifier: MPL-2.0

//! V3C parameter sets as a stream of their own: one bare set in each packet, under the timestamp
//! of its group of frames. No draft defines this; uvgV3CRTP sends the same.

use rtppro_bitstream::Error;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_bitstream::v3c::Vps;

use super::{
    Condition, Depacketizer, Frame, Output, Packet, PacketSink, Packetizer, SendError, Timing,
};

/// `rtpbin` holds a source's first packet until a second comes.
const FIRST_COPIES: usize = 2;
/// Further copies outlast a burst of loss.
const REPEAT_INTERVAL: Nanos = 50 * MILLISECOND;
/// After this long a receiver has written the group's start, with or without them.
const REPEAT_SPAN: Nanos = SECOND;
/// A set other than the one in the SDP is repeated at least this often for as long as it holds.
/// A receiver that joins has it before it stops waiting for this stream.
const REFRESH_INTERVAL: Nanos = 150 * MILLISECOND;
/// A parameter set's id has 4 bits.
const MAX_SETS: usize = 16;

#[derive(Debug, Default)]
pub struct VpsPacketizer {
    /// Those of the last group.
    sets: Vec<Vec<u8>>,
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
        for _ in 0..FIRST_COPIES {
            sink.send(&[set], Timing { time, marker: true })?;
        }
        Ok(())
    }

    fn idle(&mut self, now: Nanos, sink: &mut impl PacketSink<()>) -> Result<(), SendError> {
        let lasts = self.sets.iter().any(|set| Some(set) != self.first.as_ref());
        if now < self.next_repeat || (!lasts && now >= self.time + REPEAT_SPAN) {
            return Ok(());
        }
        let longest = if lasts { REFRESH_INTERVAL } else { REPEAT_SPAN };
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

#[derive(Debug, Default)]
pub struct VpsDepacketizer {
    timestamp: Option<u32>,
    /// What has come under it.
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
            out.emit(Frame::new(data, (), packet.stamp, Condition::Whole));
        }
    }

    fn drain(&mut self, _out: &mut Output<()>) {}
}
