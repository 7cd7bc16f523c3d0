// SPDX-License-Identifier: MPL-2.0

//! The sender's counters, which FFmpeg leaves standing still.

use rtppro_bitstream::time::{MAX_TIME, MILLISECOND, Nanos};
use rtppro_bitstream::vc2::Format;

use crate::Stamp;

/// A larger step in picture numbers is a new start, not a loss.
const MAX_LOST_PICTURES: u32 = 1 << 12;

/// How far a frame may be from its arrival: what video sinks allow before they drop one.
const TOLERANCE: Nanos = 20 * MILLISECOND;

/// Finds losses that the 16-bit sequence number cannot show.
#[derive(Debug, Default)]
pub struct HighSequence(Option<u32>);

impl HighSequence {
    /// The packets lost before this one, in whole turns of the 16-bit number.
    #[inline]
    pub fn unseen_loss(&mut self, high: u16, low: u16) -> u64 {
        let number = u32::from(high) << 16 | u32::from(low);
        let last = self.0.replace(number);
        let step = last.map_or(0, |last| number.wrapping_sub(last) as i32);
        // A high half that stands still makes the number step back when the low half wraps.
        u64::try_from(step.saturating_sub(1)).map_or(0, |lost| lost & !0xffff)
    }
}

/// Times frames by their picture numbers while the RTP timestamp does not move.
#[derive(Debug, Default)]
pub struct FrameClock(Option<Anchor>);

#[derive(Debug, Clone, Copy)]
struct Anchor {
    timestamp: u32,
    time: Nanos,
    /// Pictures since `time`, and the number of the last one.
    pictures: u64,
    number: u32,
    /// What stalls have added.
    delay: Nanos,
}

impl FrameClock {
    /// After a stall, times follow `arrival`. As the sender catches up, they do too, at twice the frame rate.
    pub fn stamp(
        &mut self,
        stamp: Stamp,
        arrival: Option<Nanos>,
        number: u32,
        format: &Format,
    ) -> Stamp {
        let Stamp {
            timestamp, time, ..
        } = stamp;
        let mut anchor = match self.0.filter(|anchor| anchor.timestamp == timestamp) {
            None => Anchor {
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
                Anchor {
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
        Stamp {
            time: (due + anchor.delay).min(MAX_TIME),
            ..stamp
        }
    }
}
