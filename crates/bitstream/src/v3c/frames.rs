// SPDX-License-Identifier: MPL-2.0

//! Divides the payload of a V3C unit into access units.

use super::size_width;
use crate::nal::{self, FrameTracker, HeaderReader, OrderCount, Role, Syntax, Units};
use crate::video::{Order, PictureReader};
use crate::{Error, Result, vdmc};

/// Over an hour of video.
const MAX_FRAMES: usize = 1 << 18;
const MAX_NAL_UNITS: usize = 1 << 20;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

/// An access unit, without a time yet.
#[derive(Debug)]
pub struct Frame<O> {
    pub data: Vec<u8>,
    pub random_access: bool,
    pub order: O,
    coded_units: usize,
}

/// The access units of one payload.
#[derive(Debug)]
pub struct Frames<O> {
    pub list: Vec<Frame<O>>,
    /// NAL units that wait for the next coded one, which may be in the next V3C unit.
    pub prefix: Vec<u8>,
    /// Why some headers could not be read.
    pub unread: Option<Error>,
    /// Why the payload ends early.
    pub damage: Option<Error>,
}

impl<O> Frames<O> {
    fn new(prefix: Vec<u8>) -> Self {
        Self {
            list: Vec::new(),
            prefix,
            unread: None,
            damage: None,
        }
    }

    /// Gives the place for a NAL unit. `opens` has the order of the frame that it opens.
    fn place(&mut self, role: Role, opens: Option<O>) -> Result<&mut Vec<u8>> {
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
            (Role::Coded { random_access }, Some(frame)) => {
                frame.random_access &= random_access;
                frame.coded_units += 1;
                frame.data.append(&mut self.prefix);
                &mut frame.data
            }
            (Role::Suffix, Some(frame)) if self.prefix.is_empty() => &mut frame.data,
            _ => &mut self.prefix,
        })
    }

    /// After a cut: the last frame stays if it is known to be whole, or else if it has as many
    /// coded units as the one before.
    fn cut(&mut self, last_is_whole: Option<bool>) {
        self.damage.get_or_insert(Error::Truncated("V3C unit"));
        self.prefix.clear();
        let like_the_one_before = match &self.list[..] {
            [.., before, last] => last.coded_units >= before.coded_units,
            _ => true,
        };
        if !last_is_whole.unwrap_or(like_the_one_before) {
            self.list.pop();
        }
    }
}

/// Splits atlas, basemesh or displacement data. `cut` says that its end is missing.
///
/// Where headers cannot be read, the coded units are shared evenly among `expected` frames.
pub fn of_nal_stream(
    payload: &[u8],
    cut: bool,
    (syntax, headers): (Syntax, &mut HeaderReader),
    prefix: Vec<u8>,
    expected: Option<usize>,
) -> Frames<Option<OrderCount>> {
    let mut frames = Frames::new(prefix);
    let units = match payload
        .split_first()
        .map(|(&first, rest)| (size_width(first), rest))
    {
        Some((Ok(width), rest)) => Units::new(rest, width),
        Some((Err(cause), _)) => {
            frames.damage = Some(cause);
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
            frames.unread.get_or_insert(cause);
            None
        });
        (unit, role_of(unit).given(header), header)
    });
    let mut read: Vec<_> = read.collect();
    if syntax != Syntax::Atlas {
        vdmc::frame_order(&mut read);
    }
    if read.len() == MAX_NAL_UNITS {
        frames.damage = Some(Error::TooLarge {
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
        match frames.place(role, opens.then(|| header?.order)) {
            Ok(place) => nal::append(unit, place),
            Err(cause) => {
                frames.damage = Some(cause);
                return frames;
            }
        }
    }
    if cut || !units.rest().is_empty() {
        frames.cut(tracker.is_complete());
    }
    frames
}

/// Splits video data, and puts start codes in place of its lengths.
pub fn of_video(
    payload: &[u8],
    cut: bool,
    reader: &mut PictureReader,
    prefix: Vec<u8>,
) -> Frames<Order> {
    let mut frames = Frames::new(prefix);
    let mut units = Units::new(payload, nal::LENGTH_LEN);
    let mut picture_due = true;
    for unit in units.by_ref() {
        let (kind, read) = reader.read(unit);
        if let Err(cause) = read {
            frames.unread.get_or_insert(cause);
        }
        picture_due |= kind.opens_picture;
        let opens = kind.role.is_coded() && std::mem::take(&mut picture_due);
        match frames.place(kind.role, opens.then(|| reader.order(kind))) {
            Ok(place) => {
                place.extend(START_CODE);
                place.extend_from_slice(unit);
            }
            Err(cause) => {
                frames.damage = Some(cause);
                return frames;
            }
        }
    }
    if cut || !units.rest().is_empty() {
        let cut_unit = units
            .rest()
            .get(nal::LENGTH_LEN..)
            .filter(|unit| unit.len() > 2);
        let next = cut_unit.map(|unit| reader.codec().unit_type(unit));
        frames.cut(match next {
            _ if picture_due => Some(true),
            Some(next) if next.opens_picture => Some(true),
            Some(next) if next.role.is_coded() => Some(false),
            _ => None,
        });
    }
    frames
}
