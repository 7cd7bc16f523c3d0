// SPDX-License-Identifier: MPL-2.0

//! Finds the pictures of a video stream in its NAL units, however they are divided into buffers.

use std::collections::HashSet;

use super::Chunk;
use super::frame::{Frame, Unit};
use crate::nal::{MAX_UNITS, Role};
use crate::time::Nanos;
use crate::v3c::UnitHeader;
use crate::video::{Codec, PictureReader, byte_stream_units};

/// What a stream's NAL units do to its component's frames.
#[derive(Debug)]
pub enum Step {
    Begin(Frame),
    /// More units of the stream's last frame.
    Extend(Vec<Unit>),
    /// The stream's last frame lacks units.
    Damage,
}

/// The picture that the last slice was of.
#[derive(Debug, Clone, Copy)]
struct Open {
    time: Nanos,
    slices: usize,
    /// Its last unit so far had the marker.
    marked: bool,
    damaged: bool,
}

#[derive(Debug)]
pub struct Pictures {
    reader: PictureReader,
    open: Option<Open>,
    /// Units that go with the next slice, and their time.
    prefix: (Vec<Unit>, Nanos),
    prefix_size: usize,
    /// An H.266 picture header has come, so the next slice opens a picture.
    header_seen: bool,
    /// Data is missing before the prefix, and within it.
    gap: (bool, bool),
    /// Whether the marker has ended each whole picture, and nothing else. `None` before the first.
    markers_are_right: Option<bool>,
    /// The fewest and the most slices in a whole picture.
    slices: Option<(usize, usize)>,
}

impl Pictures {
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

    /// Whether the open picture has its last slice, if the pictures before it can tell.
    pub fn is_complete(&self) -> Option<bool> {
        let open = self.open?;
        let by_marker = (self.markers_are_right == Some(true)).then_some(open.marked);
        let by_count = self
            .slices
            .filter(|(fewest, most)| fewest == most)
            .map(|(count, _)| open.slices >= count);
        by_marker.max(by_count)
    }

    fn note_gap(&mut self, steps: &mut Vec<Step>) {
        if !self.prefix.0.is_empty() {
            return self.gap.1 = true;
        }
        self.gap.0 = true;
        if self.is_complete() != Some(true) {
            self.damage(steps);
        }
    }

    fn damage(&mut self, steps: &mut Vec<Step>) {
        if let Some(open) = &mut self.open {
            open.damaged = true;
            steps.push(Step::Damage);
        }
    }

    /// Learns from the picture that has ended what a whole one looks like.
    fn close(&mut self) {
        if let Some(open) = self.open.take().filter(|open| !open.damaged && !self.gap.0) {
            self.markers_are_right = Some(open.marked && self.markers_are_right != Some(false));
            let (fewest, most) = self.slices.unwrap_or((open.slices, open.slices));
            self.slices = Some((fewest.min(open.slices), most.max(open.slices)));
        }
    }

    /// The stock payloaders and depayloaders double parameter sets. The later copies stay.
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

    /// `max_prefix` bounds the bytes that wait for a slice.
    pub fn push(
        &mut self,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
        max_prefix: usize,
    ) -> Vec<Step> {
        let mut steps = Vec::new();
        let time = chunk.time;
        if chunk.loss.before || chunk.loss.inside {
            self.note_gap(&mut steps);
        }
        for data in byte_stream_units(chunk.data) {
            // The slices that this prefix was for are lost, or never come.
            let is_full = self.prefix.0.len() == MAX_UNITS || self.prefix_size > max_prefix;
            if (self.gap.1 && self.prefix.1 != time) || is_full {
                self.gap.1 = true;
                steps.push(Step::Begin(self.begin(header, self.prefix.1)));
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
            let is_suffix = kind.role == Role::Suffix
                && self.prefix.0.is_empty()
                && (self.open.is_some() || self.gap.0);
            if !kind.role.is_coded() && !is_suffix {
                self.prefix_size += data.len();
                self.prefix.0.push(unit);
                self.prefix.1 = time;
                continue;
            }
            let opens = std::mem::take(&mut self.header_seen);
            // A later slice of a picture has that picture's time, unless one of the times is wrong.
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
                steps.push(Step::Extend(units));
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
            self.open = Some(Open {
                time,
                slices,
                marked: false,
                damaged: frame.damaged,
            });
            steps.push(Step::Begin(frame));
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
