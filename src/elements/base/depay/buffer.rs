// SPDX-License-Identifier: MPL-2.0

//! From a depacketizer's frames to buffers.

use std::sync::Arc;

use super::meta;
use crate::engine::{Condition, Frame};

/// Lends a frame's memory to a buffer.
struct Shared(Arc<Vec<u8>>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub fn buffer_of<T>(frame: Frame<T>, discont: bool) -> gst::Buffer {
    let mut buffer = gst::Buffer::from_slice(Shared(frame.data));
    let writable = buffer.make_mut();
    // The base class would fill in unset times from the packet at hand, which may be of a later frame.
    writable.set_pts(gst::ClockTime::from_nseconds(frame.stamp.time));
    writable.set_dts(writable.pts());
    writable.set_duration(frame.duration.map(gst::ClockTime::from_nseconds));
    let mut flags = gst::BufferFlags::MARKER;
    flags.set(gst::BufferFlags::DISCONT, discont);
    flags.set(gst::BufferFlags::DELTA_UNIT, !frame.key);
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
