// SPDX-License-Identifier: MPL-2.0

//! Tracks the extended sequence number and the RTP timestamp of a VC-2 stream. FFmpeg's sender
//! advances neither the upper half of the sequence number nor the timestamp, and both cases are
//! tolerated here.

use rtppro_bitstream::time::{MAX_TIME, MILLISECOND, Nanos};
use rtppro_bitstream::vc2::Format;

use crate::PacketTiming;

/// The largest increase in picture number that is treated as lost pictures. A larger jump is
/// treated as a restart of the numbering.
const MAX_LOST_PICTURES: u32 = 1 << 12;

/// How far a frame's presentation time may differ from its arrival time before it is corrected.
/// This equals the lateness at which video sinks drop a frame.
const TOLERANCE: Nanos = 20 * MILLISECOND;

/// Tracks the 32-bit extended sequence number of the VC-2 payload header, to detect losses of 65536
/// or more packets that the 16-bit RTP sequence number cannot show.
#[derive(Debug, Default)]
pub struct ExtendedSequenceTracker(Option<u32>);

impl ExtendedSequenceTracker {
    /// Returns the number of packets lost before this packet, rounded down to a multiple of 65536.
    /// `high` and `low` are the halves of the packet's extended sequence number.
    #[inline]
    pub fn lost_in_full_cycles(&mut self, high: u16, low: u16) -> u64 {
        let number = u32::from(high) << 16 | u32::from(low);
        let last = self.0.replace(number);
        let step = last.map_or(0, |last| number.wrapping_sub(last) as i32);
        // If the sender never increments the upper half, the extended sequence number jumps
        // backwards when the lower half wraps. A backward jump is not counted as loss.
        u64::try_from(step.saturating_sub(1)).map_or(0, |lost| lost & !0xffff)
    }
}

/// Derives presentation times from picture numbers when the sender uses the same RTP timestamp for
/// successive frames.
#[derive(Debug, Default)]
pub struct FrameClock(Option<TimestampAnchor>);

/// The first frame that had the current RTP timestamp, and the stream's progress since that frame.
#[derive(Debug, Clone, Copy)]
struct TimestampAnchor {
    timestamp: u32,
    time: Nanos,
    /// The number of pictures since `time`.
    pictures: u64,
    /// The picture number of the most recent frame.
    number: u32,
    /// The offset that is added to presentation times because the sender has stalled.
    delay: Nanos,
}

impl FrameClock {
    /// Returns `stamp` with the presentation time of the frame whose first picture has the picture
    /// number `number`.
    ///
    /// After the sender stalls, presentation times are delayed to match `arrival`. When the sender
    /// catches up, the delay shrinks by at most half a frame duration per frame, so frames play at
    /// up to twice the frame rate.
    pub fn stamp(
        &mut self,
        stamp: PacketTiming,
        arrival: Option<Nanos>,
        number: u32,
        format: &Format,
    ) -> PacketTiming {
        let PacketTiming {
            timestamp, time, ..
        } = stamp;
        let mut anchor = match self.0.filter(|anchor| anchor.timestamp == timestamp) {
            None => TimestampAnchor {
                timestamp,
                time,
                pictures: 0,
                number,
                delay: 0,
            },
            Some(anchor) => {
                let step = match number.wrapping_sub(anchor.number) {
                    step @ 1..=MAX_LOST_PICTURES => step,
                    _ => 1 + u32::from(format.pictures_are_fields),
                };
                TimestampAnchor {
                    pictures: anchor.pictures + u64::from(step),
                    number,
                    ..anchor
                }
            }
        };
        let due = (anchor.time + format.time_of_picture(anchor.pictures)).min(MAX_TIME);
        let late = arrival
            .filter(|_| anchor.pictures > 0)
            .map(|arrival| arrival.min(MAX_TIME).saturating_sub(due));
        if let Some(late) = late.filter(|late| late.abs_diff(anchor.delay) > TOLERANCE) {
            anchor.delay = late.max(
                anchor
                    .delay
                    .saturating_sub(format.frame_rate.time_of(1) / 2),
            );
        }
        self.0 = Some(anchor);
        PacketTiming {
            time: (due + anchor.delay).min(MAX_TIME),
            ..stamp
        }
    }
}
