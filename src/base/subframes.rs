// SPDX-License-Identifier: MPL-2.0

//! Helpers for subframe buffers, which each hold only a part of a video frame: APV tiles
//! (`alignment=tile`) or VC-2 fragments (`alignment=fragment`). This module negotiates the subframe
//! alignment and reassembles subframes into frames.

use gst::prelude::*;
use rtppro_bitstream::MAX_UNIT_SIZE;

const ALIGNMENTS: [&str; 2] = ["tile", "fragment"];

/// Returns whether `caps` have a subframe alignment (`tile` or `fragment`).
pub fn has_subframe_alignment(caps: &gst::StructureRef) -> bool {
    caps.get::<&str>("alignment")
        .is_ok_and(|alignment| ALIGNMENTS.contains(&alignment))
}

/// Returns whether the peer of `pad` prefers subframes (tiles or fragments) to whole frames.
pub fn peer_prefers_subframes(pad: &gst::Pad) -> bool {
    let mut caps = pad
        .peer_query_caps(None)
        .intersect_with_mode(&pad.pad_template_caps(), gst::CapsIntersectMode::First);
    // If the peer accepts both alignments, use whole frames, which our pad template lists first.
    let takes_both = caps
        .structure(0)
        .is_some_and(|first| first.get::<gst::ListRef>("alignment").is_ok());
    if caps.is_empty() || takes_both {
        return false;
    }
    caps.fixate();
    caps.structure(0).is_some_and(has_subframe_alignment)
}

/// Returns `caps` with the codec's subframe alignment if `in_subframes` is set (`tile` for APV,
/// `fragment` for VC-2), and unchanged otherwise.
pub fn aligned(mut caps: gst::Caps, in_subframes: bool) -> gst::Caps {
    for fields in caps.make_mut().iter_mut().filter(|_| in_subframes) {
        let alignment = ALIGNMENTS[usize::from(fields.name() != "video/x-apv")];
        fields.set("alignment", alignment);
    }
    caps
}

/// Returns whether `buffer` is the last subframe of its frame, which the `MARKER` flag signals.
pub fn ends_frame(buffer: &gst::BufferRef) -> bool {
    buffer.flags().contains(gst::BufferFlags::MARKER)
}

/// Returns whether `buffer` is a discard marker: an empty buffer flagged `MARKER` and `CORRUPTED`.
/// It tells downstream to discard the subframes received since the last end of a frame.
pub fn is_discard_marker(buffer: &gst::BufferRef) -> bool {
    buffer.size() == 0
        && buffer
            .flags()
            .contains(gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED)
}

/// Creates a discard marker, which cancels the subframes already pushed for an unfinished frame.
pub fn discard_marker(pts: Option<gst::ClockTime>) -> gst::Buffer {
    let mut buffer = gst::Buffer::new();
    buffer.make_mut().set_pts(pts);
    buffer.make_mut().set_flags(
        gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED | gst::BufferFlags::DELTA_UNIT,
    );
    buffer
}

/// Reassembles subframe buffers (APV tiles or VC-2 fragments) into whole frames.
#[derive(Debug, Default)]
pub struct FrameAssembler {
    /// The first subframe of the frame being assembled, and the bytes accumulated so far. The bytes
    /// are `None` once the frame has exceeded `MAX_UNIT_SIZE`.
    current_frame: Option<(gst::Buffer, Option<Vec<u8>>)>,
    /// A frame was discarded, so the next output frame gets the `DISCONT` flag.
    pending_discont: bool,
    /// Set when an unfinished or oversized frame is dropped. The caller resets the flag.
    pub has_dropped: bool,
}

impl FrameAssembler {
    fn drop_frame(&mut self) {
        if self.current_frame.take().is_some() {
            self.pending_discont = true;
            self.has_dropped = true;
        }
    }

    /// Appends the subframe `part`, and returns the assembled frame if `part` is its last subframe.
    pub fn push(&mut self, part: &gst::Buffer) -> Option<gst::Buffer> {
        if is_discard_marker(part) {
            self.current_frame = None;
            self.pending_discont = true;
            return None;
        }
        if self
            .current_frame
            .as_ref()
            .is_some_and(|(first, _)| part.pts().is_some() && part.pts() != first.pts())
        {
            self.drop_frame();
        }
        let (_, data) = self
            .current_frame
            .get_or_insert_with(|| (part.clone(), Some(Vec::new())));
        data.take_if(|data| data.len() + part.size() > MAX_UNIT_SIZE);
        match data {
            Some(data) => data.extend_from_slice(&part.map_readable().ok()?),
            None if ends_frame(part) => self.drop_frame(),
            None => {}
        }
        let (first, data) = self.current_frame.take_if(|_| ends_frame(part))?;
        let mut frame = gst::Buffer::from_mut_slice(data?);
        let own = frame.make_mut();
        first.copy_into(own, gst::BUFFER_COPY_METADATA, ..).ok()?;
        own.set_duration(part.duration());
        own.set_flags(part.flags() & (gst::BufferFlags::MARKER | gst::BufferFlags::CORRUPTED));
        if std::mem::take(&mut self.pending_discont) {
            own.set_flags(gst::BufferFlags::DISCONT);
        }
        Some(frame)
    }
}
