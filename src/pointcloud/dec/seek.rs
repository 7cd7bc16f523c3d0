// SPDX-License-Identifier: MPL-2.0

//! Seeking in a file. A sample stream has no index, so it is read again from its start, and only
//! the target's group of frames and those after it are decoded.

use rtppro_bitstream::MAX_UNIT_SIZE;
use rtppro_bitstream::time::Nanos;
use rtppro_bitstream::v3c::{Content, Item};

#[derive(Debug, Clone)]
pub struct Seek {
    pub segment: gst::FormattedSegment<gst::ClockTime>,
    pub seqnum: gst::Seqnum,
}

impl Seek {
    /// `None` unless it is a flushing seek in time that plays forward.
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

    /// What upstream is asked for.
    pub fn rewind(&self) -> gst::Event {
        let start = Some(gst::format::Bytes::ZERO);
        let stop = gst::format::Bytes::NONE;
        let set = gst::SeekType::Set;
        let none = gst::SeekType::None;
        gst::event::Seek::builder(1.0, gst::SeekFlags::FLUSH, set, start, none, stop)
            .seqnum(self.seqnum)
            .build()
    }
}

/// Holds a group of frames until it is known to have the target.
#[derive(Debug, Default)]
pub struct Search {
    held: Vec<Item>,
    bytes: usize,
}

impl Search {
    /// Gives what is to be decoded, once the search is over.
    pub fn push(&mut self, items: Vec<Item>, target: Nanos) -> Option<Vec<Item>> {
        for item in items {
            if item.content == Content::Vps && item.pts <= target {
                *self = Self::default();
            }
            self.bytes += item.data.len() + size_of::<Item>();
            self.held.push(item);
        }
        let reached = (self.held.last()).is_some_and(|item| item.dts + item.duration > target);
        (reached || self.bytes > MAX_UNIT_SIZE).then(|| std::mem::take(&mut self.held))
    }
}
