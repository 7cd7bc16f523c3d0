// SPDX-License-Identifier: MPL-2.0

//! Seeking in a V-PCC file. A sample stream has no index, so the file is reread from the start.
//! Decoding resumes at the group of frames that contains the seek target.

use rtppro_bitstream::MAX_UNIT_SIZE;
use rtppro_bitstream::time::Nanos;
use rtppro_bitstream::v3c::{Content, TimedUnit};

#[derive(Debug, Clone)]
pub struct Seek {
    pub segment: gst::FormattedSegment<gst::ClockTime>,
    pub seqnum: gst::Seqnum,
}

impl Seek {
    /// Parses a seek event. Returns `None` unless it is a flushing, forward, non-segment seek in
    /// time format.
    pub fn of(event: &gst::event::Seek) -> Option<Self> {
        use gst::GenericFormattedValue::Time;
        let (rate, flags, start_type, Time(start), stop_type, Time(stop)) = event.get() else {
            return None;
        };
        if rate <= 0.0
            || !flags.contains(gst::SeekFlags::FLUSH)
            || flags.contains(gst::SeekFlags::SEGMENT)
        {
            return None;
        }
        let mut segment = gst::FormattedSegment::<gst::ClockTime>::new();
        segment.do_seek(rate, flags, start_type, start, stop_type, stop)?;
        Some(Self {
            segment,
            seqnum: event.seqnum(),
        })
    }

    /// Creates the flushing seek to byte 0 that is sent upstream.
    pub fn upstream_seek(&self) -> gst::Event {
        let start = Some(gst::format::Bytes::ZERO);
        let stop = gst::format::Bytes::NONE;
        let set = gst::SeekType::Set;
        let none = gst::SeekType::None;
        gst::event::Seek::builder(1.0, gst::SeekFlags::FLUSH, set, start, none, stop)
            .seqnum(self.seqnum)
            .build()
    }
}

/// Finds the group of frames that contains a seek target. The current group is buffered until it
/// reaches the target, or is discarded when the next group starts at or before the target.
#[derive(Debug, Default)]
pub struct SeekTargetSearch {
    held: Vec<TimedUnit>,
    bytes: usize,
}

impl SeekTargetSearch {
    /// Adds access units to the search. Once the target or the size limit is reached, returns the
    /// buffered access units for decoding.
    pub fn push(&mut self, items: Vec<TimedUnit>, target: Nanos) -> Option<Vec<TimedUnit>> {
        for item in items {
            if item.content == Content::Vps && item.pts <= target {
                *self = Self::default();
            }
            self.bytes += item.data.len() + size_of::<TimedUnit>();
            self.held.push(item);
        }
        let reached = (self.held.last()).is_some_and(|item| item.dts + item.duration > target);
        (reached || self.bytes > MAX_UNIT_SIZE).then(|| std::mem::take(&mut self.held))
    }
}
