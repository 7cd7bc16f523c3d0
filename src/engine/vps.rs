// SPDX-License-Identifier: MPL-2.0

//! V3C parameter sets as a stream of their own: one bare set in each packet, under the timestamp
//! of its group of frames. No draft defines this; uvgV3CRTP sends the same.

use super::{
    Condition, Depacketizer, Frame, Output, Packet, PacketSink, Packetizer, SendError, Timing,
};
use crate::bitstream::Error;
use crate::bitstream::time::{MILLISECOND, Nanos, SECOND};
use crate::bitstream::v3c::Vps;

/// `rtpbin` holds a source's first packet until a second comes.
const FIRST_COPIES: usize = 2;
/// Further copies outlast a burst of loss.
const REPEAT_INTERVAL: Nanos = 50 * MILLISECOND;
/// After this long a receiver has written the group's start, with or without them.
const REPEAT_SPAN: Nanos = SECOND;
/// A parameter set's id has 4 bits.
const MAX_SETS: usize = 16;

#[derive(Debug, Default)]
pub struct VpsPacketizer {
    /// Those of the last group.
    sets: Vec<Vec<u8>>,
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
        (self.time, self.next_repeat) = (time, time + 1);
        (0..FIRST_COPIES).try_for_each(|_| sink.send(&[set], Timing { time, marker: true }))
    }

    fn idle(&mut self, now: Nanos, sink: &mut impl PacketSink<()>) -> Result<(), SendError> {
        if !(self.next_repeat..self.time + REPEAT_SPAN).contains(&now) {
            return Ok(());
        }
        self.next_repeat = now + (now - self.time).max(REPEAT_INTERVAL);
        self.sets.iter().try_for_each(|set| {
            sink.send(
                &[set],
                Timing {
                    time: self.time,
                    marker: true,
                },
            )
        })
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
