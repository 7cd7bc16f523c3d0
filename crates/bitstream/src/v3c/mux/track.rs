// SPDX-License-Identifier: MPL-2.0

//! The frames of one component that wait to be written, from one stream or several.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::frame::{Frame, Unit};
use super::pictures::{Pictures, Step};
use super::{Chunk, REWIND_AFTER};
use crate::nal::{HeaderReader, LENGTH_LEN, NalHeader, Syntax, Units};
use crate::time::{MAX_TIME, MILLISECOND, Nanos, TIME_TOLERANCE};
use crate::v3c::patches::TileFiller;
use crate::v3c::{ComponentFormat, HeaderField, ParameterSetCache, UnitHeader};
use crate::{Error, Result};

/// The number of late frames that one stream keeps for a rewind.
const MAX_LATE_FRAMES: usize = 1024;
/// The number of gaps that are remembered until their groups are closed.
const MAX_GAPS: usize = 8192;
/// After this many frames in a row with times of their own, a sender is known not to give several
/// frames one timestamp.
const DISTINCT_TIMES: usize = 4;
/// A last frame that is further than this from the frame before may have a corrupted timestamp.
const MAX_FRAME_INTERVAL: Nanos = 100 * MILLISECOND;

/// The part of the timeline whose groups have been written.
#[derive(Debug, Clone, Copy, Default)]
pub struct Closed {
    pub until: Nanos,
    /// The start of the last closed group. No leading picture of the open group is earlier.
    pub previous_start: Nanos,
}

/// What has become of a new frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    RandomAccess(Nanos),
    /// A leading picture is earlier than its random access point, so it shows no progress.
    Leading,
    Trailing(Nanos),
    /// The group of the frame is closed. The frame is kept aside, in case the timestamps have jumped back.
    Late(Nanos),
}

impl Placement {
    pub fn time(self) -> Option<Nanos> {
        match self {
            Self::RandomAccess(time) | Self::Trailing(time) | Self::Late(time) => Some(time),
            Self::Leading => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum DiscardReason {
    #[error("its group of frames has already been written")]
    Late,
    #[error("its time contradicts the random access point that follows it")]
    Mistimed,
}

/// One of the streams that carry the component.
#[derive(Debug, Default)]
struct Source {
    pictures: Option<Pictures>,
    /// The time and the unit header of its last frame.
    last: Option<(Nanos, UnitHeader)>,
    /// The number of frames in a row that had another time than the frame before.
    distinct_times: usize,
    /// Its next frame follows a gap, whatever its flags say.
    interrupted: bool,
    /// Its latest frames, if all of them were late.
    late: Vec<Frame>,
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
    pub coding: ComponentFormat,
    /// The waiting frames, in decoding order.
    pub frames: Vec<Frame>,
    /// The parameter sets in force before the waiting frames.
    pub sets: ParameterSetCache,
    pub filler: TileFiller,
    /// The step of the order counts, from the last group without loss.
    pub order_step: Option<i64>,
    /// The number of frames in the last group without loss.
    pub group_length: Option<usize>,
    /// The component has had fewer frames than the others without losing any.
    pub is_subset: bool,
    pub has_inter_frames: bool,
    /// The decoder lacks the last frame that has left the track. An MIV atlas frame would have stayed in force.
    pub has_dropped_last_frame: bool,
    /// The VPS id in the unit headers has changed, so it comes from the bitstream and not from an SDP.
    pub has_current_vps_ids: bool,
    /// The time of a random access point that was off the other components' times, and by how much.
    pub unconfirmed_skew: Option<(Nanos, i64)>,
    /// The times that have had frames both before and after a short jump back.
    pub overlap: Option<RangeInclusive<Nanos>>,
    /// The times of discarded frames, for the muxer to take and count.
    pub discarded: Vec<(Nanos, DiscardReason)>,
    /// The bytes of the waiting and the late frames.
    size: usize,
    /// The nanoseconds that are added to the time of each new frame, to remove skew.
    shift: i64,
    headers: HeaderReader,
    sources: BTreeMap<usize, Source>,
    gaps: Vec<Gap>,
}

impl Track {
    pub fn new(coding: ComponentFormat) -> Self {
        Self {
            coding,
            frames: Vec::new(),
            sets: ParameterSetCache::new(coding),
            filler: TileFiller::default(),
            order_step: None,
            group_length: None,
            is_subset: false,
            has_inter_frames: false,
            has_dropped_last_frame: false,
            has_current_vps_ids: false,
            unconfirmed_skew: None,
            overlap: None,
            discarded: Vec::new(),
            size: 0,
            shift: 0,
            headers: HeaderReader::default(),
            sources: BTreeMap::new(),
            gaps: Vec::new(),
        }
    }

    pub fn set_coding(&mut self, coding: ComponentFormat) {
        if self.coding != coding {
            self.coding = coding;
            self.sets = ParameterSetCache::new(coding);
        }
    }

    /// Takes parameter sets from the session description.
    pub fn state_sets(&mut self, units: &[Vec<u8>]) {
        self.sets.state(units);
        if let ComponentFormat::Nal(syntax) = self.coding {
            for unit in units {
                self.headers.read(syntax, unit).ok();
            }
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.size
    }

    fn recount_size(&mut self) {
        let late = self.sources.values().flat_map(|source| &source.late);
        self.size = self.frames.iter().chain(late).map(Frame::size).sum();
    }

    /// The VPS id of the first waiting frame, if that frame is before `end` and its id can be trusted.
    pub fn current_vps_id(&self, end: Nanos) -> Option<u8> {
        let first = self.frames[..self.index_of(end)].first()?;
        first
            .header
            .get(HeaderField::VpsId)
            .filter(|_| self.has_current_vps_ids)
    }

    /// Adds `shift` nanoseconds to the frames from index `first` on, and to all that are yet to come.
    pub fn shift_from(&mut self, first: usize, shift: i64) {
        self.shift = self.shift.saturating_add(shift);
        for frame in &mut self.frames[first..] {
            frame.time = frame.time.saturating_add_signed(shift);
        }
    }

    /// Returns what has become of each frame that `chunk` begins. `max_prefix` bounds the bytes that
    /// may wait for a video slice.
    pub fn add(
        &mut self,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
        closed: Closed,
        max_prefix: usize,
    ) -> Result<Vec<Placement>> {
        let steps = match self.coding {
            ComponentFormat::Nal(syntax) => {
                let frame = self.read_frame(syntax, header, source, chunk);
                let frame = frame
                    .inspect_err(|_| self.sources.entry(source).or_default().interrupted = true)?;
                vec![Step::Begin(frame)]
            }
            ComponentFormat::Video(codec) => {
                let pictures = &mut self.sources.entry(source).or_default().pictures;
                pictures.take_if(|pictures| pictures.codec() != codec);
                pictures
                    .get_or_insert_with(|| Pictures::new(codec))
                    .push(header, source, chunk, max_prefix)
            }
        };
        Ok(steps
            .into_iter()
            .filter_map(|step| self.apply(header, source, step, closed))
            .collect())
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
                frame.order = coded.order;
                frame.parts = Some(coded.parts);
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

    fn last_frame(&mut self, source: usize) -> Option<&mut Frame> {
        let late = self.sources.get_mut(&source)?.late.last_mut();
        late.or_else(|| {
            self.frames
                .iter_mut()
                .rfind(|frame| frame.has_source(source))
        })
    }

    fn apply(
        &mut self,
        header: UnitHeader,
        source: usize,
        step: Step,
        closed: Closed,
    ) -> Option<Placement> {
        match step {
            Step::Begin(mut frame) => {
                frame.time = frame.time.saturating_add_signed(self.shift).min(MAX_TIME);
                return Some(self.place(source, frame, closed));
            }
            Step::Damage => self.last_frame(source)?.damaged = true,
            Step::Extend(units) => match self.last_frame(source) {
                Some(last) => {
                    let added: usize = units.iter().map(Unit::size).sum();
                    last.units.extend(units);
                    self.size += added;
                }
                // The start of the picture has been written, because its group reached a limit.
                None => {
                    let (time, _) = self.sources.get(&source)?.last?;
                    let rest = Frame {
                        units,
                        ..Frame::new(header, time, false)
                    };
                    self.place(source, rest, closed);
                }
            },
        }
        None
    }

    /// Puts a frame among the waiting ones, or aside if its group is closed.
    fn place(&mut self, source: usize, mut frame: Frame, closed: Closed) -> Placement {
        let time = frame.time;
        let own = self.sources.entry(source).or_default();
        let before = own.last.replace((time, frame.header));
        frame.after_gap |= std::mem::take(&mut own.interrupted) || before.is_none();
        self.has_current_vps_ids |= before.is_some_and(|(_, header)| header != frame.header);
        let before = before.map(|(time, _)| time);
        let has_distinct_times = own.distinct_times >= DISTINCT_TIMES;
        own.distinct_times = match before {
            Some(before) if before.abs_diff(time) <= TIME_TOLERANCE => 0,
            _ => own.distinct_times + 1,
        };

        let may_be_leading = !frame.is_random_access()
            && !frame.after_gap
            && own.late.is_empty()
            && !self.frames.is_empty();
        let earliest = if may_be_leading {
            closed.previous_start
        } else {
            closed.until
        };
        if time + TIME_TOLERANCE < earliest {
            if own.late.len() == MAX_LATE_FRAMES {
                self.discard_late_of(source);
            }
            self.size += frame.size();
            self.sources.entry(source).or_default().late.push(frame);
            return Placement::Late(time);
        }
        frame.after_gap |= self.discard_late_of(source);
        let placement = if frame.is_random_access() {
            Placement::RandomAccess(time)
        } else if frame.skipped_leading {
            Placement::Leading
        } else {
            Placement::Trailing(time)
        };
        if frame.is_coded_random_access() {
            frame.after_gap |= self.discard_mistimed(source, time, has_distinct_times, closed);
        }
        self.insert(source, frame, before);
        placement
    }

    /// Returns whether the stream had any late frames.
    fn discard_late_of(&mut self, source: usize) -> bool {
        let late = std::mem::take(&mut self.sources.entry(source).or_default().late);
        for frame in &late {
            self.size -= frame.size();
            self.discarded.push((frame.time, DiscardReason::Late));
        }
        !late.is_empty()
    }

    pub fn has_late_frames(&self) -> bool {
        self.sources.values().any(|source| !source.late.is_empty())
    }

    pub fn discard_late_frames(&mut self) {
        for source in Vec::from_iter(self.sources.keys().copied()) {
            let had_late_frames = self.discard_late_of(source);
            self.sources.entry(source).or_default().interrupted |= had_late_frames;
        }
    }

    /// The timestamps have jumped back, so the late frames become the waiting ones.
    pub fn rewind(&mut self) -> Vec<Placement> {
        self.overlap = None;
        let mut placements = Vec::new();
        for source in Vec::from_iter(self.sources.keys().copied()) {
            let own = self.sources.entry(source).or_default();
            own.interrupted = true;
            for frame in std::mem::take(&mut own.late) {
                placements.push(self.place(source, frame, Closed::default()));
            }
        }
        self.recount_size();
        placements
    }

    /// In every codec, a random access point is presented after all frames that are decoded before
    /// it. This discards the frames of `source` that break that rule for one at `time`, because they
    /// would hide the boundaries behind them. It returns whether the last waiting frame was one.
    fn discard_mistimed(
        &mut self,
        source: usize,
        time: Nanos,
        has_distinct_times: bool,
        closed: Closed,
    ) -> bool {
        let opens_group = time <= closed.until + TIME_TOLERANCE;
        let is_mistimed = |frame: &Frame| {
            let is_misplaced = if frame.time.abs_diff(time) <= TIME_TOLERANCE {
                has_distinct_times
            } else {
                frame.time > time || opens_group
            };
            is_misplaced && frame.has_source(source)
        };
        if !self.frames.iter().any(is_mistimed) {
            return false;
        }
        // One frame alone shows no jump, because its timestamp may be corrupted.
        let mistimed = self.frames.iter().filter(|frame| is_mistimed(frame));
        let mut times: Vec<_> = mistimed.map(|frame| frame.time).collect();
        times.retain(|&other| other + TIME_TOLERANCE >= time);
        times.sort_unstable();
        if let [.., second_latest, latest] = times[..] {
            let is_plausible = latest <= second_latest + MAX_FRAME_INTERVAL;
            let end = if is_plausible { latest } else { second_latest };
            self.overlap = Some(time..=end.min(time + REWIND_AFTER));
        }
        let mut follows_discarded = false;
        for mut frame in std::mem::take(&mut self.frames) {
            if is_mistimed(&frame) {
                self.discarded.push((frame.time, DiscardReason::Mistimed));
                follows_discarded = true;
            } else {
                frame.after_gap |= std::mem::take(&mut follows_discarded);
                self.frames.push(frame);
            }
        }
        self.recount_size();
        follows_discarded
    }

    /// Inserts a frame in decoding order. `before` is the time of the stream's previous frame.
    fn insert(&mut self, source: usize, mut frame: Frame, before: Option<Nanos>) {
        let time = frame.time;
        self.size += frame.size();
        self.has_inter_frames |= !frame.is_random_access();
        if frame.after_gap && self.gaps.len() < MAX_GAPS {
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
                .is_some_and(|first| time + TIME_TOLERANCE < first.time);
        let first = self
            .frames
            .iter()
            .rposition(|other| other.has_source(source))
            .map_or(0, |last| last + 1);
        let later = &mut self.frames[first..];
        if let Some(same) = later
            .iter_mut()
            .find(|other| other.time.abs_diff(time) <= TIME_TOLERANCE)
        {
            self.size -= size_of::<Frame>();
            same.merge(frame);
            return;
        }
        // Without numbers, frames are taken to be decoded in the order of their times.
        let follows = |other: &Frame| match other.first_don().zip(frame.first_don()) {
            Some((other, own)) => other.wrapping_sub(own) as i16 > 0,
            None => other.time > time,
        };
        let place = first + later.iter().position(follows).unwrap_or(later.len());
        self.frames.insert(place, frame);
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
            for frame in self.frames.iter_mut().filter(is_within) {
                frame.damaged = true;
            }
        }
        self.gaps.retain(|gap| gap.before > until);
    }

    /// Where the frames from `time` on begin.
    pub fn index_of(&self, time: Nanos) -> usize {
        let is_later = |frame: &Frame| frame.time.saturating_add(TIME_TOLERANCE) >= time;
        self.frames
            .iter()
            .position(is_later)
            .unwrap_or(self.frames.len())
    }

    pub fn take(&mut self, count: usize) -> Vec<Frame> {
        let frames = self.frames.drain(..count).collect();
        self.recount_size();
        frames
    }

    /// No more data follows.
    pub fn finish(&mut self, header: UnitHeader, closed: Closed) {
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
            self.apply(header, source, step, closed);
        }
    }
}
