// SPDX-License-Identifier: MPL-2.0

//! The frames of one component that wait to be written, from one stream or several.

use std::collections::BTreeMap;

use super::Chunk;
use super::frame::{Frame, Unit};
use super::pictures::{Pictures, Step};
use crate::bitstream::nal::{HeaderReader, LENGTH_LEN, NalHeader, Syntax, Units};
use crate::bitstream::time::{Nanos, SAME_TIME};
use crate::bitstream::v3c::{Coding, SetCache, UnitHeader};
use crate::bitstream::{Error, Result};

/// One of the streams that carry the component.
#[derive(Debug, Default)]
struct Source {
    pictures: Option<Pictures>,
    /// The time of its last frame.
    last: Option<Nanos>,
    /// Its next frame follows a gap, whatever its flags say.
    interrupted: bool,
}

/// What one of several streams lacks: its part of every frame between two times.
#[derive(Debug, Clone, Copy)]
struct Gap {
    source: usize,
    after: Option<Nanos>,
    before: Nanos,
}

#[derive(Debug)]
pub struct Track {
    pub coding: Coding,
    /// In decoding order.
    pub frames: Vec<Frame>,
    /// The parameter sets in force before them.
    pub sets: SetCache,
    pub filler: crate::bitstream::v3c::patches::TileFiller,
    /// Frames before this time are too late: their group was written without waiting for them.
    pub closed_until: Nanos,
    /// The step of its order counts, from the last group without loss.
    pub order_step: Option<i64>,
    /// It has had fewer frames than other components without losing any.
    pub is_subset: bool,
    pub has_inter_frames: bool,
    pub size: usize,
    headers: HeaderReader,
    sources: BTreeMap<usize, Source>,
    gaps: Vec<Gap>,
}

impl Track {
    pub fn new(coding: Coding) -> Self {
        Self {
            coding,
            frames: Vec::new(),
            sets: SetCache::new(coding),
            filler: Default::default(),
            closed_until: 0,
            order_step: None,
            is_subset: false,
            has_inter_frames: false,
            size: 0,
            headers: HeaderReader::default(),
            sources: BTreeMap::new(),
            gaps: Vec::new(),
        }
    }

    /// Takes parameter sets from the session description.
    pub fn state_sets(&mut self, units: &[Vec<u8>]) {
        self.sets.state(units);
        if let Coding::Nal(syntax) = self.coding {
            units
                .iter()
                .for_each(|unit| drop(self.headers.read(syntax, unit)));
        }
    }

    /// Returns the latest time of the frames that `chunk` begins.
    pub fn add(
        &mut self,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
        max_prefix: usize,
    ) -> Result<Option<Nanos>> {
        let steps = match self.coding {
            Coding::Nal(syntax) => {
                let frame = self.read_frame(syntax, header, source, chunk);
                let frame = frame
                    .inspect_err(|_| self.sources.entry(source).or_default().interrupted = true)?;
                vec![Step::Begin(frame)]
            }
            Coding::Video(codec) => {
                let pictures = &mut self.sources.entry(source).or_default().pictures;
                pictures.take_if(|pictures| pictures.codec() != codec);
                pictures
                    .get_or_insert_with(|| Pictures::new(codec))
                    .push(header, source, chunk, max_prefix)
            }
        };
        Ok(steps
            .into_iter()
            .filter_map(|step| self.apply(header, source, step))
            .max())
    }

    fn read_frame(
        &mut self,
        syntax: Syntax,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
    ) -> Result<Frame> {
        let mut frame = Frame::new(header, chunk.time, chunk.loss.before);
        let mut units = Units::new(chunk.data, LENGTH_LEN);
        for (index, data) in units.by_ref().enumerate() {
            let kind = NalHeader::parse(data)?.kind();
            let coded = self.headers.read(syntax, data).ok().flatten();
            if let Some(coded) = coded {
                (frame.order, frame.parts) = (coded.order, Some(coded.parts));
            }
            let don = chunk.dons.get(index).copied().flatten();
            frame.units.push(Unit {
                data: data.to_vec(),
                role: syntax.role(kind).given(coded),
                don,
                source,
            });
        }
        if !units.rest().is_empty() {
            return Err(Error::Truncated("NAL unit behind a 4-byte length"));
        }
        frame.restarts_order = frame.is_random_access();
        frame.damaged = chunk.loss.inside || (chunk.loss.after && !frame.has_all_parts());
        Ok(frame)
    }

    fn apply(&mut self, header: UnitHeader, source: usize, step: Step) -> Option<Nanos> {
        let last = self
            .frames
            .iter_mut()
            .rev()
            .find(|frame| frame.has_source(source));
        match (step, last) {
            (Step::Begin(frame), _) => return Some(self.insert(source, frame)),
            (Step::Damage, last) => last?.damaged = true,
            (Step::Extend(units), Some(last)) => {
                self.size += units
                    .iter()
                    .map(|unit| size_of::<Unit>() + unit.data.len())
                    .sum::<usize>();
                last.units.extend(units);
            }
            // A limit has had the start of the picture written.
            (Step::Extend(units), None) => {
                let time = self.sources.get(&source)?.last?;
                self.insert(
                    source,
                    Frame {
                        units,
                        ..Frame::new(header, time, false)
                    },
                );
            }
        }
        None
    }

    fn insert(&mut self, source: usize, mut frame: Frame) -> Nanos {
        let (time, own) = (frame.time, self.sources.entry(source).or_default());
        let before = own.last.replace(time);
        frame.after_gap |= std::mem::take(&mut own.interrupted) || before.is_none();
        if self.frames.is_empty() && time + SAME_TIME < self.closed_until {
            own.interrupted = true;
            return time;
        }
        self.size += frame.size();
        self.has_inter_frames |= !frame.is_random_access();
        if frame.after_gap {
            self.gaps.push(Gap {
                source,
                after: before,
                before: time,
            });
        }
        // A stream that adds to frames which another has begun is no gap in them.
        frame.after_gap &= before.is_some()
            || self.sources.len() == 1
            || self
                .frames
                .first()
                .is_some_and(|first| time + SAME_TIME < first.time);
        let first = self
            .frames
            .iter()
            .rposition(|other| other.has_source(source))
            .map_or(0, |last| last + 1);
        let later = &mut self.frames[first..];
        if let Some(same) = later
            .iter_mut()
            .find(|other| other.time.abs_diff(time) <= SAME_TIME)
        {
            same.merge(frame);
            return time;
        }
        // Without numbers, frames are taken to be decoded in the order of their times.
        let follows = |other: &Frame| match other.first_don().zip(frame.first_don()) {
            Some((other, own)) => other.wrapping_sub(own) as i16 > 0,
            None => other.time > time,
        };
        let place = first + later.iter().position(follows).unwrap_or(later.len());
        self.frames.insert(place, frame);
        time
    }

    /// Marks the frames of which one stream's part may be lost, though other streams' have come.
    pub fn apply_gaps(&mut self, until: Nanos) {
        for gap in self.gaps.iter().filter(|_| self.sources.len() > 1) {
            let is_within = |frame: &&mut Frame| {
                gap.after < Some(frame.time)
                    && frame.time < gap.before
                    && !frame.has_source(gap.source)
                    && !frame.has_all_parts()
            };
            self.frames
                .iter_mut()
                .filter(is_within)
                .for_each(|frame| frame.damaged = true);
        }
        self.gaps.retain(|gap| gap.before > until);
    }

    /// Where the frames from `time` on begin.
    pub fn index_of(&self, time: Nanos) -> usize {
        let is_later = |frame: &Frame| frame.time.saturating_add(SAME_TIME) >= time;
        self.frames
            .iter()
            .position(is_later)
            .unwrap_or(self.frames.len())
    }

    pub fn take(&mut self, count: usize) -> Vec<Frame> {
        let frames = self.frames.drain(..count).collect();
        self.size = self.frames.iter().map(Frame::size).sum();
        frames
    }

    /// No more data follows.
    pub fn finish(&mut self, header: UnitHeader) {
        let mut steps = Vec::new();
        for (&source, own) in &mut self.sources {
            if let Some(pictures) = &mut own.pictures {
                steps.extend(
                    (pictures.is_complete() == Some(false)).then_some((source, Step::Damage)),
                );
                let rest = pictures.take_prefix();
                // Parameter sets there are of a picture that has not come.
                if !rest.is_empty() && rest.iter().all(|unit| !unit.role.is_parameter_set()) {
                    steps.push((source, Step::Extend(rest)));
                }
            }
        }
        for (source, step) in steps {
            self.apply(header, source, step);
        }
    }
}
