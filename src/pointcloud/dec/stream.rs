// SPDX-License-Identifier: MPL-2.0

//! The decoding loop of `vpccdec`. It parses the sample stream, feeds the video decoders, and
//! reconstructs point clouds from the decoded pictures and the atlas data.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use gst::prelude::*;
use rtppro_bitstream::Error;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::patches::{DepthOrigin, PatchError, PatchReader};
use rtppro_bitstream::v3c::{Content, PointCloudFormat, TimedUnit, Vps};
use rtppro_bitstream::video::Codec;
use rtppro_pointcloud::vpcc::{self, Assembler, Frame, PictureRole, Reconstructor};

use super::pictures::{self, DecodedPicture};
use super::seek::{Seek, SeekTargetSearch};
use super::timing::{BufferTime, FrameTimestamper};
use super::video::ComponentDecoder;
use crate::base::{Warnings, fraction};
use crate::pointcloud::caps;
use crate::v3c::demux::reader::{Reader, Step};

/// An error that stops the decoding of the stream.
#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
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
    #[error("Streaming stopped: {0}")]
    Flow(#[from] gst::FlowError),
}

/// The parts of the element that a decode session uses to add decoders, push buffers and post
/// warnings.
pub struct Context<'a> {
    pub bin: &'a gst::Bin,
    pub src_pad: &'a gst::Pad,
    pub warnings: &'a mut Warnings,
}

/// The frame rate, depth origin, segment and seek with which a decode session starts.
#[derive(Debug, Clone, Default)]
pub struct DecodeSettings {
    pub rate: Option<Rate>,
    pub depth_origin: Option<DepthOrigin>,
    /// The upstream segment event, if the segment is in time format.
    pub time_segment: Option<gst::Event>,
    pub seek: Option<Seek>,
}

type Format = Result<PointCloudFormat, Error>;

/// The presentation interval and corruption flag of a frame, kept until its output buffer is made.
struct FrameInfo {
    time: Range<Nanos>,
    is_corrupted: bool,
}

/// The state for decoding one sample stream, from its start or a flush until EOS or the next flush.
pub struct DecodeSession {
    start: DecodeSettings,
    reader: Reader,
    search: Option<SeekTargetSearch>,
    timing: FrameTimestamper,
    /// Whether the input buffer being parsed has the `CORRUPTED` flag.
    is_corrupted: bool,
    /// The most recent V3C parameter set, and the point cloud format parsed from it.
    format: Option<(Arc<[u8]>, Format)>,
    patches: PatchReader,
    videos: BTreeMap<PictureRole, ComponentDecoder>,
    assembler: Assembler<DecodedPicture, FrameInfo>,
    reconstructor: Reconstructor,
    has_segment: bool,
    /// The frame number of the last reconstructed point cloud.
    last_frame: Option<u64>,
    has_drained: bool,
    last_failure: Option<String>,
    /// The end time of the last atlas frame that was parsed.
    read_until: Nanos,
}

impl DecodeSession {
    pub fn new(start: DecodeSettings) -> Self {
        // Timestamped input needs no frame rate, so pass a fallback to suppress the warning about a
        // missing rate.
        let fallback = start.time_segment.as_ref().map(|_| Rate::FALLBACK);
        Self {
            reader: Reader::new(start.rate.or(fallback)),
            search: start.seek.as_ref().map(|_| SeekTargetSearch::default()),
            patches: PatchReader::new(start.depth_origin),
            start,
            timing: FrameTimestamper::default(),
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

    /// Returns the decoding latency for timestamped input: the time from the oldest frame that is
    /// still in the video decoders to the end of the parsed input. The decoders only output those
    /// frames when more input arrives.
    pub fn delay(&self) -> Nanos {
        let waiting = self
            .assembler
            .first_waiting()
            .filter(|_| self.start.time_segment.is_some());
        waiting.map_or(0, |tag| self.read_until.saturating_sub(tag.time.start))
    }

    pub fn push(&mut self, context: &mut Context, buffer: &gst::Buffer) -> Result<(), DecodeError> {
        let span = BufferTime::of(buffer).filter(|_| self.start.time_segment.is_some());
        if span.is_some() && span != self.timing.span {
            self.reader.timeline.parse_buffered_units();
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

    pub fn finish(&mut self, context: &mut Context) -> Result<(), DecodeError> {
        self.read(context, true)?;
        self.drain(context)?;
        if self.last_frame.is_none() && self.start.seek.is_none() {
            let cause = self.last_failure.take();
            // Empty input is only an error for a file. A live receiver may have been sent nothing.
            let is_empty = self
                .start
                .time_segment
                .is_none()
                .then(|| "the stream has no atlas frame".into());
            cause
                .or(is_empty)
                .map(DecodeError::NoFrame)
                .map_or(Ok(()), Err)?;
        }
        self.push_caps_and_segment(context);
        Ok(())
    }

    fn read(&mut self, context: &mut Context, at_end: bool) -> Result<(), DecodeError> {
        loop {
            match self.reader.step(at_end).map_err(DecodeError::NotV3c)? {
                Step::Starved => return Ok(()),
                Step::Skipped => self.drain(context)?,
                Step::Read => {
                    if self.reader.timeline.has_all_declared_components() {
                        self.reader.timeline.parse_buffered_units();
                    }
                    self.decode(context)?;
                }
            }
        }
    }

    /// Drains the video decoders and pushes all pending frames. The input that follows must start
    /// at a random access point.
    fn drain(&mut self, context: &mut Context) -> Result<(), DecodeError> {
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

    /// Decodes the complete access units that are queued in the reader's timeline.
    fn decode(&mut self, context: &mut Context) -> Result<(), DecodeError> {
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
            self.timing.add_frames(first..last.saturating_add(1));
        }
        for item in items {
            match (self.format_of(&item), item.content) {
                (Err(Error::Unsupported(tool)), _) => return Err(DecodeError::Unsupported(tool)),
                (Err(cause), Content::Atlas) => self.report_skipped_frame(context, &cause),
                (Ok(format), Content::Atlas) => self.decode_atlas(context, &item, format)?,
                (Ok(format), Content::Video) => self.decode_video(context, item, &format)?,
                _ => {}
            }
            self.deliver(context, false)?;
        }
        Ok(())
    }

    fn format_of(&mut self, item: &TimedUnit) -> Format {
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

    fn report_skipped_frame(&mut self, context: &mut Context, cause: &dyn std::error::Error) {
        context
            .warnings
            .post(context.bin, &format!("A frame was skipped: {cause}"));
        self.last_failure = Some(cause.to_string());
    }

    fn decode_atlas(
        &mut self,
        context: &mut Context,
        item: &TimedUnit,
        format: PointCloudFormat,
    ) -> Result<(), DecodeError> {
        let rate = self.reader.timeline.rate();
        let number = rate.count_in(item.pts);
        match self.patches.read(&item.data) {
            Ok(None) => {}
            Ok(Some(atlas)) => {
                let tag = FrameInfo {
                    time: self.timing.of_frame(number, rate),
                    is_corrupted: self.is_corrupted,
                };
                self.read_until = tag.time.end;
                self.assembler.add_atlas(number, format, atlas, tag);
            }
            Err(PatchError::Unsupported(tool)) => return Err(DecodeError::Unsupported(tool)),
            Err(cause) => self.report_skipped_frame(context, &cause),
        }
        Ok(())
    }

    fn decode_video(
        &mut self,
        context: &mut Context,
        item: TimedUnit,
        format: &PointCloudFormat,
    ) -> Result<(), DecodeError> {
        let rate = self.reader.timeline.rate();
        let number = rate.count_in(item.pts);
        let part = u8::from(item.pictures_per_frame > 1 && item.pts > rate.time_of(number));
        let Some((slot, codec)) = PictureRole::of(item.header, part, format).zip(item.codec) else {
            return Ok(());
        };
        // Unit headers that map to the same first slot share one decoder, which limits the number
        // of decoders that a stream can create.
        let key = PictureRole::of(item.header, 0, format).unwrap_or(slot);
        if self
            .videos
            .get(&key)
            .is_none_or(|video| video.codec != codec)
        {
            let video =
                ComponentDecoder::new(context.bin, codec).ok_or(DecodeError::NoDecoder(codec))?;
            if let Some(old) = self.videos.insert(key, video) {
                old.drain();
                collect(&old, &mut self.assembler);
            }
        }
        let pushed = (self.videos.get_mut(&key))
            .map(|video| video.push(item.data, number, slot, item.random_access));
        // Other decoder errors are reported later, when a frame turns out to be missing its
        // picture.
        if pushed == Some(Err(gst::FlowError::NotNegotiated)) {
            let text = format!("The {} video has an unsupported format", slot.name());
            context.warnings.post(context.bin, &text);
        }
        Ok(())
    }

    fn deliver(&mut self, context: &mut Context, at_end: bool) -> Result<(), DecodeError> {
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
                    self.push_caps_and_segment(context);
                    context.src_pad.push(buffer)?;
                }
                Err(vpcc::Error::Unsupported(tool)) => return Err(DecodeError::Unsupported(tool)),
                Err(cause) => self.report_skipped_frame(context, &cause),
            }
        }
        Ok(())
    }

    fn reconstruct(
        &mut self,
        frame: Frame<DecodedPicture, FrameInfo>,
    ) -> Result<gst::Buffer, vpcc::Error> {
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
        let is_damaged = |picture: &DecodedPicture| picture.buffer().flags().contains(corrupted);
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

    /// Pushes the caps and segment events, unless they have been pushed for the current segment.
    fn push_caps_and_segment(&mut self, context: &Context) {
        if std::mem::replace(&mut self.has_segment, true) {
            return;
        }
        let rate = self
            .start
            .time_segment
            .is_none()
            .then(|| self.reader.timeline.rate());
        let mut caps = caps::ply();
        caps.make_mut().set("framerate", fraction(rate));
        context.src_pad.push_event(gst::event::Caps::new(&caps));
        let segment = match (&self.start.time_segment, &self.start.seek) {
            (Some(event), _) => event.clone(),
            (_, Some(seek)) => gst::event::Segment::builder(&seek.segment)
                .seqnum(seek.seqnum)
                .build(),
            _ => gst::event::Segment::new(&gst::FormattedSegment::<gst::ClockTime>::new()),
        };
        context.src_pad.push_event(segment);
    }

    /// Switches to a new upstream time segment, after draining the frames of the previous segment.
    pub fn change_segment(
        &mut self,
        context: &mut Context,
        segment: gst::Event,
    ) -> Result<(), DecodeError> {
        self.drain(context)?;
        self.timing.restart();
        self.start.time_segment = Some(segment);
        self.has_segment = false;
        Ok(())
    }
}

fn collect(video: &ComponentDecoder, assembler: &mut Assembler<DecodedPicture, FrameInfo>) {
    for ((number, slot), picture) in video.take_pictures() {
        let bytes = picture.buffer().size();
        assembler.add_picture(number, slot, picture, bytes);
    }
}
