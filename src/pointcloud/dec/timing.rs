// SPDX-License-Identifier: MPL-2.0

//! Derives the timestamp of each output frame from the timestamps of the input buffers.
//!
//! `v3cmux` gives all V3C units of a group of frames the timestamp and duration of the whole group.
//! V-PCC does not signal a frame rate, so the frames are spaced evenly over that duration.

use std::ops::Range;

use rtppro_bitstream::time::{MAX_TIME, MILLISECOND, Nanos, Rate, SECOND};

/// A group of frames whose PTS is further than this before the last frame begins a new timeline.
const MAX_OVERLAP: Nanos = 2 * SECOND;

/// The PTS and duration of an input buffer, which cover a whole group of frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BufferTime {
    pub start: Nanos,
    pub duration: Option<Nanos>,
}

impl BufferTime {
    pub fn of(buffer: &gst::BufferRef) -> Option<Self> {
        Some(Self {
            start: buffer.pts()?.nseconds().min(MAX_TIME),
            duration: buffer.duration().map(|time| time.nseconds().min(MAX_TIME)),
        })
    }
}

/// The current group of frames, from whose PTS the frame times are counted.
#[derive(Debug, Clone, Copy)]
struct Anchor {
    span: BufferTime,
    first_frame: u64,
    /// The time of the first frame. It is later than the group's PTS if the group overlaps earlier frames.
    start: Nanos,
}

/// Maps frame numbers to presentation times.
#[derive(Debug, Default)]
pub struct FrameTimestamper {
    /// The PTS and duration of the input buffer being parsed.
    pub span: Option<BufferTime>,
    anchor: Option<Anchor>,
    /// The frame duration, calculated from the last group of frames that had a duration.
    step: Option<Nanos>,
}

impl FrameTimestamper {
    /// Records the range of frame numbers that was just parsed from the current input buffer.
    pub fn add_frames(&mut self, frames: Range<u64>) {
        let is_new = |span: &BufferTime| self.anchor.is_none_or(|anchor| anchor.span != *span);
        let Some(span) = self.span.filter(is_new) else {
            return;
        };
        // While `rtpv3csrc` catches up after a stall, each group begins before the last one has
        // ended. Its frames then share the rest of its span, so that their times keep rising.
        let last_frame = self.anchor.zip(self.step).and_then(|(anchor, step)| {
            let count = frames.start.checked_sub(anchor.first_frame + 1)?;
            anchor.start.checked_add(step.checked_mul(count)?)
        });
        let start = last_frame
            .filter(|last| (span.start..span.start + MAX_OVERLAP).contains(last))
            .map_or(span.start, |last| last + MILLISECOND);
        self.anchor = Some(Anchor {
            span,
            first_frame: frames.start,
            start,
        });
        let step = span
            .duration
            .filter(|&duration| duration > 0)
            .and_then(|duration| {
                let left = (span.start + duration).saturating_sub(start);
                left.checked_div(frames.end - frames.start)
            });
        self.step = step.map(|step| step.max(MILLISECOND)).or(self.step);
    }

    /// The times of a new segment are unrelated to the earlier ones.
    pub fn restart(&mut self) {
        self.anchor = None;
    }

    /// Returns the start and end time of frame `number`. `rate` sets the frame duration if the
    /// input has no timestamps or no durations.
    pub fn of_frame(&self, number: u64, rate: Rate) -> Range<Nanos> {
        let (first, start) = self
            .anchor
            .map_or((0, 0), |anchor| (anchor.first_frame, anchor.start));
        let time = |count: u64| {
            let offset = self
                .step
                .map_or_else(|| rate.time_of(count), |step| step.saturating_mul(count));
            start + offset.min(MAX_TIME)
        };
        let count = number.saturating_sub(first);
        time(count)..time(count.saturating_add(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The frame times in milliseconds, for groups of four frames and 200 ms with these starts.
    fn frame_times(starts: &[Nanos]) -> Vec<Nanos> {
        let mut timing = FrameTimestamper::default();
        let mut times = Vec::new();
        for (group, start) in (0..).zip(starts) {
            timing.span = Some(BufferTime {
                start: start * MILLISECOND,
                duration: Some(200 * MILLISECOND),
            });
            let frames = 4 * group..4 * group + 4;
            timing.add_frames(frames.clone());
            let time = |frame| timing.of_frame(frame, Rate::FALLBACK).start / MILLISECOND;
            times.extend(frames.map(time));
        }
        times
    }

    #[test]
    fn frame_times_rise_although_groups_overlap_and_then_return_to_the_groups_times() {
        let times = frame_times(&[0, 100, 200, 200, 400, 600]);
        assert!(
            times.is_sorted_by(|earlier, later| earlier < later),
            "{times:?}"
        );
        assert_eq!(times[..4], [0, 50, 100, 150]);
        assert_eq!(times[20..], [600, 650, 700, 750]);
    }

    #[test]
    fn a_jump_far_back_is_followed() {
        assert_eq!(frame_times(&[9000, 0])[4..], [0, 50, 100, 150]);
    }
}
