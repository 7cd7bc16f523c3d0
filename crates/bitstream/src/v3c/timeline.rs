// SPDX-License-Identifier: MPL-2.0

//! Converts V3C units into timestamped access units, interleaved in transmission order.
//!
//! A V3C unit holds many frames of a single component, so units are buffered until there is one for
//! every component. A V3C parameter set (VPS) starts a group of frames, and all components start
//! that group at the same time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::component::{FrameIndexer, IndexedAccessUnit, PictureIndexer};
use super::frames::{self, SplitPayload};
use super::{Content, UnitHeader, Vps};
use crate::nal::{self, HeaderReader};
use crate::time::{MAX_TIME, Nanos, Rate};
use crate::video::{Codec, PictureReader};
use crate::{Error, MAX_UNIT_SIZE, Result};

const MAX_COMPONENTS: usize = 256;
/// An upper bound on the number of pictures that a video codec reorders.
const MAX_REORDER: usize = 32;
/// Maximum number of video random access points that are stored per group of frames, for aligning
/// an MIV atlas with the video.
const MAX_RANDOM_ACCESS_POINTS: usize = 1 << 18;

/// A timestamped access unit of one component, or a V3C parameter set, ready to be sent.
#[derive(Debug)]
pub struct TimedUnit {
    pub header: UnitHeader,
    pub content: Content,
    pub codec: Option<Codec>,
    /// The V3C parameter set that the access unit refers to, if that set has been received.
    pub vps: Option<Arc<[u8]>>,
    /// Whether decoding order has differed from output order in this component so far.
    pub reordered: bool,
    /// The number of video pictures per V3C frame. Greater than 1 if the component interleaves
    /// several maps.
    pub pictures_per_frame: u32,
    pub data: Vec<u8>,
    pub random_access: bool,
    pub pts: Nanos,
    pub dts: Nanos,
    pub duration: Nanos,
}

/// The parsing and reordering state of one V3C component.
#[derive(Debug)]
struct ComponentParser {
    header: UnitHeader,
    content: Content,
    headers: HeaderReader,
    video: Option<PictureReader>,
    frames: FrameIndexer,
    pictures: PictureIndexer,
    pictures_per_frame: u32,
    /// Non-coded NAL units left over from the previous V3C unit, which belong to the next frame.
    prefix: Vec<u8>,
    reordered: bool,
    /// Access units that have an output index but no timestamps yet.
    ready: Vec<IndexedAccessUnit>,
}

/// A buffered V3C unit that has not been split into access units yet.
#[derive(Debug)]
struct BufferedUnit<D> {
    header: UnitHeader,
    data: D,
    truncated: bool,
}

/// Splits V3C units into access units, timestamps them, and interleaves the components by DTS.
///
/// `D` is the buffer type that holds the bytes of a V3C unit.
#[derive(Debug)]
pub struct Timeline<D> {
    rate: Option<Rate>,
    /// The raw bytes of each VPS and, if it is valid, its parsed form, keyed by VPS id.
    parameter_sets: BTreeMap<u8, (Arc<[u8]>, Option<Vps>)>,
    components: BTreeMap<UnitHeader, ComponentParser>,
    /// Buffered V3C units, at most one per component, that will be parsed together.
    batch: Vec<BufferedUnit<D>>,
    /// The parameter sets of the current group of frames that have not been output yet.
    pending_vps: Vec<Arc<[u8]>>,
    has_emitted: bool,
    /// The timestamp of frame 0, from which `group_start` counts. A frame rate change moves it to
    /// the start of the next group of frames.
    origin: Nanos,
    /// The index of the first frame of the current group of frames.
    group_start: u64,
    /// A new frame rate that takes effect at the next group of frames.
    next_rate: Option<Rate>,
    /// The number of frames in the last group that was not empty.
    last_group_length: u64,
    /// The frame indices of the video's random access points in the current group of frames.
    video_random_access_points: BTreeSet<u64>,
    /// The output queue, in transmission order. The caller drains it.
    pub items: Vec<TimedUnit>,
    pub warnings: Vec<String>,
}

impl<D: AsRef<[u8]>> Timeline<D> {
    /// Creates a timeline. If `rate` is `None`, the frame rate signalled in the stream is used.
    pub fn new(rate: Option<Rate>) -> Self {
        Self {
            rate,
            parameter_sets: BTreeMap::new(),
            components: BTreeMap::new(),
            batch: Vec::new(),
            pending_vps: Vec::new(),
            has_emitted: false,
            origin: 0,
            group_start: 0,
            next_rate: None,
            last_group_length: 0,
            video_random_access_points: BTreeSet::new(),
            items: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Returns the frame rate. This may be a fallback value until the first items have been output.
    pub fn rate(&self) -> Rate {
        self.rate.unwrap_or(Rate::FALLBACK)
    }

    /// Changes the frame rate, starting with the next group of frames.
    pub fn change_rate(&mut self, rate: Rate) {
        self.next_rate = Some(rate);
    }

    /// Adds a V3C unit, including its header. Set `truncated` if the end of the unit is missing.
    pub fn push(&mut self, data: D, truncated: bool) -> Result<()> {
        let header = data.as_ref().first_chunk().copied().map(UnitHeader);
        let header = header.ok_or(Error::Truncated("V3C unit header"))?;
        match header.content() {
            None => Err(Error::Invalid("V3C unit type", header.kind().into())),
            Some(Content::Vps) if truncated => Err(Error::Truncated("V3C parameter set")),
            Some(Content::Vps) => self.push_vps(&data.as_ref()[UnitHeader::LEN..]),
            Some(_) => {
                let same = |unit: &BufferedUnit<D>| unit.header.component() == header.component();
                let buffered_bytes: usize =
                    self.batch.iter().map(|unit| unit.data.as_ref().len()).sum();
                let full = buffered_bytes > MAX_UNIT_SIZE || self.batch.len() == MAX_COMPONENTS;
                if full || self.batch.iter().any(same) {
                    self.read_batch();
                    self.emit_if_all_components_started();
                }
                self.batch.push(BufferedUnit {
                    header,
                    data,
                    truncated,
                });
                if self.batch_has_every_component() {
                    self.read_batch();
                    self.emit_if_all_components_started();
                }
                Ok(())
            }
        }
    }

    /// Whether there are as many buffered units as their V-PCC parameter set declares components.
    ///
    /// The timeline learns the set of components from the units that it parses. In the first group
    /// of frames, it would therefore wait for the next VPS to learn that no unit is missing.
    pub fn has_all_declared_components(&self) -> bool {
        let set = (self.batch.first()).and_then(|unit| self.parameter_set(unit.header));
        set.and_then(|set| set.1.as_ref())
            .is_some_and(|vps| vps.component_count() == self.batch.len())
    }

    /// Parses the buffered units now. Call this only if no other component has a unit for the same
    /// frames.
    pub fn parse_buffered_units(&mut self) {
        if !self.batch.is_empty() {
            self.read_batch();
            self.emit_if_all_components_started();
        }
    }

    fn batch_has_every_component(&self) -> bool {
        let known =
            |unit: &&BufferedUnit<D>| self.components.contains_key(&unit.header.component());
        !self.components.is_empty()
            && self.batch.iter().filter(known).count() == self.components.len()
    }

    fn push_vps(&mut self, data: &[u8]) -> Result<()> {
        if data.len() > Vps::MAX_LEN {
            return Err(Error::TooLarge {
                what: "the size of a V3C parameter set",
                limit: Vps::MAX_LEN,
            });
        }
        // Consecutive parameter sets belong to the same group of frames.
        if !self.batch.is_empty() || self.pending_vps.is_empty() || self.pending_vps.len() == 16 {
            self.end_group();
        }
        let (data, parsed) = (Arc::from(data), Vps::parse(data));
        let id = parsed.as_ref().map_or(0, |vps| vps.id);
        self.pending_vps.push(Arc::clone(&data));
        self.parameter_sets.insert(id, (data, parsed.clone().ok()));
        parsed.map(drop)
    }

    /// Ends the current group of frames after corrupt input. The buffered units are discarded,
    /// because the other components of their frames were lost.
    pub fn abandon_group(&mut self) {
        let has_items = self.pending_vps.is_empty();
        self.batch.clear();
        self.pending_vps.clear();
        self.end_group();
        // If the whole group was lost, assume that it had as many frames as the previous group.
        self.group_start += if has_items { 0 } else { self.last_group_length };
    }

    /// Ends the current group of frames and moves all buffered data to `items`. Call this at the
    /// end of the stream.
    pub fn end_group(&mut self) {
        self.read_batch();
        let mut length = 0;
        for component in self.components.values_mut() {
            component.pictures.release(0, &mut component.ready);
            let end = component.frames.end.max(component.pictures.end);
            length = length.max(end.div_ceil(component.pictures_per_frame.into()));
            if !component.prefix.is_empty() {
                component.ready.push(IndexedAccessUnit {
                    data: std::mem::take(&mut component.prefix),
                    random_access: false,
                    index: end.saturating_sub(1),
                    decode_index: end.saturating_sub(1),
                });
            }
            component.frames = FrameIndexer::default();
            component.pictures = PictureIndexer::default();
        }
        self.emit();
        self.group_start += length;
        if length > 0 {
            self.last_group_length = length;
        }
        if let Some(rate) = self.next_rate.take() {
            let elapsed = self.rate().time_of(std::mem::take(&mut self.group_start));
            self.origin = (self.origin + elapsed).min(MAX_TIME);
            self.rate = Some(rate);
        }
        self.video_random_access_points.clear();
    }

    fn parameter_set(&self, header: UnitHeader) -> Option<&(Arc<[u8]>, Option<Vps>)> {
        self.parameter_sets
            .get(&header.get(super::HeaderField::VpsId)?)
    }

    fn read_batch(&mut self) {
        let mut batch = std::mem::take(&mut self.batch);
        // Parse the video first and the atlas next. The video's random access points position the
        // frames of an MIV atlas. The video or the atlas also provides the frame count for a
        // component whose headers cannot be parsed.
        batch.sort_by_key(|unit| {
            let content = unit.header.content();
            (content != Some(Content::Video), content)
        });
        let mut frame_count = None;
        for unit in batch {
            if let Err(cause) = self.read_unit(&unit, &mut frame_count) {
                self.warnings
                    .push(format!("Part of a V3C unit was skipped: {cause}"));
            }
        }
    }

    fn read_unit(&mut self, unit: &BufferedUnit<D>, frame_count: &mut Option<usize>) -> Result<()> {
        let payload = &unit.data.as_ref()[UnitHeader::LEN..];
        let vps = self
            .parameter_set(unit.header)
            .and_then(|set| set.1.clone());
        let key = unit.header.component();
        if self.components.len() == MAX_COMPONENTS && !self.components.contains_key(&key) {
            return Err(Error::TooLarge {
                what: "the number of V3C components",
                limit: MAX_COMPONENTS,
            });
        }
        let content = unit.header.content().unwrap_or(Content::Video);
        let component = self
            .components
            .entry(key)
            .or_insert_with(|| ComponentParser::new(key, content));
        component.header = unit.header;
        let prefix = std::mem::take(&mut component.prefix);

        let Some(syntax) = content.syntax() else {
            let codec = (vps.as_ref().and_then(|vps| vps.profile.video_codec()))
                .or(component.video.as_ref().map(PictureReader::codec))
                .or_else(|| Codec::of_first_unit(payload.get(nal::LENGTH_LEN..)?))
                .ok_or(Error::Missing("codec of a V3C video component"))?;
            component.video.take_if(|reader| reader.codec() != codec);
            let reader = component
                .video
                .get_or_insert_with(|| PictureReader::new(codec));
            let mut frames = frames::split_video_payload(payload, unit.truncated, reader, prefix);
            let maps = vps.map_or(1, |vps| vps.pictures_per_frame(unit.header));
            component.pictures_per_frame = maps;
            *frame_count = Some(frames.list.len() / maps as usize);
            // The output index of a random access picture is not assigned yet, but can be computed.
            // The picture is output after all pictures that precede it in decoding order, and after
            // those of its leading pictures that a decoder would skip.
            for (at, _) in frames
                .list
                .iter()
                .enumerate()
                .filter(|(_, frame)| frame.random_access)
            {
                let skipped = frames.list[at + 1..]
                    .iter()
                    .take_while(|frame| frame.order.skipped_leading)
                    .count();
                if self.video_random_access_points.len() < MAX_RANDOM_ACCESS_POINTS {
                    self.video_random_access_points.insert(
                        (component.pictures.count() + (at + skipped) as u64) / u64::from(maps),
                    );
                }
            }
            for frame in frames.list.drain(..) {
                component.pictures.push(frame, &mut component.ready);
            }
            let consequence = "pictures are timestamped in decoding order";
            return component.finish_unit(frames, consequence, &mut self.warnings);
        };

        let reader = (syntax, &mut component.headers);
        let mut frames =
            frames::split_nal_payload(payload, unit.truncated, reader, prefix, *frame_count);
        if frames.header_error.is_none() && content == Content::Atlas {
            *frame_count = Some(frames.list.len());
        }
        let starts = vps
            .is_some_and(|vps| vps.profile.is_miv())
            .then_some(&self.video_random_access_points);
        let numbered = component
            .frames
            .assign_indices(std::mem::take(&mut frames.list), starts);
        component.ready.extend(numbered);
        let consequence = "frame boundaries are estimated from the number of NAL units";
        component.finish_unit(frames, consequence, &mut self.warnings)
    }

    fn choose_rate(&mut self) -> Rate {
        let signalled = || {
            self.components
                .values()
                .find_map(|c| c.headers.frame_rate())
        };
        let rate = self.rate.or_else(signalled).unwrap_or_else(|| {
            self.warnings.push(Rate::FALLBACK_WARNING.into());
            Rate::FALLBACK
        });
        *self.rate.insert(rate)
    }

    /// Outputs the ready access units, but delays the very first output until every component has
    /// an access unit.
    ///
    /// The caller learns the set of components from the first items. A video component with one V3C
    /// unit per picture has nothing ready until its output order is known.
    fn emit_if_all_components_started(&mut self) {
        let counts = || {
            self.components
                .values()
                .map(|component| component.ready.len())
        };
        if self.has_emitted
            || counts().all(|count| count > 0)
            || counts().any(|count| count > MAX_REORDER)
        {
            self.emit();
        }
    }

    /// Timestamps the pending parameter sets and the ready access units, and appends them to
    /// `items` in DTS order.
    fn emit(&mut self) {
        let idle = self.components.values().all(|c| c.ready.is_empty());
        if idle && self.pending_vps.is_empty() {
            return;
        }
        self.has_emitted = true;
        let rate = self.choose_rate();
        let origin = self.origin;
        let first = self.items.len();
        let start = rate.time_of(self.group_start);
        self.items
            .extend(self.pending_vps.drain(..).map(|vps| TimedUnit {
                header: UnitHeader::VPS,
                content: Content::Vps,
                codec: None,
                vps: None,
                reordered: false,
                pictures_per_frame: 1,
                data: vps.to_vec(),
                random_access: true,
                pts: origin + start,
                dts: origin + start,
                duration: rate.time_of(self.group_start + 1) - start,
            }));

        let mut components = std::mem::take(&mut self.components);
        for component in components.values_mut() {
            let vps = self
                .parameter_set(component.header)
                .map(|set| set.0.clone());
            let parts = component.pictures_per_frame;
            let base = self.group_start.saturating_mul(parts.into());
            let time = |index: u64| origin + rate.time_of_part(base.saturating_add(index), parts);
            component.reordered |= component.ready.iter().any(|f| f.index != f.decode_index);
            self.items
                .extend(component.ready.drain(..).map(|frame| TimedUnit {
                    header: component.header,
                    content: component.content,
                    codec: component.video.as_ref().map(PictureReader::codec),
                    vps: vps.clone(),
                    reordered: component.reordered,
                    pictures_per_frame: parts,
                    data: frame.data,
                    random_access: frame.random_access,
                    pts: time(frame.index),
                    dts: time(frame.decode_index),
                    duration: time(frame.index + 1) - time(frame.index),
                }));
        }
        self.components = components;
        self.items[first..].sort_by_key(|item| (item.dts, item.content));
    }
}

impl ComponentParser {
    fn new(header: UnitHeader, content: Content) -> Self {
        Self {
            header,
            content,
            headers: HeaderReader::default(),
            video: None,
            frames: FrameIndexer::default(),
            pictures: PictureIndexer::default(),
            pictures_per_frame: 1,
            prefix: Vec::new(),
            reordered: false,
            ready: Vec::new(),
        }
    }

    /// Handles the errors and trailing NAL units that remain after the frames of a V3C unit have
    /// been taken out. `consequence` is the text that tells the user the effect of unparsable
    /// headers.
    fn finish_unit<O>(
        &mut self,
        rest: SplitPayload<O>,
        consequence: &str,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        if let Some(cause) = rest.header_error {
            let content = self.content;
            warnings.push(format!(
                "{content:?} headers cannot be read, so {consequence}: {cause}"
            ));
        }
        if rest.prefix.len() > MAX_UNIT_SIZE {
            return Err(Error::Missing(
                "coded frame after a long run of parameter sets",
            ));
        }
        self.prefix = rest.prefix;
        rest.payload_error.map_or(Ok(()), Err)
    }
}
