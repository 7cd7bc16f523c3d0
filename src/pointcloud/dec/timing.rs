// SPDX-License-Identifier: MPL-2.0

//! The times of frames whose input has times.
//!
//! `v3cmux` gives all units of a group of frames the group's timestamp and duration. V-PCC states
//! no frame rate, so the frames are spread evenly over that.

use std::ops::Range;

use rtppro_bitstream::time::{MAX_TIME, Nanos, Rate};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub start: Nanos,
    pub duration: Option<Nanos>,
}

impl Span {
    pub fn of(buffer: &gst::BufferRef) -> Option<Self> {
        Some(Self {
            start: buffer.pts()?.nseconds().min(MAX_TIME),
            duration: buffer.duration().map(|time| time.nseconds().min(MAX_TIME)),
        })
    }
}

#[derive(Debug, Default)]
pub struct Timing {
    /// Of the input that is being read.
    pub span: Option<Span>,
    /// The number of the first frame in a span, and that span.
    anchor: Option<(u64, Span)>,
    /// The length of a frame in the last span that had a duration.
    step: Option<Nanos>,
}

impl Timing {
    /// Takes the numbers of the frames that have just been read.
    pub fn note(&mut self, frames: Range<u64>) {
        let is_new = |span: &Span| self.anchor.is_none_or(|anchor| anchor.1 != *span);
        if let Some(span) = self.span.filter(is_new) {
            self.anchor = Some((frames.start, span));
            let step = span
                .duration
                .and_then(|duration| duration.checked_div(frames.end - frames.start));
            self.step = step.filter(|&step| step > 0).or(self.step);
        }
    }

    /// `rate` counts where the input has no times, or no duration.
    pub fn of_frame(&self, number: u64, rate: Rate) -> Range<Nanos> {
        let (first, start) = self
            .anchor
            .map_or((0, 0), |(first, span)| (first, span.start));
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
