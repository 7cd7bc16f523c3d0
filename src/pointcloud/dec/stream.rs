// SPDX-License-Identifier: MPL-2.0

//! One run through a sample stream: from its units to the decoders, and from those to clouds.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use gst::prelude::*;
use rtppro_bitstream::Error;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::patches::{DepthOrigin, PatchError, PatchReader};
use rtppro_bitstream::v3c::{Content, Item, PointCloudFormat, Vps};
use rtppro_bitstream::video::Codec;
use rtppro_pointcloud::vpcc::{self, Assembler, Frame, Reconstructor, Slot};

use super::pictures::{self, Decoded};
use super::seek::{Search, Seek};
use super::timing::{Span, Timing};
use super::video::Video;
use crate::base::{Warnings, fraction};
use crate::pointcloud::caps;
use crate::v3c::demux::reader::{Reader, Step};

/// Why decoding cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Stop {
    #[error("Cannot read this as a V3C sample stream: {0}")]
    NotV3c(Error),
    #[error("The stream has {0}, which vpccdec does not decode")]
    Unsupported(&'static str),
    #[error(
        "vpccdec needs a software decoder for {0:?}, such as gst-libav's (on Debian 12: gstreamer1.0-libav)"
    )]
    NoDecoder(Codec),
    #[error("No frame of the stream could be decoded: {0}")]
    NoFrame(String),
    #[error("The stream cannot go on: {0}")]
    Flow(#[from] gst::FlowError),
}

/// What a stream works with.
pub struct Context<'a> {
    pub bin: &'a gst::Bin,
    pub src_pad: &'a gst::Pad,
    pub warnings: &'a mut Warnings,
}

/// How a stream begins.
#[derive(Debug, Clone, Default)]
pub struct Start {
    pub rate: Option<Rate>,
    pub depth_origin: Option<DepthOrigin>,
    /// Upstream's segment, if that is in time.
    pub timed: Option<gst::Event>,
    pub seek: Option<Seek>,
}

type Format = Result<PointCloudFormat, Error>;

struct Tag {
    time: Range<Nanos>,
    is_corrupted: bool,
}

pub struct Stream {
    start: Start,
    reader: Reader,
    search: Option<Search>,
    timing: Timing,
    /// The flag of the input that is being read.
    is_corrupted: bool,
    /// The last VPS that was met, and what it says.
    format: Option<(Arc<[u8]>, Format)>,
    patches: PatchReader,
    videos: BTreeMap<Slot, Video>,
    assembler: Assembler<Decoded, Tag>,
    reconstructor: Reconstructor,
    has_segment: bool,
    /// The number of the last frame that was given.
    last_frame: Option<u64>,
    has_drained: bool,
    last_failure: Option<String>,
    /// The end of the last atlas frame.
    read_until: Nanos,
}

impl Stream {
    pub fn new(start: Start) -> Self {
        // Timed input needs no rate, so its lack is nothing to warn of.
        let fallback = start.timed.as_ref().map(|_| Rate::FALLBACK);
        Self {
            reader: Reader::new(start.rate.or(fallback)),
            search: start.seek.as_ref().map(|_| Search::default()),
            patches: PatchReader::new(start.depth_origin),
            start,
            timing: Timing::default(),
            is_corrupted: false,
            format: None,
            videos: BTreeMap::new(),
            assembler: Assembler::default(),
            reconstructor: Reconstructor::default(),
            has_segment: false,
            last_frame: None,
            has_drained: false,
            last_failure: None,
            read_until: 0,
        }
    }

    /// How far the frames that the decoders hold reach back. They come out with the next input.
    pub fn delay(&self) -> Nanos {
        let waiting = self
            .assembler
            .first_waiting()
            .filter(|_| self.start.timed.is_some());
        waiting.map_or(0, |tag| self.read_until.saturating_sub(tag.time.start))
    }

    pub fn push(&mut self, context: &mut Context, buffer: &gst::Buffer) -> Result<(), Stop> {
        let span = Span::of(buffer).filter(|_| self.start.timed.is_some());
        if span.is_some() && span != self.timing.span {
            self.reader.timeline.read_waiting_units();
            self.decode(context)?;
            self.timing.span = span;
        }
        if span.is_some() && buffer.flags().contains(gst::BufferFlags::DISCONT) {
            self.drain(context)?;
        }
        self.is_corrupted = buffer.flags().contains(gst::BufferFlags::CORRUPTED);
        self.reader
            .add(&buffer.map_readable().map_err(|_| gst::FlowError::Error)?);
        self.read(context, false)
    }

    pub fn finish(&mut self, context: &mut Context) -> Result<(), Stop> {
        self.read(context, true)?;
        self.drain(context)?;
        if self.last_frame.is_none() && self.start.seek.is_none() {
            let cause = self.last_failure.take();
            // A live receiver that was sent nothing has nothing wrong to report.
            let is_empty = self
                .start
                .timed
                .is_none()
                .then(|| "it has no atlas frame".into());
            cause.or(is_empty).map(Stop::NoFrame).map_or(Ok(()), Err)?;
        }
        self.announce(context);
        Ok(())
    }

    fn read(&mut self, context: &mut Context, at_end: bool) -> Result<(), Stop> {
        loop {
            match self.reader.step(at_end).map_err(Stop::NotV3c)? {
                Step::Starved => return Ok(()),
                Step::Skipped => self.drain(context)?,
                Step::Read => {
                    if self.reader.timeline.has_announced_units() {
                        self.reader.timeline.read_waiting_units();
                    }
                    self.decode(context)?;
                }
            }
        }
    }

    /// Gives every frame so far. What follows begins at a random access point.
    fn drain(&mut self, context: &mut Context) -> Result<(), Stop> {
        self.reader.timeline.end_group();
        self.decode(context)?;
        for video in self.videos.values() {
            video.drain();
        }
        self.deliver(context, true)?;
        self.assembler = Assembler::default();
        self.has_drained = true;
        Ok(())
    }

    /// Decodes the access units that the timeline has ready.
    fn decode(&mut self, context: &mut Context) -> Result<(), Stop> {
        let timeline = &mut self.reader.timeline;
        let mut items = std::mem::take(&mut timeline.items);
        let rate = timeline.rate();
        for text in timeline.warnings.drain(..) {
            context.warnings.post(context.bin, &text);
        }
        if let Some((search, seek)) = self.search.as_mut().zip(self.start.seek.as_ref()) {
            let target = seek.segment.start().unwrap_or_default().nseconds();
            let Some(found) = search.push(items, target) else {
                return Ok(());
            };
            items = found;
            self.search = None;
        }
        let atlas = items.iter().filter(|item| item.content == Content::Atlas);
        let numbers = atlas.map(|item| rate.count_in(item.pts));
        if let Some((first, last)) = numbers.clone().min().zip(numbers.max()) {
            self.timing.note(first..last.saturating_add(1));
        }
        for item in items {
            match (self.format_of(&item), item.content) {
                (Err(Error::Unsupported(tool)), _) => return Err(Stop::Unsupported(tool)),
                (Err(cause), Content::Atlas) => self.lose_frame(context, &cause),
                (Ok(format), Content::Atlas) => self.decode_atlas(context, &item, format)?,
                (Ok(format), Content::Video) => self.decode_video(context, item, &format)?,
                _ => {}
            }
            self.deliver(context, false)?;
        }
        Ok(())
    }

    fn format_of(&mut self, item: &Item) -> Format {
        let vps = item
            .vps
            .as_ref()
            .ok_or(Error::Missing("V3C parameter set"))?;
        self.format.take_if(|known| !Arc::ptr_eq(&known.0, vps));
        let read = || {
            (
                Arc::clone(vps),
                Vps::parse(vps).and_then(|vps| vps.point_cloud()),
            )
        };
        self.format.get_or_insert_with(read).1.clone()
    }

    fn lose_frame(&mut self, context: &mut Context, cause: &dyn std::error::Error) {
        context
            .warnings
            .post(context.bin, &format!("A frame was skipped: {cause}"));
        self.last_failure = Some(cause.to_string());
    }

    fn decode_atlas(
        &mut self,
        context: &mut Context,
        item: &Item,
        format: PointCloudFormat,
    ) -> Result<(), Stop> {
        let rate = self.reader.timeline.rate();
        let number = rate.count_in(item.pts);
        match self.patches.read(&item.data) {
            Ok(None) => {}
            Ok(Some(atlas)) => {
                let tag = Tag {
                    time: self.timing.of_frame(number, rate),
                    is_corrupted: self.is_corrupted,
                };
                self.read_until = tag.time.end;
                self.assembler.add_atlas(number, format, atlas, tag);
            }
            Err(PatchError::Unsupported(tool)) => return Err(Stop::Unsupported(tool)),
            Err(cause) => self.lose_frame(context, &cause),
        }
        Ok(())
    }

    fn decode_video(
        &mut self,
        context: &mut Context,
        item: Item,
        format: &PointCloudFormat,
    ) -> Result<(), Stop> {
        let rate = self.reader.timeline.rate();
        let number = rate.count_in(item.pts);
        let part = u8::from(item.pictures_per_frame > 1 && item.pts > rate.time_of(number));
        let Some((slot, codec)) = Slot::of(item.header, part, format).zip(item.codec) else {
            return Ok(());
        };
        // Every header with the same first slot shares a decoder, which bounds their number.
        let key = Slot::of(item.header, 0, format).unwrap_or(slot);
        if self
            .videos
            .get(&key)
            .is_none_or(|video| video.codec != codec)
        {
            let video = Video::new(context.bin, codec).ok_or(Stop::NoDecoder(codec))?;
            if let Some(old) = self.videos.insert(key, video) {
                old.drain();
                collect(&old, &mut self.assembler);
            }
        }
        let pushed = (self.videos.get_mut(&key))
            .map(|video| video.push(item.data, number, slot, item.random_access));
        // Any other failure shows as a frame that lacks its picture.
        if pushed == Some(Err(gst::FlowError::NotNegotiated)) {
            let text = format!("The {} video has a format that cannot be read", slot.name());
            context.warnings.post(context.bin, &text);
        }
        Ok(())
    }

    fn deliver(&mut self, context: &mut Context, at_end: bool) -> Result<(), Stop> {
        for video in self.videos.values() {
            collect(video, &mut self.assembler);
        }
        while let Some(frame) = self.assembler.pop(at_end) {
            if let Some(segment) = self.start.seek.as_ref().map(|seek| &seek.segment) {
                let time = &frame.tag.time;
                if segment
                    .stop()
                    .is_some_and(|stop| time.start >= stop.nseconds())
                {
                    return Err(gst::FlowError::Eos.into());
                } else if segment
                    .start()
                    .is_some_and(|start| time.end <= start.nseconds())
                {
                    continue;
                }
            }
            match self.reconstruct(frame) {
                Ok(buffer) => {
                    self.announce(context);
                    context.src_pad.push(buffer)?;
                }
                Err(vpcc::Error::Unsupported(tool)) => return Err(Stop::Unsupported(tool)),
                Err(cause) => self.lose_frame(context, &cause),
            }
        }
        Ok(())
    }

    fn reconstruct(&mut self, frame: Frame<Decoded, Tag>) -> Result<gst::Buffer, vpcc::Error> {
        let views = frame
            .pictures
            .each_ref()
            .map(|picture| pictures::view(picture.as_ref()?));
        let ply = self
            .reconstructor
            .reconstruct(&frame.format, &frame.atlas, &views)?;
        let follows = self
            .last_frame
            .replace(frame.number)
            .is_some_and(|last| frame.number.checked_sub(last) == Some(1));

        let corrupted = gst::BufferFlags::CORRUPTED;
        let is_damaged = |picture: &Decoded| picture.buffer().flags().contains(corrupted);
        let mut flags = gst::BufferFlags::empty();
        flags.set(
            corrupted,
            frame.tag.is_corrupted || frame.pictures.iter().flatten().any(is_damaged),
        );
        flags.set(
            gst::BufferFlags::DISCONT,
            std::mem::take(&mut self.has_drained) || !follows,
        );
        let mut buffer = gst::Buffer::from_slice(ply);
        let time = frame.tag.time;
        let writable = buffer.make_mut();
        writable.set_flags(flags);
        writable.set_pts(gst::ClockTime::from_nseconds(time.start));
        writable.set_duration(gst::ClockTime::from_nseconds(time.end - time.start));
        Ok(buffer)
    }

    /// Sends the caps and the segment, if they have not been sent.
    fn announce(&mut self, context: &Context) {
        if std::mem::replace(&mut self.has_segment, true) {
            return;
        }
        let rate = self
            .start
            .timed
            .is_none()
            .then(|| self.reader.timeline.rate());
        let mut caps = caps::ply();
        caps.make_mut().set("framerate", fraction(rate));
        context.src_pad.push_event(gst::event::Caps::new(&caps));
        let segment = match (&self.start.timed, &self.start.seek) {
            (Some(event), _) => event.clone(),
            (_, Some(seek)) => gst::event::Segment::builder(&seek.segment)
                .seqnum(seek.seqnum)
                .build(),
            _ => gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()),
        };
        context.src_pad.push_event(segment);
    }

    /// Takes a later segment of timed input, once the frames of the last one are out.
    pub fn change_segment(
        &mut self,
        context: &mut Context,
        segment: gst::Event,
    ) -> Result<(), Stop> {
        self.drain(context)?;
        self.timing.restart();
        self.start.timed = Some(segment);
        self.has_segment = false;
        Ok(())
    }
}

fn collect(video: &Video, assembler: &mut Assembler<Decoded, Tag>) {
    for ((number, slot), picture) in video.take_pictures() {
        let bytes = picture.buffer().size();
        assembler.add_picture(number, slot, picture, bytes);
    }
}
