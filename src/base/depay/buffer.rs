// SPDX-License-Identifier: MPL-2.0

//! Converts the frames and subframes that a depacketizer outputs into GStreamer buffers.

use std::sync::Arc;

use rtppro_engine::{Frame, FrameIntegrity, SubframeKind};

use super::meta;
use crate::base::subframes;

/// A frame's shared bytes and a start offset, which a `gst::Buffer` can wrap without copying.
struct SharedFrameData(Arc<Vec<u8>>, usize);

impl AsRef<[u8]> for SharedFrameData {
    fn as_ref(&self) -> &[u8] {
        &self.0[self.1..]
    }
}

/// Wraps a depacketized frame or subframe in a buffer, and sets its timestamps, flags and metas.
pub fn buffer_of<T>(frame: Frame<T>, discont: bool) -> gst::Buffer {
    let mut buffer = match frame.part {
        SubframeKind::From(start) => gst::Buffer::from_slice(SharedFrameData(frame.data, start)),
        SubframeKind::First | SubframeKind::Inner => {
            gst::Buffer::from_slice(SharedFrameData(frame.data, 0))
        }
        SubframeKind::Discard => subframes::discard_marker(None),
    };
    let writable = buffer.make_mut();
    // Set both PTS and DTS. The base class would fill in a missing timestamp from the current
    // packet, which may belong to a later frame.
    writable.set_pts(gst::ClockTime::from_nseconds(frame.stamp.time));
    writable.set_dts(writable.pts());
    writable.set_duration(frame.duration.map(gst::ClockTime::from_nseconds));
    let mut flags = gst::BufferFlags::empty();
    flags.set(
        gst::BufferFlags::MARKER,
        matches!(frame.part, SubframeKind::From(_)),
    );
    flags.set(gst::BufferFlags::DISCONT, discont);
    flags.set(
        gst::BufferFlags::DELTA_UNIT,
        !frame.key || !matches!(frame.part, SubframeKind::From(0) | SubframeKind::First),
    );
    flags.set(
        gst::BufferFlags::CORRUPTED,
        frame.condition != FrameIntegrity::Whole,
    );
    writable.set_flags(flags);
    if let FrameIntegrity::Incomplete(loss) = frame.condition {
        meta::add_loss(writable, loss);
    }
    meta::add(writable, &frame.labels);
    buffer
}
