// SPDX-License-Identifier: MPL-2.0

//! Groups the NAL units of a video stream into pictures, regardless of buffer boundaries.

use std::collections::HashSet;

use super::Chunk;
use super::frame::{Frame, Unit};
use crate::nal::{MAX_UNITS, NalCategory};
use crate::time::Nanos;
use crate::v3c::UnitHeader;
use crate::video::{Codec, PictureReader, byte_stream_units};

/// A change to a video component's list of frames that results from newly received NAL units.
#[derive(Debug)]
pub enum PictureAction {
    Begin(Frame),
    /// Append these NAL units to the stream's last frame.
    Extend(Vec<Unit>),
    /// Mark the stream's last frame as missing NAL units.
    Damage,
}

/// The state of the current picture, which is the picture of the most recently received slice.
#[derive(Debug, Clone, Copy)]
struct CurrentPicture {
    time: Nanos,
    slices: usize,
    /// The picture's most recent NAL unit had the marker flag.
    marked: bool,
    damaged: bool,
}

/// Detects picture boundaries and incomplete pictures in the NAL units of one video stream.
#[derive(Debug)]
pub struct PictureAssembler {
    reader: PictureReader,
    open: Option<CurrentPicture>,
    /// The non-VCL NAL units that are waiting for the next slice, and their timestamp.
    prefix: (Vec<Unit>, Nanos),
    prefix_size: usize,
    /// An H.266 picture header was received, so the next slice starts a new picture.
    header_seen: bool,
    /// Whether data was lost before the NAL units in `prefix`, and whether data was lost after the
    /// first of them.
    gap: (bool, bool),
    /// Whether the marker flag was set at the end of every intact picture and nowhere else. `None`
    /// until there is evidence either way.
    markers_are_right: Option<bool>,
    /// The minimum and maximum number of slices seen in an intact picture.
    slices: Option<(usize, usize)>,
}

impl PictureAssembler {
    pub fn new(codec: Codec) -> Self {
        Self {
            reader: PictureReader::new(codec),
            open: None,
            prefix: Default::default(),
            prefix_size: 0,
            header_seen: false,
            gap: (false, false),
            markers_are_right: None,
            slices: None,
        }
    }

    pub fn codec(&self) -> Codec {
        self.reader.codec()
    }

    /// Whether the current picture's last slice has arrived. Returns `None` unless earlier pictures
    /// had reliable marker flags or a constant slice count.
    pub fn is_complete(&self) -> Option<bool> {
        let open = self.open?;
        let by_marker = (self.markers_are_right == Some(true)).then_some(open.marked);
        let by_count = self
            .slices
            .filter(|(fewest, most)| fewest == most)
            .map(|(count, _)| open.slices >= count);
        by_marker.max(by_count)
    }

    fn note_gap(&mut self, steps: &mut Vec<PictureAction>) {
        if !self.prefix.0.is_empty() {
            return self.gap.1 = true;
        }
        self.gap.0 = true;
        if self.is_complete() != Some(true) {
            self.damage(steps);
        }
    }

    fn damage(&mut self, steps: &mut Vec<PictureAction>) {
        if let Some(open) = &mut self.open {
            open.damaged = true;
            steps.push(PictureAction::Damage);
        }
    }

    /// Ends the current picture. If the picture is intact, its marker flag and slice count are
    /// recorded for `is_complete()`.
    fn close(&mut self) {
        if let Some(open) = self.open.take().filter(|open| !open.damaged && !self.gap.0) {
            self.markers_are_right = Some(open.marked && self.markers_are_right != Some(false));
            let (fewest, most) = self.slices.unwrap_or((open.slices, open.slices));
            self.slices = Some((fewest.min(open.slices), most.max(open.slices)));
        }
    }

    /// Takes the NAL units that are waiting for a slice, keeping only the last copy of each.
    /// GStreamer's stock payloaders and depayloaders duplicate parameter sets.
    pub fn take_prefix(&mut self) -> Vec<Unit> {
        let mut units = std::mem::take(&mut self.prefix.0);
        let mut seen = HashSet::new();
        self.prefix_size = 0;
        units.reverse();
        units.retain(|unit| seen.insert(unit.data.clone()));
        units.reverse();
        units
    }

    fn begin(&mut self, header: UnitHeader, time: Nanos) -> Frame {
        self.close();
        let (before, inside) = std::mem::take(&mut self.gap);
        Frame {
            units: self.take_prefix(),
            damaged: inside,
            ..Frame::new(header, time, before)
        }
    }

    /// Processes the NAL units in `chunk` and returns the resulting changes to the component's
    /// frames. `max_prefix` limits the bytes of non-VCL NAL units that are buffered while waiting
    /// for a slice.
    pub fn push(
        &mut self,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
        max_prefix: usize,
    ) -> Vec<PictureAction> {
        let mut steps = Vec::new();
        let time = chunk.time;
        if chunk.loss.before || chunk.loss.inside {
            self.note_gap(&mut steps);
        }
        for data in byte_stream_units(chunk.data) {
            // If the slices for the buffered NAL units were lost, or the buffer is full, emit the
            // buffered units as a damaged frame.
            let is_full = self.prefix.0.len() == MAX_UNITS || self.prefix_size > max_prefix;
            if (self.gap.1 && self.prefix.1 != time) || is_full {
                self.gap.1 = true;
                steps.push(PictureAction::Begin(self.begin(header, self.prefix.1)));
                self.gap.0 = true;
                self.header_seen = false;
            }
            let (kind, _) = self.reader.read(data);
            let unit = Unit {
                data: data.to_vec(),
                role: kind.role,
                don: None,
                source,
            };
            self.header_seen |= kind.opens_picture;
            let is_suffix = kind.role == NalCategory::Suffix
                && self.prefix.0.is_empty()
                && (self.open.is_some() || self.gap.0);
            if !kind.role.is_coded() && !is_suffix {
                self.prefix_size += data.len();
                self.prefix.0.push(unit);
                self.prefix.1 = time;
                continue;
            }
            let opens = std::mem::take(&mut self.header_seen);
            // All slices of a picture share a timestamp. A continuation slice with a different
            // timestamp means that data was lost or that a timestamp is wrong.
            if !opens && !is_suffix && self.open.is_some_and(|open| open.time != time) {
                self.gap.0 = true;
                if self.is_complete() != Some(true) {
                    self.damage(&mut steps);
                }
            }
            let slices = usize::from(!is_suffix);
            let has_gap = self.gap != (false, false);
            let goes_on =
                !opens && !has_gap && self.open.is_some_and(|open| open.time == time || is_suffix);
            if let Some(open) = self.open.as_mut().filter(|_| goes_on) {
                if open.marked {
                    self.markers_are_right = Some(false);
                }
                open.slices += slices;
                open.marked = false;
                let mut units = self.take_prefix();
                units.push(unit);
                steps.push(PictureAction::Extend(units));
                continue;
            }
            let is_remainder = !opens && self.open.is_some_and(|open| open.time == time);
            if is_remainder {
                self.damage(&mut steps);
            }
            let mut frame = self.begin(header, time);
            let order = self.reader.order(kind);
            frame.units.push(unit);
            frame.damaged |= has_gap && !opens;
            frame.is_remainder = is_remainder;
            frame.order = order.count;
            frame.restarts_order = order.restarts;
            frame.skipped_leading = kind.skipped_leading;
            self.open = Some(CurrentPicture {
                time,
                slices,
                marked: false,
                damaged: frame.damaged,
            });
            steps.push(PictureAction::Begin(frame));
        }
        if let Some(open) = self.open.as_mut().filter(|_| self.prefix.0.is_empty()) {
            open.marked = chunk.marker;
        }
        if chunk.loss.inside {
            self.damage(&mut steps);
        }
        steps
    }
}
