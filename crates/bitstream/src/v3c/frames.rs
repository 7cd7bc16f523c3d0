// SPDX-License-Identifier: MPL-2.0

//! Splits the payload of a V3C unit into access units.

use super::size_width;
use crate::nal::{self, FrameTracker, HeaderReader, NalCategory, OrderCount, Syntax, Units};
use crate::video::{PictureOrder, PictureReader};
use crate::{Error, Result, vdmc};

/// Maximum number of frames in one V3C unit. This is more than an hour of video.
const MAX_FRAMES: usize = 1 << 18;
const MAX_NAL_UNITS: usize = 1 << 20;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

/// An access unit that has no timestamp yet. `O` is the information that determines its output
/// order.
#[derive(Debug)]
pub struct Frame<O> {
    pub data: Vec<u8>,
    pub random_access: bool,
    pub order: O,
    coded_units: usize,
}

/// The result of splitting the payload of one V3C unit into access units.
#[derive(Debug)]
pub struct SplitPayload<O> {
    pub list: Vec<Frame<O>>,
    /// Non-coded NAL units, such as parameter sets, that belong to the next coded NAL unit. That
    /// unit may be in the next V3C unit.
    pub prefix: Vec<u8>,
    /// The first error from parsing a NAL unit's headers. Splitting continues after such an error.
    pub header_error: Option<Error>,
    /// The error that prevented the end of the payload from being used.
    pub payload_error: Option<Error>,
}

impl<O> SplitPayload<O> {
    fn new(prefix: Vec<u8>) -> Self {
        Self {
            list: Vec::new(),
            prefix,
            header_error: None,
            payload_error: None,
        }
    }

    /// Returns the buffer to which a NAL unit with this `role` must be appended. If the NAL unit
    /// starts a new frame, `opens` holds the order information of that frame.
    fn buffer_for(&mut self, role: NalCategory, opens: Option<O>) -> Result<&mut Vec<u8>> {
        if let Some(order) = opens {
            if self.list.len() == MAX_FRAMES {
                return Err(Error::TooLarge {
                    what: "the number of frames in a V3C unit",
                    limit: MAX_FRAMES,
                });
            }
            self.list.push(Frame {
                data: Vec::new(),
                random_access: true,
                order,
                coded_units: 0,
            });
        }
        Ok(match (role, self.list.last_mut()) {
            (NalCategory::Coded { random_access }, Some(frame)) => {
                frame.random_access &= random_access;
                frame.coded_units += 1;
                frame.data.append(&mut self.prefix);
                &mut frame.data
            }
            (NalCategory::Suffix, Some(frame)) if self.prefix.is_empty() => &mut frame.data,
            _ => &mut self.prefix,
        })
    }

    /// Records that the payload is truncated, and drops the last frame if that frame is incomplete.
    /// If `last_is_complete` is `None`, the frame is kept unless it has fewer coded NAL units than
    /// the previous frame.
    fn mark_truncated(&mut self, last_is_complete: Option<bool>) {
        self.payload_error
            .get_or_insert(Error::Truncated("V3C unit"));
        self.prefix.clear();
        let matches_previous_frame = match &self.list[..] {
            [.., before, last] => last.coded_units >= before.coded_units,
            _ => true,
        };
        if !last_is_complete.unwrap_or(matches_previous_frame) {
            self.list.pop();
        }
    }
}

/// Splits an atlas, basemesh or displacement payload into access units. `truncated` is set if the
/// end of the payload is missing.
///
/// If the headers cannot be parsed, the coded NAL units are divided evenly among `expected` frames.
pub fn split_nal_payload(
    payload: &[u8],
    truncated: bool,
    (syntax, headers): (Syntax, &mut HeaderReader),
    prefix: Vec<u8>,
    expected: Option<usize>,
) -> SplitPayload<Option<OrderCount>> {
    let mut frames = SplitPayload::new(prefix);
    let units = match payload
        .split_first()
        .map(|(&first, rest)| (size_width(first), rest))
    {
        Some((Ok(width), rest)) => Units::new(rest, width),
        Some((Err(cause), _)) => {
            frames.payload_error = Some(cause);
            return frames;
        }
        None => return frames,
    };
    let role_of = |unit: &[u8]| syntax.role(unit[0] >> 1 & 0x3f);
    let coded = units
        .clone()
        .filter(|unit| role_of(unit).is_coded())
        .count();
    let per_frame = expected
        .filter(|&count| coded.is_multiple_of(count))
        .and_then(|count| coded.checked_div(count))
        .unwrap_or(1);

    let mut units = units;

    let read = units.by_ref().take(MAX_NAL_UNITS).map(|unit| {
        let header = headers.read(syntax, unit).unwrap_or_else(|cause| {
            frames.header_error.get_or_insert(cause);
            None
        });
        (unit, role_of(unit).given(header), header)
    });
    let mut read: Vec<_> = read.collect();
    if syntax != Syntax::Atlas {
        vdmc::frame_order(&mut read);
    }
    if read.len() == MAX_NAL_UNITS {
        frames.payload_error = Some(Error::TooLarge {
            what: "the number of NAL units in a V3C unit",
            limit: MAX_NAL_UNITS,
        });
    }
    let mut tracker = FrameTracker::default();
    for (unit, role, header) in read {
        let opens = role.is_coded()
            && frames.list.last().is_none_or(|frame| match header {
                Some(header) => tracker.is_of_next_frame(header),
                None => frame.coded_units >= per_frame,
            });
        if opens {
            tracker.clear();
        }
        if let Some(header) = header {
            tracker.add(header);
        }
        match frames.buffer_for(role, opens.then(|| header?.order)) {
            Ok(buffer) => nal::append(unit, buffer),
            Err(cause) => {
                frames.payload_error = Some(cause);
                return frames;
            }
        }
    }
    if truncated || !units.rest().is_empty() {
        frames.mark_truncated(tracker.is_complete());
    }
    frames
}

/// Splits a video payload into access units, and replaces the NAL unit length prefixes with start
/// codes.
pub fn split_video_payload(
    payload: &[u8],
    truncated: bool,
    reader: &mut PictureReader,
    prefix: Vec<u8>,
) -> SplitPayload<PictureOrder> {
    let mut frames = SplitPayload::new(prefix);
    let mut units = Units::new(payload, nal::LENGTH_LEN);
    let mut expects_new_picture = true;
    for unit in units.by_ref() {
        let (kind, read) = reader.read(unit);
        if let Err(cause) = read {
            frames.header_error.get_or_insert(cause);
        }
        expects_new_picture |= kind.opens_picture;
        let opens = kind.role.is_coded() && std::mem::take(&mut expects_new_picture);
        match frames.buffer_for(kind.role, opens.then(|| reader.order(kind))) {
            Ok(buffer) => {
                buffer.extend(START_CODE);
                buffer.extend_from_slice(unit);
            }
            Err(cause) => {
                frames.payload_error = Some(cause);
                return frames;
            }
        }
    }
    if truncated || !units.rest().is_empty() {
        let truncated_unit = units
            .rest()
            .get(nal::LENGTH_LEN..)
            .filter(|unit| unit.len() > 2);
        let next = truncated_unit.map(|unit| reader.codec().unit_type(unit));
        frames.mark_truncated(match next {
            _ if expects_new_picture => Some(true),
            Some(next) if next.opens_picture => Some(true),
            Some(next) if next.role.is_coded() => Some(false),
            _ => None,
        });
    }
    frames
}
