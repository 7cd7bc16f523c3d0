// SPDX-License-Identifier: MPL-2.0

//! From a depacketizer's frames to buffers.

use std::sync::Arc;

use rtppro_engine::{Condition, Frame, Part};

use super::meta;
use crate::base::parts;

/// Lends a frame's memory to a buffer.
struct Shared(Arc<Vec<u8>>, usize);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1..]
    }
}

pub fn buffer_of<T>(frame: Frame<T>, discont: bool) -> gst::Buffer {
    let mut buffer = match frame.part {
        Part::From(start) => gst::Buffer::from_slice(Shared(frame.data, start)),
        Part::First | Part::Inner => gst::Buffer::from_slice(Shared(frame.data, 0)),
        Part::Void => parts::void(None),
    };
    let writable = buffer.make_mut();
    // The base class would fill in unset times from the packet at hand, which may be of a later frame.
    writable.set_pts(gst::ClockTime::from_nseconds(frame.stamp.time));
    writable.set_dts(writable.pts());
    writable.set_duration(frame.duration.map(gst::ClockTime::from_nseconds));
    let mut flags = gst::BufferFlags::empty();
    flags.set(
        gst::BufferFlags::MARKER,
        matches!(frame.part, Part::From(_)),
    );
    flags.set(gst::BufferFlags::DISCONT, discont);
    flags.set(
        gst::BufferFlags::DELTA_UNIT,
        !frame.key || !matches!(frame.part, Part::From(0) | Part::First),
    );
    flags.set(
        gst::BufferFlags::CORRUPTED,
        frame.condition != Condition::Whole,
    );
    writable.set_flags(flags);
    if let Condition::Incomplete(loss) = frame.condition {
        meta::add_loss(writable, loss);
    }
    meta::add(writable, &frame.labels);
    buffer
}
