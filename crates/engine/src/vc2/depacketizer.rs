// SPDX-License-Identifier: MPL-2.0

//! Reassembles VC-2 frames from RTP packets. The two fields of an interlaced frame are output or
//! dropped together.

use std::sync::Arc;

use rtppro_bitstream::Error;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_bitstream::vc2::{Format, SequenceHeader, SliceLayout, TransformParameters};

use super::auxiliary::PendingNonPictureUnits;
use super::clock::{ExtendedSequenceTracker, FrameClock};
use super::header::{self, PacketSlices, PayloadContent, PictureFields};
use super::picture::{Picture, PictureError, PictureOutput, ReferencePicture, SliceMap};
use super::writer::{NonPictureUnit, OutputForm, PictureStart, StreamWriter};
use crate::{Depacketizer, Frame, FrameIntegrity, OnLoss, Output, Packet, PacketTiming};

/// How long a complete frame is held back in case an end-of-sequence packet follows it.
const END_WAIT: Nanos = 10 * MILLISECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReceiveSettings {
    pub on_loss: OnLoss,
    pub form: OutputForm,
}

/// The transform parameters of a new picture, and the bytes that followed them in their packet. The
/// bytes are `None` if that packet was lost and the previous picture's parameters are used.
type PictureParameters<'a> = (TransformParameters, Option<&'a [u8]>);

/// The state of the frame that is being reassembled.
#[derive(Debug)]
struct PendingFrame {
    /// The picture number of the frame's first picture.
    number: u32,
    stamp: PacketTiming,
    format: Format,
    /// The writer state and the output length from before this frame, which are restored if the
    /// frame is dropped.
    rollback: (StreamWriter, usize),
    concealed: bool,
    /// The slice map of each completed picture of the frame.
    maps: Vec<SliceMap>,
}

impl PendingFrame {
    fn is_complete(&self) -> bool {
        self.maps.len() > usize::from(self.format.pictures_are_fields)
    }
}

#[derive(Debug)]
pub struct Vc2Depacketizer {
    settings: ReceiveSettings,
    extended_sequence: ExtendedSequenceTracker,
    clock: FrameClock,
    header: Option<Arc<SequenceHeader>>,
    /// Packets were lost since the last sequence header arrived, so a newer sequence header may
    /// have been missed.
    header_may_be_stale: bool,
    /// The picture numbers show that a new sequence began after packet loss, so the header of that
    /// sequence was lost.
    header_lost: bool,
    last_parameters: Option<TransformParameters>,
    auxiliary: PendingNonPictureUnits,
    writer: StreamWriter,
    data: Vec<u8>,
    /// The current frame. A complete frame stays here while the depacketizer waits to see whether
    /// an end-of-sequence packet follows.
    frame: Option<PendingFrame>,
    picture: Option<Picture>,
    /// The picture number and RTP timestamp of the last picture that was started or skipped.
    current: Option<(u32, u32)>,
    /// The picture number of the first picture of the most recently dropped frame.
    dropped: Option<u32>,
    /// The sender splits pictures at arbitrary byte positions instead of slice boundaries, as
    /// FFmpeg does.
    unaligned_slices: bool,
    /// The pictures of the previous frame, from which lost slices are concealed. Index 1 is the
    /// second field.
    references: [Option<ReferencePicture>; 2],
    last_frame: Option<(Format, PacketTiming)>,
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
        work: impl FnOnce(&mut Picture, &mut bool, &mut PictureOutput) -> Result<(), PictureError>,
    ) {
        let Some(picture) = &mut self.picture else {
            return;
        };
        let conceal = self.settings.on_loss == OnLoss::Conceal;
        let mut target = PictureOutput {
            writer: &mut self.writer,
            data: &mut self.data,
            out,
            references: conceal.then_some(&self.references),
        };
        match work(picture, &mut self.unaligned_slices, &mut target) {
            Ok(()) if picture.is_complete() => self.picture_done(out),
            Ok(()) => {}
            Err(PictureError::Packet(cause)) => {
                out.malformed(cause);
                self.note_gap();
            }
            Err(PictureError::Picture(reason)) => self.drop_frame(reason, out),
        }
    }

    /// Ends the current picture, because no more packets will arrive for it. Missing slices are
    /// concealed, or the frame is dropped.
    fn close_picture(&mut self, out: &mut Output<Format>) {
        self.with_picture(out, |picture, _, target| {
            picture.conceal_up_to(picture.layout().count(), target)
        });
    }

    fn picture_done(&mut self, out: &mut Output<Format>) {
        let conceal = self.settings.on_loss == OnLoss::Conceal;
        let picture = self
            .picture
            .take_if(|picture| conceal || !picture.parameters_assumed);
        let (Some(picture), Some(frame)) = (picture, &mut self.frame) else {
            return self.drop_frame("its transform parameters are missing", out);
        };
        self.writer.end_picture(&mut self.data);
        frame.concealed |= picture.concealed || picture.parameters_assumed || self.header_lost;
        frame.maps.push(picture.map);
        // FFmpeg encodes each frame as a separate sequence, and muxers expect the end-of-sequence
        // unit in the same buffer as the frame. So unless subframes are wanted, a frame that starts
        // a sequence is held back, and any other frame is output now.
        if frame.rollback.0.is_in_sequence() || out.in_subframes {
            self.release(out);
        }
    }

    fn drop_frame(&mut self, reason: &str, out: &mut Output<Format>) {
        self.picture = None;
        if let Some(frame) = self.frame.take() {
            self.writer = frame.rollback.0;
            self.data.truncate(frame.rollback.1);
            let timestamp = frame.stamp.timestamp;
            out.drop_frame(
                format_args!("the frame with RTP timestamp {timestamp}"),
                reason,
            );
            self.dropped = Some(frame.number);
        }
    }

    /// Outputs the current frame if all of its pictures are complete.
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
            maps.next().map(|map| ReferencePicture { data, map })
        });
        self.last_frame = Some((frame.format, frame.stamp));
        let condition = if frame.concealed {
            FrameIntegrity::Concealed
        } else {
            FrameIntegrity::Whole
        };
        out.emit(Frame {
            duration: Some(frame.format.frame_rate.time_of(1)),
            ..Frame::new(data, frame.format, frame.stamp, condition)
        });
    }

    /// Skips a picture that cannot be started, and counts its frame as dropped. A frame is counted
    /// only once, even if both of its fields are skipped.
    fn skip_picture(&mut self, number: u32, reason: &str, out: &mut Output<Format>) {
        self.drop_frame("its second field is missing or cannot be used", out);
        let second = self
            .header
            .as_ref()
            .is_some_and(|h| h.format.is_second_field(number));
        let first = number - u32::from(second);
        if self.dropped.replace(first) != Some(first) {
            out.drop_frame(
                format_args!("the frame with picture number {first}"),
                reason,
            );
        }
    }

    fn parameters<'a>(
        &self,
        fields: PictureFields,
        packet: Option<&'a [u8]>,
    ) -> Result<Option<PictureParameters<'a>>, Error> {
        let Some(header) = &self.header else {
            return Ok(None);
        };
        let Some(data) = packet else {
            let mut parameters_assumed = self
                .last_parameters
                .clone()
                .filter(|_| fields.size_scaler > 0);
            if let Some(last) = &mut parameters_assumed {
                last.layout = with_header_fields(last.layout, fields);
            }
            return Ok(parameters_assumed.map(|parameters| (parameters, None)));
        };
        let read = |data: &'a [u8]| {
            let (parameters, len) = TransformParameters::parse(data, header.format.major_version)?;
            check_framing(parameters.layout, fields)?;
            Ok(Some((parameters, Some(&data[len..]))))
        };
        // A literal reading of draft-ietf-payload-rtp-vc2hq-00 repeats the picture number before
        // the transform parameters, so try that layout first.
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
        // A different slice grid indicates that the picture size has changed, so a sequence header
        // that may be stale is discarded.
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
            out.warn("Pictures are dropped until a VC-2 sequence header arrives; set config-interval on the sender to repeat the header".into());
        }
        let (Some((parameters, rest)), Some(header)) = (found, header) else {
            return self.skip_picture(
                number,
                "its sequence header or its transform parameters are missing",
                out,
            );
        };
        self.last_parameters = Some(parameters.clone());

        let format = header.format;
        let form = match self.settings.form {
            OutputForm::Auto if out.in_subframes => OutputForm::Fragments,
            form => form,
        };
        let start = PictureStart {
            header: &header,
            parameters: &parameters,
            number,
            form,
        };
        if !format.is_second_field(number) {
            self.drop_frame("its second field is missing", out);
            if self.data.is_empty() {
                out.recycle(std::mem::take(&mut self.data));
                self.data = out.memory();
            }
            self.frame = Some(PendingFrame {
                number,
                stamp: self.clock.stamp(stamp, packet.arrival, number, &format),
                format,
                rollback: (self.writer.clone(), self.data.len()),
                concealed: false,
                maps: Vec::new(),
            });
        } else if self.frame.is_none() || !self.writer.continues_with(start) {
            self.auxiliary.take();
            return self.skip_picture(
                number,
                "its first field is missing or has another format",
                out,
            );
        }
        self.writer
            .begin_picture(start, &self.auxiliary.take(), &mut self.data);
        let expected_runs = self.references[0]
            .as_ref()
            .map_or(0, ReferencePicture::run_count);
        self.picture = Some(Picture::new(
            number,
            format,
            parameters,
            rest,
            expected_runs + expected_runs / 8,
        ));
    }

    /// Handles a repeated transform parameters packet for the current picture. If the first such
    /// packet was lost, the repetition confirms or refutes the assumed parameters.
    fn repeat_parameters(&mut self, fields: PictureFields, data: &[u8], out: &mut Output<Format>) {
        let repeated = self.parameters(fields, Some(data));
        let (Some(picture), Ok(Some((parameters, _)))) = (&mut self.picture, repeated) else {
            return;
        };
        if parameters == *picture.parameters() {
            picture.parameters_assumed = false;
        } else if picture.parameters_assumed {
            self.last_parameters = Some(parameters);
            self.drop_frame(
                "its transform parameters were lost, and have changed since the last picture",
                out,
            );
        } else {
            out.malformed("its transform parameters differ from those received earlier for the same VC-2 picture");
        }
    }

    #[inline]
    fn add_slices(
        &mut self,
        fields: PictureFields,
        slices: PacketSlices,
        packet: &Packet,
        out: &mut Output<Format>,
    ) {
        self.with_picture(out, |picture, unaligned_slices, target| {
            check_framing(picture.layout(), fields).map_err(PictureError::Packet)?;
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
        self.auxiliary.add(NonPictureUnit::Header, out);
    }

    fn end_sequence(&mut self, out: &mut Output<Format>) {
        self.close_picture(out);
        self.current = None;
        // FFmpeg also sends an end of sequence between the two fields of a frame. That is invalid,
        // so it is ignored.
        if self.writer.is_in_sequence() && self.frame.as_ref().is_none_or(PendingFrame::is_complete)
        {
            for extra in self.auxiliary.take() {
                self.writer.extra(&extra, &mut self.data);
            }
            self.writer.end_sequence(&mut self.data);
            self.release(out);
        }
    }
}

/// Returns `layout` with the slice prefix length and slice size scaler from the payload header.
fn with_header_fields(layout: SliceLayout, fields: PictureFields) -> SliceLayout {
    SliceLayout {
        prefix_bytes: fields.prefix_bytes.into(),
        size_scaler: fields.size_scaler.into(),
        ..layout
    }
}

#[inline]
fn check_framing(layout: SliceLayout, fields: PictureFields) -> Result<(), Error> {
    if with_header_fields(layout, fields) == layout {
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
            extended_sequence: ExtendedSequenceTracker::default(),
            clock: FrameClock::default(),
            header: None,
            header_may_be_stale: false,
            header_lost: false,
            last_parameters: None,
            auxiliary: PendingNonPictureUnits::default(),
            writer: StreamWriter::default(),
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
        let unseen = self
            .extended_sequence
            .lost_in_full_cycles(high, packet.sequence_number);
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
            PayloadContent::Slices(fields, slices) => {
                if is_new(fields) {
                    self.begin_picture(fields, None, &packet, out);
                }
                self.add_slices(fields, slices, &packet, out);
            }
            PayloadContent::Parameters(fields, data) if is_new(fields) => {
                self.begin_picture(fields, Some(data), &packet, out);
            }
            PayloadContent::Parameters(fields, data) => self.repeat_parameters(fields, data, out),
            PayloadContent::SequenceHeader(data) => self.set_header(data, out),
            PayloadContent::EndOfSequence => self.end_sequence(out),
            PayloadContent::AuxiliaryData { begins, ends, data } => {
                self.auxiliary.add_auxiliary(begins, ends, data, out)
            }
            PayloadContent::Padding { ends, len } => self.auxiliary.add_padding(ends, len, out),
        }
    }

    #[inline]
    fn release_subframes(&mut self, out: &mut Output<Format>) {
        let may_output = self.picture.as_ref().is_none_or(|picture| {
            !picture.parameters_assumed || self.settings.on_loss == OnLoss::Conceal
        });
        let is_new =
            may_output && self.writer.is_between_units() && self.data.len() > out.released();
        if let Some(frame) = self
            .frame
            .as_ref()
            .filter(|frame| is_new && !frame.is_complete())
        {
            out.emit_part(&self.data, frame.format, frame.stamp);
        }
    }

    fn opens_stream(payload: &[u8]) -> bool {
        matches!(
            header::parse(payload),
            Ok((_, PayloadContent::SequenceHeader(_)))
        )
    }

    fn drain(&mut self, out: &mut Output<Format>) {
        self.close_picture(out);
        if self
            .frame
            .as_ref()
            .is_some_and(|frame| !frame.is_complete())
        {
            self.drop_frame(
                "the stream has ended before its last slices or its second field",
                out,
            );
        }
        self.end_sequence(out);
        if let Some((format, stamp)) = self.last_frame.filter(|_| !self.data.is_empty()) {
            let data = out.share(std::mem::take(&mut self.data));
            let time = stamp.time + format.frame_rate.time_of(1);
            out.emit(Frame {
                has_picture: false,
                key: false,
                duration: Some(0),
                ..Frame::new(
                    data,
                    format,
                    PacketTiming { time, ..stamp },
                    FrameIntegrity::Whole,
                )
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
