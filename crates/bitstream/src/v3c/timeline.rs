// SPDX-License-Identifier: MPL-2.0

//! Turns V3C units into timed access units, interleaved for transmission.
//!
//! A unit holds many frames of one component, so units are collected until each component has
//! one. A VPS opens a group of frames, which all components begin together.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::component::{FrameNumbers, Numbered, PictureNumbers};
use super::frames::{self, Frames};
use super::{Content, UnitHeader, Vps};
use crate::nal::{self, HeaderReader};
use crate::time::{MAX_TIME, Nanos, Rate};
use crate::video::{Codec, PictureReader};
use crate::{Error, MAX_UNIT_SIZE, Result};

const MAX_COMPONENTS: usize = 256;
/// More pictures than any video codec reorders.
const MAX_REORDER: usize = 32;
/// How many random access points of the video an MIV atlas may lag behind.
const MAX_STARTS: usize = 1 << 18;

/// An access unit, or a VPS.
#[derive(Debug)]
pub struct Item {
    pub header: UnitHeader,
    pub content: Content,
    pub codec: Option<Codec>,
    /// The VPS in force, if there is one.
    pub vps: Option<Arc<[u8]>>,
    /// Decoding and output order differ in this component.
    pub reordered: bool,
    /// Above 1 in a video component with interleaved maps.
    pub pictures_per_frame: u32,
    pub data: Vec<u8>,
    pub random_access: bool,
    pub pts: Nanos,
    pub dts: Nanos,
    pub duration: Nanos,
}

#[derive(Debug)]
struct Component {
    header: UnitHeader,
    content: Content,
    headers: HeaderReader,
    video: Option<PictureReader>,
    frames: FrameNumbers,
    pictures: PictureNumbers,
    pictures_per_frame: u32,
    prefix: Vec<u8>,
    reordered: bool,
    ready: Vec<Numbered>,
}

#[derive(Debug)]
struct Unit<D> {
    header: UnitHeader,
    data: D,
    cut: bool,
}

/// `D` holds the bytes of a unit.
#[derive(Debug)]
pub struct Timeline<D> {
    rate: Option<Rate>,
    /// By id.
    parameter_sets: BTreeMap<u8, (Arc<[u8]>, Option<Vps>)>,
    components: BTreeMap<UnitHeader, Component>,
    batch: Vec<Unit<D>>,
    new_vps: Vec<Arc<[u8]>>,
    has_begun: bool,
    /// The time from which `group_start` counts frames. It moves when the frame rate changes.
    origin: Nanos,
    group_start: u64,
    /// The frame rate from the next group on.
    next_rate: Option<Rate>,
    last_length: u64,
    video_starts: BTreeSet<u64>,
    /// What is ready to be sent, in order.
    pub items: Vec<Item>,
    pub warnings: Vec<String>,
}

impl<D: AsRef<[u8]>> Timeline<D> {
    /// Without a `rate`, the stream's own is used.
    pub fn new(rate: Option<Rate>) -> Self {
        Self {
            rate,
            parameter_sets: BTreeMap::new(),
            components: BTreeMap::new(),
            batch: Vec::new(),
            new_vps: Vec::new(),
            has_begun: false,
            origin: 0,
            group_start: 0,
            next_rate: None,
            last_length: 0,
            video_starts: BTreeSet::new(),
            items: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The frame rate, known once there are items.
    pub fn rate(&self) -> Rate {
        self.rate.unwrap_or(Rate::FALLBACK)
    }

    /// Changes the frame rate, from the next group of frames on.
    pub fn change_rate(&mut self, rate: Rate) {
        self.next_rate = Some(rate);
    }

    /// Takes a unit with its header. `cut` says that its end is missing.
    pub fn push(&mut self, data: D, cut: bool) -> Result<()> {
        let header = data.as_ref().first_chunk().copied().map(UnitHeader);
        let header = header.ok_or(Error::Truncated("V3C unit header"))?;
        match header.content() {
            None => Err(Error::Invalid("V3C unit type", header.kind().into())),
            Some(Content::Vps) if cut => Err(Error::Truncated("V3C parameter set")),
            Some(Content::Vps) => self.push_vps(&data.as_ref()[UnitHeader::LEN..]),
            Some(_) => {
                let same = |unit: &Unit<D>| unit.header.component() == header.component();
                let held: usize = self.batch.iter().map(|unit| unit.data.as_ref().len()).sum();
                let full = held > MAX_UNIT_SIZE || self.batch.len() == MAX_COMPONENTS;
                if full || self.batch.iter().any(same) {
                    self.read_batch();
                    self.emit_once_all_show();
                }
                self.batch.push(Unit { header, data, cut });
                if self.batch_has_every_component() {
                    self.read_batch();
                    self.emit_once_all_show();
                }
                Ok(())
            }
        }
    }

    /// Whether the units that wait are one of each component that their V-PCC parameter set names.
    /// Until a group has been read, only the next VPS would show that otherwise.
    pub fn has_announced_units(&self) -> bool {
        let set = (self.batch.first()).and_then(|unit| self.parameter_set(unit.header));
        set.and_then(|set| set.1.as_ref())
            .is_some_and(|vps| vps.component_count() == self.batch.len())
    }

    /// Reads the units that wait, for a caller that knows that no more belong with them.
    pub fn read_waiting_units(&mut self) {
        if !self.batch.is_empty() {
            self.read_batch();
            self.emit_once_all_show();
        }
    }

    fn batch_has_every_component(&self) -> bool {
        let known = |unit: &&Unit<D>| self.components.contains_key(&unit.header.component());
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
        // Parameter sets in a row belong to the same group.
        if !self.batch.is_empty() || self.new_vps.is_empty() || self.new_vps.len() == 16 {
            self.end_group();
        }
        let (data, parsed) = (Arc::from(data), Vps::parse(data));
        let id = parsed.as_ref().map_or(0, |vps| vps.id);
        self.new_vps.push(Arc::clone(&data));
        self.parameter_sets.insert(id, (data, parsed.clone().ok()));
        parsed.map(drop)
    }

    /// Drops the units that have not been read yet: damage has taken others of their frames.
    pub fn abandon_group(&mut self) {
        let has_items = self.new_vps.is_empty();
        self.batch.clear();
        self.new_vps.clear();
        self.end_group();
        // The lost group is taken to be as long as the last.
        self.group_start += if has_items { 0 } else { self.last_length };
    }

    /// Gives all that is held. Call it at the end of the stream.
    pub fn end_group(&mut self) {
        self.read_batch();
        let mut length = 0;
        for component in self.components.values_mut() {
            component.pictures.release(0, &mut component.ready);
            let end = component.frames.end.max(component.pictures.end);
            length = length.max(end.div_ceil(component.pictures_per_frame.into()));
            if !component.prefix.is_empty() {
                component.ready.push(Numbered {
                    data: std::mem::take(&mut component.prefix),
                    random_access: false,
                    index: end.saturating_sub(1),
                    decode_index: end.saturating_sub(1),
                });
            }
            component.frames = FrameNumbers::default();
            component.pictures = PictureNumbers::default();
        }
        self.emit();
        self.group_start += length;
        if length > 0 {
            self.last_length = length;
        }
        if let Some(rate) = self.next_rate.take() {
            let elapsed = self.rate().time_of(std::mem::take(&mut self.group_start));
            self.origin = (self.origin + elapsed).min(MAX_TIME);
            self.rate = Some(rate);
        }
        self.video_starts.clear();
    }

    fn parameter_set(&self, header: UnitHeader) -> Option<&(Arc<[u8]>, Option<Vps>)> {
        self.parameter_sets
            .get(&header.get(super::HeaderField::VpsId)?)
    }

    fn read_batch(&mut self) {
        let mut batch = std::mem::take(&mut self.batch);
        // The video tells when MIV atlas frames are due, and either tells how many frames a
        // stream with unreadable headers has.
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

    fn read_unit(&mut self, unit: &Unit<D>, frame_count: &mut Option<usize>) -> Result<()> {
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
            .or_insert_with(|| Component::new(key, content));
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
            let mut frames = frames::of_video(payload, unit.cut, reader, prefix);
            let maps = vps.map_or(1, |vps| vps.pictures_per_frame(unit.header));
            component.pictures_per_frame = maps;
            *frame_count = Some(frames.list.len() / maps as usize);
            // The index of a random access picture is not known yet, but every earlier picture precedes it
            // in output, and so do the leading pictures that a decoder would skip.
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
                if self.video_starts.len() < MAX_STARTS {
                    self.video_starts.insert(
                        (component.pictures.count() + (at + skipped) as u64) / u64::from(maps),
                    );
                }
            }
            for frame in frames.list.drain(..) {
                component.pictures.push(frame, &mut component.ready);
            }
            let cost = "pictures are timed in decoding order";
            return component.close(frames, cost, &mut self.warnings);
        };

        let reader = (syntax, &mut component.headers);
        let mut frames = frames::of_nal_stream(payload, unit.cut, reader, prefix, *frame_count);
        if frames.unread.is_none() && content == Content::Atlas {
            *frame_count = Some(frames.list.len());
        }
        let starts = vps
            .is_some_and(|vps| vps.profile.is_miv())
            .then_some(&self.video_starts);
        let numbered = component
            .frames
            .number(std::mem::take(&mut frames.list), starts);
        component.ready.extend(numbered);
        let cost = "frames are counted without their ids";
        component.close(frames, cost, &mut self.warnings)
    }

    fn choose_rate(&mut self) -> Rate {
        let stated = || {
            self.components
                .values()
                .find_map(|c| c.headers.frame_rate())
        };
        let rate = self.rate.or_else(stated).unwrap_or_else(|| {
            self.warnings.push(Rate::FALLBACK_WARNING.into());
            Rate::FALLBACK
        });
        *self.rate.insert(rate)
    }

    /// The first items tell which components there are, but video with a unit for each picture
    /// has none until its reordering is known.
    fn emit_once_all_show(&mut self) {
        let counts = || {
            self.components
                .values()
                .map(|component| component.ready.len())
        };
        if self.has_begun
            || counts().all(|count| count > 0)
            || counts().any(|count| count > MAX_REORDER)
        {
            self.emit();
        }
    }

    fn emit(&mut self) {
        let idle = self.components.values().all(|c| c.ready.is_empty());
        if idle && self.new_vps.is_empty() {
            return;
        }
        self.has_begun = true;
        let rate = self.choose_rate();
        let origin = self.origin;
        let first = self.items.len();
        let start = rate.time_of(self.group_start);
        self.items.extend(self.new_vps.drain(..).map(|vps| Item {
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
                .extend(component.ready.drain(..).map(|frame| Item {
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

impl Component {
    fn new(header: UnitHeader, content: Content) -> Self {
        Self {
            header,
            content,
            headers: HeaderReader::default(),
            video: None,
            frames: FrameNumbers::default(),
            pictures: PictureNumbers::default(),
            pictures_per_frame: 1,
            prefix: Vec::new(),
            reordered: false,
            ready: Vec::new(),
        }
    }

    /// Takes what is left of a unit once its frames are out. `cost` is that of unread headers.
    fn close<O>(&mut self, rest: Frames<O>, cost: &str, warnings: &mut Vec<String>) -> Result<()> {
        if let Some(cause) = rest.unread {
            let content = self.content;
            warnings.push(format!(
                "{content:?} headers cannot be read, so {cost}: {cause}"
            ));
        }
        if rest.prefix.len() > MAX_UNIT_SIZE {
            return Err(Error::Missing(
                "frame that a run of parameter sets belongs to",
            ));
        }
        self.prefix = rest.prefix;
        rest.damage.map_or(Ok(()), Err)
    }
}
