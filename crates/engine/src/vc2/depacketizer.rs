// SPDX-License-Identifier: MPL-2.0

//! Packets to frames. The two fields of a frame are put out, or dropped, together.

use std::sync::Arc;

use rtppro_bitstream::Error;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_bitstream::vc2::{Format, SequenceHeader, SliceLayout, TransformParameters};

use super::auxiliary::AuxiliaryUnits;
use super::clock::{FrameClock, HighSequence};
use super::header::{self, Body, PictureFields, Slices};
use super::picture::{Failure, Picture, Reference, SliceMap, Target};
use super::writer::{Extra, OutputForm, PictureStart, Writer};
use crate::{Condition, Depacketizer, Frame, OnLoss, Output, Packet, Stamp};

/// How long a frame waits for the end of its sequence.
const END_WAIT: Nanos = 10 * MILLISECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReceiveSettings {
    pub on_loss: OnLoss,
    pub form: OutputForm,
}

/// The parameters of a new picture, and what follows them in their packet if that has arrived.
type Opening<'a> = (TransformParameters, Option<&'a [u8]>);

/// The frame that is being written.
#[derive(Debug)]
struct Assembly {
    /// Of its first picture.
    number: u32,
    stamp: Stamp,
    format: Format,
    /// The writer and the length of the data before it.
    undo: (Writer, usize),
    concealed: bool,
    /// Its finished pictures.
    maps: Vec<SliceMap>,
}

impl Assembly {
    fn is_complete(&self) -> bool {
        self.maps.len() > usize::from(self.format.pictures_are_fields)
    }
}

#[derive(Debug)]
pub struct Vc2Depacketizer {
    settings: ReceiveSettings,
    high_sequence: HighSequence,
    clock: FrameClock,
    header: Option<Arc<SequenceHeader>>,
    /// Packets were lost since the header, and a new one may have been among them.
    header_may_be_stale: bool,
    /// A new sequence has begun since then, so its header was among them.
    header_lost: bool,
    last_parameters: Option<TransformParameters>,
    auxiliary: AuxiliaryUnits,
    writer: Writer,
    data: Vec<u8>,
    /// A complete one is waiting to see whether its sequence ends with it.
    frame: Option<Assembly>,
    picture: Option<Picture>,
    /// The number and timestamp of the last picture that was begun or passed over.
    current: Option<(u32, u32)>,
    /// The number of the first picture of the frame that was dropped last.
    dropped: Option<u32>,
    unaligned_slices: bool,
    references: [Option<Reference>; 2],
    last_frame: Option<(Format, Stamp)>,
}

impl Vc2Depacketizer {
    fn note_gap(&mut self) {
        self.header_may_be_stale = true;
        self.auxiliary.note_gap();
        if let Some(picture) = &mut self.picture {
            picture.after_gap = true;
        }
    }

    fn with_picture(
        &mut self,
        out: &mut Output<Format>,
        work: impl FnOnce(&mut Picture, &mut bool, &mut Target) -> Result<(), Failure>,
    ) {
        let Some(picture) = &mut self.picture else {
            return;
        };
        let conceal = self.settings.on_loss == OnLoss::Conceal;
        let mut target = Target {
            writer: &mut self.writer,
            data: &mut self.data,
            out,
            references: conceal.then_some(&self.references),
        };
        match work(picture, &mut self.unaligned_slices, &mut target) {
            Ok(()) if picture.is_complete() => self.picture_done(out),
            Ok(()) => {}
            Err(Failure::Packet(cause)) => {
                out.malformed(cause);
                self.note_gap();
            }
            Err(Failure::Picture) => self.drop_frame(out),
        }
    }

    /// No more of the open picture will come.
    fn close_picture(&mut self, out: &mut Output<Format>) {
        self.with_picture(out, |picture, _, target| {
            picture.conceal_up_to(picture.layout().count(), target)
        });
    }

    fn picture_done(&mut self, out: &mut Output<Format>) {
        let conceal = self.settings.on_loss == OnLoss::Conceal;
        let picture = self.picture.take_if(|picture| conceal || !picture.assumed);
        let (Some(picture), Some(frame)) = (picture, &mut self.frame) else {
            return self.drop_frame(out);
        };
        self.writer.end_picture(&mut self.data);
        frame.concealed |= picture.concealed || picture.assumed || self.header_lost;
        frame.maps.push(picture.map);
        // FFmpeg makes each frame a sequence, and muxers want that in one buffer.
        if frame.undo.0.is_in_sequence() || out.in_parts {
            self.release(out);
        }
    }

    fn drop_frame(&mut self, out: &mut Output<Format>) {
        self.picture = None;
        if let Some(frame) = self.frame.take() {
            self.writer = frame.undo.0;
            self.data.truncate(frame.undo.1);
            out.drop_frame();
            self.dropped = Some(frame.number);
        }
    }

    /// Puts out the frame if it is complete.
    #[inline]
    fn release(&mut self, out: &mut Output<Format>) {
        let Some(frame) = self.frame.take_if(|frame| frame.is_complete()) else {
            return;
        };
        let data = out.share(std::mem::take(&mut self.data));
        let keep = self.settings.on_loss == OnLoss::Conceal;
        let mut maps = frame.maps.into_iter().filter(|map| keep && map.is_whole());
        self.references = [(); 2].map(|()| {
            let data = Arc::clone(&data);
            maps.next().map(|map| Reference { data, map })
        });
        self.last_frame = Some((frame.format, frame.stamp));
        let condition = if frame.concealed {
            Condition::Concealed
        } else {
            Condition::Whole
        };
        out.emit(Frame {
            duration: Some(frame.format.frame_rate.time_of(1)),
            ..Frame::new(data, frame.format, frame.stamp, condition)
        });
    }

    /// Counts the frame of a picture that cannot be begun, once.
    fn skip_picture(&mut self, number: u32, out: &mut Output<Format>) {
        self.drop_frame(out);
        let second = self
            .header
            .as_ref()
            .is_some_and(|h| h.format.is_second_field(number));
        let first = number - u32::from(second);
        if self.dropped.replace(first) != Some(first) {
            out.drop_frame();
        }
    }

    fn parameters<'a>(
        &self,
        fields: PictureFields,
        packet: Option<&'a [u8]>,
    ) -> Result<Option<Opening<'a>>, Error> {
        let Some(header) = &self.header else {
            return Ok(None);
        };
        let Some(data) = packet else {
            let mut assumed = self
                .last_parameters
                .clone()
                .filter(|_| fields.size_scaler > 0);
            if let Some(last) = &mut assumed {
                last.layout = framed(last.layout, fields);
            }
            return Ok(assumed.map(|parameters| (parameters, None)));
        };
        let read = |data: &'a [u8]| {
            let (parameters, len) = TransformParameters::parse(data, header.format.major_version)?;
            check_framing(parameters.layout, fields)?;
            Ok(Some((parameters, Some(&data[len..]))))
        };
        // Read literally, draft-00 has the picture number here too.
        let numbered = data.strip_prefix(&fields.number.to_be_bytes()).map(read);
        numbered.filter(Result::is_ok).unwrap_or_else(|| read(data))
    }

    fn begin_picture(
        &mut self,
        fields: PictureFields,
        parameters: Option<&[u8]>,
        packet: &Packet,
        out: &mut Output<Format>,
    ) {
        let stamp = packet.stamp;
        self.close_picture(out);
        self.release(out);
        let number = fields.number;
        let before = self.current.replace((number, stamp.timestamp));
        self.header_lost |= self.header_may_be_stale
            && !self.auxiliary.has_header()
            && before.is_none_or(|(before, _)| (number.wrapping_sub(before) as i32) <= 0);
        let found = self.parameters(fields, parameters).unwrap_or_else(|cause| {
            out.malformed(cause);
            None
        });
        // Another grid of slices is the sign that the picture size has changed.
        let grid = |p: &TransformParameters| (p.layout.columns, p.layout.rows);
        if let (Some((new, _)), Some(last)) = (&found, &self.last_parameters) {
            self.header
                .take_if(|_| self.header_may_be_stale && grid(new) != grid(last));
        }
        let header = self
            .header
            .clone()
            .filter(|_| !self.header_lost || self.settings.on_loss == OnLoss::Conceal);
        if header.is_none() {
            out.warn("Pictures are dropped until a VC-2 sequence header comes; config-interval has a sender repeat it".into());
        }
        let (Some((parameters, rest)), Some(header)) = (found, header) else {
            return self.skip_picture(number, out);
        };
        self.last_parameters = Some(parameters.clone());

        let format = header.format;
        let form = match self.settings.form {
            OutputForm::Auto if out.in_parts => OutputForm::Fragments,
            form => form,
        };
        let start = PictureStart {
            header: &header,
            parameters: &parameters,
            number,
            form,
        };
        if !format.is_second_field(number) {
            self.drop_frame(out);
            if self.data.is_empty() {
                out.recycle(std::mem::take(&mut self.data));
                self.data = out.memory();
            }
            self.frame = Some(Assembly {
                number,
                stamp: self.clock.stamp(stamp, packet.arrival, number, &format),
                format,
                undo: (self.writer.clone(), self.data.len()),
                concealed: false,
                maps: Vec::new(),
            });
        } else if self.frame.is_none() || !self.writer.continues_with(start) {
            self.auxiliary.take();
            return self.skip_picture(number, out);
        }
        self.writer
            .begin_picture(start, &self.auxiliary.take(), &mut self.data);
        let expected_runs = self.references[0].as_ref().map_or(0, Reference::run_count);
        self.picture = Some(Picture::new(
            number,
            format,
            parameters,
            rest,
            expected_runs + expected_runs / 8,
        ));
    }

    /// Parameters may be repeated, and then make up for lost ones.
    fn repeat_parameters(&mut self, fields: PictureFields, data: &[u8], out: &mut Output<Format>) {
        let repeated = self.parameters(fields, Some(data));
        let (Some(picture), Ok(Some((parameters, _)))) = (&mut self.picture, repeated) else {
            return;
        };
        if parameters == *picture.parameters() {
            picture.assumed = false;
        } else if picture.assumed {
            self.last_parameters = Some(parameters);
            self.drop_frame(out);
        } else {
            out.malformed("its transform parameters are not those of its VC-2 picture");
        }
    }

    #[inline]
    fn add_slices(
        &mut self,
        fields: PictureFields,
        slices: Slices,
        packet: &Packet,
        out: &mut Output<Format>,
    ) {
        self.with_picture(out, |picture, unaligned_slices, target| {
            check_framing(picture.layout(), fields).map_err(Failure::Packet)?;
            picture.add(slices, unaligned_slices, target)
        });
        if packet.marker && self.unaligned_slices {
            self.close_picture(out);
        }
    }

    fn set_header(&mut self, data: &[u8], out: &mut Output<Format>) {
        if self
            .header
            .as_ref()
            .is_none_or(|header| header.bytes != data)
        {
            match SequenceHeader::parse(data) {
                Ok(header) => self.header = Some(Arc::new(header)),
                Err(cause) => {
                    self.header
                        .take_if(|_| matches!(cause, Error::Unsupported(_)));
                    self.note_gap();
                    return out.malformed(cause);
                }
            }
            self.last_parameters = None;
        }
        self.header_may_be_stale = false;
        self.header_lost = false;
        self.auxiliary.add(Extra::Header, out);
    }

    fn end_sequence(&mut self, out: &mut Output<Format>) {
        self.close_picture(out);
        self.current = None;
        // FFmpeg also ends a sequence between two fields, which is not valid.
        if self.writer.is_in_sequence() && self.frame.as_ref().is_none_or(Assembly::is_complete) {
            for extra in self.auxiliary.take() {
                self.writer.extra(&extra, &mut self.data);
            }
            self.writer.end_sequence(&mut self.data);
            self.release(out);
        }
    }
}

fn framed(layout: SliceLayout, fields: PictureFields) -> SliceLayout {
    SliceLayout {
        prefix_bytes: fields.prefix_bytes.into(),
        size_scaler: fields.size_scaler.into(),
        ..layout
    }
}

#[inline]
fn check_framing(layout: SliceLayout, fields: PictureFields) -> Result<(), Error> {
    if framed(layout, fields) == layout {
        return Ok(());
    }
    Err(match u32::from(fields.size_scaler) {
        scaler if scaler != layout.size_scaler => {
            Error::Invalid("slice size scaler for this VC-2 picture", scaler.into())
        }
        _ => Error::Invalid(
            "slice prefix length for this VC-2 picture",
            fields.prefix_bytes.into(),
        ),
    })
}

impl Depacketizer for Vc2Depacketizer {
    type Settings = ReceiveSettings;
    type Format = Format;

    fn new(settings: ReceiveSettings) -> Self {
        Self {
            settings,
            high_sequence: HighSequence::default(),
            clock: FrameClock::default(),
            header: None,
            header_may_be_stale: false,
            header_lost: false,
            last_parameters: None,
            auxiliary: AuxiliaryUnits::default(),
            writer: Writer::default(),
            data: Vec::new(),
            frame: None,
            picture: None,
            current: None,
            dropped: None,
            unaligned_slices: false,
            references: [None, None],
            last_frame: None,
        }
    }

    fn configure(&mut self, settings: ReceiveSettings, _out: &mut Output<Format>) {
        self.settings = settings;
    }

    #[inline]
    fn push(&mut self, packet: Packet, out: &mut Output<Format>) {
        let (high, body) = match header::parse(packet.payload) {
            Ok(parsed) => parsed,
            Err(cause) => {
                self.note_gap();
                return out.malformed(cause);
            }
        };
        let unseen = self.high_sequence.unseen_loss(high, packet.sequence_number);
        if unseen > 0 {
            self.release(out);
            out.statistics.packets_lost += unseen;
            out.interrupt();
        }
        if packet.after_gap || unseen > 0 {
            self.note_gap();
        }

        let current = self.current;
        let is_new =
            |fields: PictureFields| current != Some((fields.number, packet.stamp.timestamp));
        match body {
            Body::Slices(fields, slices) => {
                if is_new(fields) {
                    self.begin_picture(fields, None, &packet, out);
                }
                self.add_slices(fields, slices, &packet, out);
            }
            Body::Parameters(fields, data) if is_new(fields) => {
                self.begin_picture(fields, Some(data), &packet, out);
            }
            Body::Parameters(fields, data) => self.repeat_parameters(fields, data, out),
            Body::SequenceHeader(data) => self.set_header(data, out),
            Body::EndOfSequence => self.end_sequence(out),
            Body::AuxiliaryData { begins, ends, data } => {
                self.auxiliary.add_auxiliary(begins, ends, data, out)
            }
            Body::Padding { ends, len } => self.auxiliary.add_padding(ends, len, out),
        }
    }

    #[inline]
    fn release_parts(&mut self, out: &mut Output<Format>) {
        let is_sound = self
            .picture
            .as_ref()
            .is_none_or(|picture| !picture.assumed || self.settings.on_loss == OnLoss::Conceal);
        let is_new = is_sound && self.writer.is_between_units() && self.data.len() > out.released();
        if let Some(frame) = self
            .frame
            .as_ref()
            .filter(|frame| is_new && !frame.is_complete())
        {
            out.emit_part(&self.data, frame.format, frame.stamp);
        }
    }

    fn opens_stream(payload: &[u8]) -> bool {
        matches!(header::parse(payload), Ok((_, Body::SequenceHeader(_))))
    }

    fn drain(&mut self, out: &mut Output<Format>) {
        self.close_picture(out);
        if self
            .frame
            .as_ref()
            .is_some_and(|frame| !frame.is_complete())
        {
            self.drop_frame(out);
        }
        self.end_sequence(out);
        if let Some((format, stamp)) = self.last_frame.filter(|_| !self.data.is_empty()) {
            let data = out.share(std::mem::take(&mut self.data));
            let time = stamp.time + format.frame_rate.time_of(1);
            out.emit(Frame {
                has_picture: false,
                key: false,
                duration: Some(0),
                ..Frame::new(data, format, Stamp { time, ..stamp }, Condition::Whole)
            });
        }
    }

    fn poll_timeout(&self) -> Option<Nanos> {
        self.frame
            .as_ref()
            .filter(|frame| frame.is_complete())
            .map(|_| END_WAIT)
    }

    fn handle_timeout(&mut self, idle: bool, out: &mut Output<Format>) {
        if idle {
            self.release(out);
        }
    }
}
