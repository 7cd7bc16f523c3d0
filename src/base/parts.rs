// SPDX-License-Identifier: MPL-2.0

//! Parts of frames: the caps that choose them, and putting them together again.

use gst::prelude::*;
use rtppro_bitstream::MAX_UNIT_SIZE;

const ALIGNMENTS: [&str; 2] = ["tile", "fragment"];

/// Whether the buffers under these caps are parts of frames.
pub fn are_parts(caps: &gst::StructureRef) -> bool {
    caps.get::<&str>("alignment")
        .is_ok_and(|alignment| ALIGNMENTS.contains(&alignment))
}

/// Whether the first choice of `pad`'s peer is parts.
pub fn wants_parts(pad: &gst::Pad) -> bool {
    let mut caps = pad
        .peer_query_caps(None)
        .intersect_with_mode(&pad.pad_template_caps(), gst::CapsIntersectMode::First);
    // Whole frames come first in our own list, wherever both are taken.
    let takes_both = caps
        .structure(0)
        .is_some_and(|first| first.get::<gst::ListRef>("alignment").is_ok());
    if caps.is_empty() || takes_both {
        return false;
    }
    caps.fixate();
    caps.structure(0).is_some_and(are_parts)
}

/// The caps of whole frames, as those of their parts if `in_parts`.
pub fn aligned(mut caps: gst::Caps, in_parts: bool) -> gst::Caps {
    for fields in caps.make_mut().iter_mut().filter(|_| in_parts) {
        let alignment = ALIGNMENTS[usize::from(fields.name() != "video/x-apv")];
        fields.set("alignment", alignment);
    }
    caps
}

pub fn ends_frame(buffer: &gst::BufferRef) -> bool {
    buffer.flags().contains(gst::BufferFlags::MARKER)
}

/// It says that the parts since the last marker are of no use.
pub fn is_void(buffer: &gst::BufferRef) -> bool {
    buffer.size() == 0
        && buffer
            .flags()
            .contains(gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED)
}

pub fn void(pts: Option<gst::ClockTime>) -> gst::Buffer {
    let mut buffer = gst::Buffer::new();
    buffer.make_mut().set_pts(pts);
    buffer.make_mut().set_flags(
        gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED | gst::BufferFlags::DELTA_UNIT,
    );
    buffer
}

/// Puts parts together.
#[derive(Debug, Default)]
pub struct Gatherer {
    /// The first part of the open frame, and the data so far. There is none of a frame that is too large.
    open: Option<(gst::Buffer, Option<Vec<u8>>)>,
    has_gap: bool,
    /// A frame has been dropped since this was cleared.
    pub has_dropped: bool,
}

impl Gatherer {
    fn drop_frame(&mut self) {
        if self.open.take().is_some() {
            self.has_gap = true;
            self.has_dropped = true;
        }
    }

    /// Returns the frame that `part` ends.
    pub fn push(&mut self, part: &gst::Buffer) -> Option<gst::Buffer> {
        if is_void(part) {
            self.open = None;
            self.has_gap = true;
            return None;
        }
        if self
            .open
            .as_ref()
            .is_some_and(|(first, _)| part.pts().is_some() && part.pts() != first.pts())
        {
            self.drop_frame();
        }
        let (_, data) = self
            .open
            .get_or_insert_with(|| (part.clone(), Some(Vec::new())));
        data.take_if(|data| data.len() + part.size() > MAX_UNIT_SIZE);
        match data {
            Some(data) => data.extend_from_slice(&part.map_readable().ok()?),
            None if ends_frame(part) => self.drop_frame(),
            None => {}
        }
        let (first, data) = self.open.take_if(|_| ends_frame(part))?;
        let mut frame = gst::Buffer::from_mut_slice(data?);
        let own = frame.make_mut();
        first.copy_into(own, gst::BUFFER_COPY_METADATA, ..).ok()?;
        own.set_duration(part.duration());
        own.set_flags(part.flags() & (gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED));
        if std::mem::take(&mut self.has_gap) {
            own.set_flags(gst::BufferFlags::DISCONT);
        }
        Some(frame)
    }
}
