// SPDX-License-Identifier: MPL-2.0

//! Queues the frames of one V3C component until they are written. The frames may arrive on one
//! input stream or be split across several.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::frame::{Frame, Unit};
use super::pictures::{PictureAction, PictureAssembler};
use super::{Chunk, REWIND_AFTER};
use crate::nal::{HeaderReader, LENGTH_LEN, NalHeader, Syntax, Units};
use crate::time::{MAX_TIME, MILLISECOND, Nanos, TIME_TOLERANCE};
use crate::v3c::patches::TileFiller;
use crate::v3c::{ComponentFormat, HeaderField, ParameterSetCache, UnitHeader};
use crate::{Error, Result};

/// The maximum number of late frames kept per input stream in case the sender's timestamps turn out
/// to have jumped backwards.
const MAX_LATE_FRAMES: usize = 1024;
/// The maximum number of packet loss records that a component keeps until the affected groups of
/// frames are written.
const MAX_GAPS: usize = 8192;
/// After this many consecutive frames with distinct timestamps, the muxer assumes that the sender
/// does not share one timestamp among several frames.
const DISTINCT_TIMES: usize = 4;
/// The largest plausible interval between frames. When measuring a backward timestamp jump, a final
/// frame further than this from its predecessor is ignored as possibly corrupted.
const MAX_FRAME_INTERVAL: Nanos = 100 * MILLISECOND;

/// The end of the time range for which groups of frames have already been written or dropped.
#[derive(Debug, Clone, Copy, Default)]
pub struct FinishedRange {
    pub until: Nanos,
    /// The start time of the last finished group of frames, which is the earliest valid timestamp
    /// for a leading picture of the current group.
    pub previous_start: Nanos,
}

/// The classification of a newly received frame, with the stream time that the frame shows its
/// input to have reached.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FramePlacement {
    RandomAccess(Nanos),
    /// A RASL (skipped leading) picture. Its timestamp precedes its random access point, so it does
    /// not advance the input's progress.
    Leading,
    Trailing(Nanos),
    /// The frame arrived after its group was finished. The frame is set aside in case the sender's
    /// timestamps have jumped backwards.
    Late(Nanos),
}

impl FramePlacement {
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

/// The receive state of one of the input streams that carry a V3C component.
#[derive(Debug, Default)]
struct InputStream {
    pictures: Option<PictureAssembler>,
    /// The timestamp and V3C unit header of the stream's most recent frame.
    last: Option<(Nanos, UnitHeader)>,
    /// The number of consecutive frames whose timestamp differed from the previous frame's.
    distinct_times: usize,
    /// Whether to treat the stream's next frame as following a loss, regardless of its loss flags.
    interrupted: bool,
    /// The stream's current unbroken run of frames that arrived after their groups were finished.
    late: Vec<Frame>,
}

/// A data loss on the input stream `source`. That stream's NAL units may be missing from every
/// frame with a timestamp between `after` and `before`.
#[derive(Debug, Clone, Copy)]
struct Gap {
    source: usize,
    after: Option<Nanos>,
    before: Nanos,
}

#[derive(Debug)]
pub struct ComponentQueue {
    pub coding: ComponentFormat,
    /// The frames queued for output, in decoding order.
    pub frames: Vec<Frame>,
    /// The component's parameter sets that are active just before the first queued frame.
    pub sets: ParameterSetCache,
    pub filler: TileFiller,
    /// The order count increment between pictures, measured in the last loss-free group of frames.
    pub order_step: Option<i64>,
    /// The number of frames in the last group without loss.
    pub group_length: Option<usize>,
    /// Whether the sender intentionally sends this component for only some frames, as inferred from
    /// a loss-free group in which it had fewer frames than other components.
    pub is_subset: bool,
    pub has_inter_frames: bool,
    /// Whether the last frame removed from this queue was dropped instead of written. This matters
    /// for MIV, where an atlas frame stays in effect for later frames.
    pub has_dropped_last_frame: bool,
    /// Whether the VPS ID in the unit headers can be trusted. A header change shows that the ID
    /// comes from the bitstream and is not a fixed value from the SDP.
    pub has_current_vps_ids: bool,
    /// A timestamp offset from the reference component that has been measured only once and awaits
    /// confirmation, as the random access point's time and the offset in nanoseconds.
    pub unconfirmed_skew: Option<(Nanos, i64)>,
    /// The time range that this component has received twice because of a short backward timestamp
    /// jump.
    pub overlap: Option<RangeInclusive<Nanos>>,
    /// The timestamp of each discarded frame and the reason. The muxer drains this list to update
    /// its statistics.
    pub discarded: Vec<(Nanos, DiscardReason)>,
    /// The memory used by the queued frames and the late frames, in bytes.
    size: usize,
    /// The nanoseconds added to each new frame's timestamp to align it with the other components.
    shift: i64,
    headers: HeaderReader,
    sources: BTreeMap<usize, InputStream>,
    gaps: Vec<Gap>,
}

impl ComponentQueue {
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

    /// Stores the component's out-of-band parameter sets from the SDP.
    pub fn add_sdp_parameter_sets(&mut self, units: &[Vec<u8>]) {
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

    /// Returns the VPS ID in the first queued frame's unit header. Returns `None` if no frame
    /// precedes `end`, or if the ID may be a fixed value from the SDP.
    pub fn current_vps_id(&self, end: Nanos) -> Option<u8> {
        let first = self.frames[..self.index_of(end)].first()?;
        first
            .header
            .get(HeaderField::VpsId)
            .filter(|_| self.has_current_vps_ids)
    }

    /// Adds `shift` nanoseconds to the timestamps of the queued frames from index `first` onwards,
    /// and of all frames received later.
    pub fn shift_from(&mut self, first: usize, shift: i64) {
        self.shift = self.shift.saturating_add(shift);
        for frame in &mut self.frames[first..] {
            frame.time = frame.time.saturating_add_signed(shift);
        }
    }

    /// Queues the data in `chunk`, and returns the classification of each frame that starts in it.
    /// `max_prefix` limits the bytes of non-VCL NAL units buffered while waiting for a video slice.
    pub fn add(
        &mut self,
        header: UnitHeader,
        source: usize,
        chunk: &Chunk,
        closed: FinishedRange,
        max_prefix: usize,
    ) -> Result<Vec<FramePlacement>> {
        let steps = match self.coding {
            ComponentFormat::Nal(syntax) => {
                let frame = self.read_frame(syntax, header, source, chunk);
                let frame = frame
                    .inspect_err(|_| self.sources.entry(source).or_default().interrupted = true)?;
                vec![PictureAction::Begin(frame)]
            }
            ComponentFormat::Video(codec) => {
                let pictures = &mut self.sources.entry(source).or_default().pictures;
                pictures.take_if(|pictures| pictures.codec() != codec);
                pictures
                    .get_or_insert_with(|| PictureAssembler::new(codec))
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
        step: PictureAction,
        closed: FinishedRange,
    ) -> Option<FramePlacement> {
        match step {
            PictureAction::Begin(mut frame) => {
                frame.time = frame.time.saturating_add_signed(self.shift).min(MAX_TIME);
                return Some(self.place(source, frame, closed));
            }
            PictureAction::Damage => self.last_frame(source)?.damaged = true,
            PictureAction::Extend(units) => match self.last_frame(source) {
                Some(last) => {
                    let added: usize = units.iter().map(Unit::size).sum();
                    last.units.extend(units);
                    self.size += added;
                }
                // The picture's first NAL units were already written because the group of frames
                // hit a limit, so queue the remaining NAL units as a separate frame.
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

    /// Queues a frame, or sets it aside as late if its group of frames is already finished.
    fn place(&mut self, source: usize, mut frame: Frame, closed: FinishedRange) -> FramePlacement {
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
            return FramePlacement::Late(time);
        }
        frame.after_gap |= self.discard_late_of(source);
        let placement = if frame.is_random_access() {
            FramePlacement::RandomAccess(time)
        } else if frame.skipped_leading {
            FramePlacement::Leading
        } else {
            FramePlacement::Trailing(time)
        };
        if frame.is_coded_random_access() {
            frame.after_gap |= self.discard_mistimed(source, time, has_distinct_times, closed);
        }
        self.insert(source, frame, before);
        placement
    }

    /// Discards the late frames of the input stream `source`, and returns whether there were any.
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

    /// Handles a backward timestamp jump by queueing the frames that were set aside as late.
    pub fn rewind(&mut self) -> Vec<FramePlacement> {
        self.overlap = None;
        let mut placements = Vec::new();
        for source in Vec::from_iter(self.sources.keys().copied()) {
            let own = self.sources.entry(source).or_default();
            own.interrupted = true;
            for frame in std::mem::take(&mut own.late) {
                placements.push(self.place(source, frame, FinishedRange::default()));
            }
        }
        self.recount_size();
        placements
    }

    /// Discards queued frames of the stream `source` whose timestamps contradict a new random
    /// access point at `time`. In every codec, a random access point is presented after all frames
    /// decoded before it, and frames that break this rule would hide later group boundaries.
    /// Returns whether the last queued frame was discarded.
    fn discard_mistimed(
        &mut self,
        source: usize,
        time: Nanos,
        has_distinct_times: bool,
        closed: FinishedRange,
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
        // Assume a backward timestamp jump only if at least two frames are affected, because a
        // single frame may just have a corrupted timestamp.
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
        // The first frame of an additional input stream is not treated as following a loss, unless
        // it is earlier than the first frame queued from the other streams.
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
        // Without decoding order numbers (DONs), assume that decoding order is timestamp order.
        let follows = |other: &Frame| match other.first_don().zip(frame.first_don()) {
            Some((other, own)) => other.wrapping_sub(own) as i16 > 0,
            None => other.time > time,
        };
        let place = first + later.iter().position(follows).unwrap_or(later.len());
        self.frames.insert(place, frame);
    }

    /// For a component that is split across several input streams, marks frames as damaged if a
    /// loss on one stream may have removed some of their NAL units. Then forgets the losses that
    /// end by the time `until`.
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

    /// Returns the index of the first queued frame with a timestamp at or after `time`, or the
    /// queue length if there is none.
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

    /// Handles the end of the stream: marks an incomplete last picture as damaged, and appends any
    /// trailing non-VCL NAL units to the last picture.
    pub fn finish(&mut self, header: UnitHeader, closed: FinishedRange) {
        let mut steps = Vec::new();
        for (&source, own) in &mut self.sources {
            if let Some(pictures) = &mut own.pictures {
                steps.extend(
                    (pictures.is_complete() == Some(false))
                        .then_some((source, PictureAction::Damage)),
                );
                let rest = pictures.take_prefix();
                // Trailing NAL units that include a parameter set belong to a picture that never
                // arrived, so they are dropped.
                if !rest.is_empty() && rest.iter().all(|unit| !unit.role.is_parameter_set()) {
                    steps.push((source, PictureAction::Extend(rest)));
                }
            }
        }
        for (source, step) in steps {
            self.apply(header, source, step, closed);
        }
    }
}
