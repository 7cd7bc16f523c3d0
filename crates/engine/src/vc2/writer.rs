// SPDX-License-Identifier: MPL-2.0

//! Writes received VC-2 data units as a valid VC-2 stream, even if packets were lost.

use std::sync::Arc;

use rtppro_bitstream::vc2::{FRAGMENT_VERSION, PARSE_INFO_LEN, PREFIX, parse_code};
use rtppro_bitstream::vc2::{SequenceHeader, SliceLayout, TransformParameters};

/// The major version that is written when a version 3 stream is output as picture data units and
/// needs no other version 3 feature.
const PICTURE_VERSION: u32 = 2;

/// Whether the depacketizer outputs slices in picture data units or in fragment data units.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OutputForm {
    /// Uses the data unit type that is valid for the major version in the received sequence header.
    Auto,
    Pictures,
    Fragments,
}

/// A data unit that carries no picture data and is written between pictures.
#[derive(Debug)]
pub enum NonPictureUnit {
    /// A repetition of the current sequence header.
    Header,
    AuxiliaryData(Vec<u8>),
    Padding(usize),
}

/// The state of the VC-2 sequence that is being written.
#[derive(Debug, Clone)]
struct OutputSequence {
    header: Arc<SequenceHeader>,
    form: OutputForm,
    version: u32,
    fragments: bool,
    next_number: u32,
}

impl OutputSequence {
    /// Chooses the major version and data unit type of a new sequence. A VC-2 sequence must declare
    /// the lowest major version that supports its features, and fragments require version 3.
    fn new(header: &Arc<SequenceHeader>, first: &TransformParameters, form: OutputForm) -> Self {
        let sent = header.format.major_version;
        let needs_3 = header.needs_version_3 || first.is_asymmetric();
        let (version, fragments) = match form {
            OutputForm::Fragments => (sent.max(FRAGMENT_VERSION), true),
            _ if sent < FRAGMENT_VERSION || needs_3 => (sent, false),
            OutputForm::Auto => (sent, true),
            OutputForm::Pictures => (PICTURE_VERSION, false),
        };
        let header = Arc::clone(header);
        Self {
            header,
            form,
            version,
            fragments,
            next_number: 0,
        }
    }
}

/// The headers and settings that are needed to start writing a picture.
#[derive(Debug, Clone, Copy)]
pub struct PictureStart<'a> {
    pub header: &'a Arc<SequenceHeader>,
    pub parameters: &'a TransformParameters,
    pub number: u32,
    pub form: OutputForm,
}

/// Serialises VC-2 data units with correct parse info offsets, and starts and ends sequences as
/// needed.
///
/// To roll back later writes, keep a clone of the writer and the length of its output, then restore
/// the clone and truncate the output.
#[derive(Debug, Clone, Default)]
pub struct StreamWriter {
    sequence: Option<OutputSequence>,
    previous_len: u32,
    /// The byte offset in the output of the picture data unit that is being written.
    picture_at: Option<usize>,
}

impl StreamWriter {
    /// Returns whether the output ends at a data unit boundary.
    pub fn is_between_units(&self) -> bool {
        self.picture_at.is_none()
    }

    pub fn is_in_sequence(&self) -> bool {
        self.sequence.is_some()
    }

    #[inline]
    fn open_unit(&self, code: u8, out: &mut Vec<u8>) -> usize {
        let mut info = [0; PARSE_INFO_LEN];
        info[..4].copy_from_slice(&PREFIX);
        info[4] = code;
        info[9..].copy_from_slice(&self.previous_len.to_be_bytes());
        out.extend_from_slice(&info);
        out.len() - PARSE_INFO_LEN
    }

    #[inline]
    fn close_unit(&mut self, at: usize, out: &mut [u8]) {
        self.previous_len = (out.len() - at) as u32;
        out[at + 5..at + 9].copy_from_slice(&self.previous_len.to_be_bytes());
    }

    /// Writes a non-picture data unit. Does nothing if no sequence is open.
    pub fn extra(&mut self, extra: &NonPictureUnit, out: &mut Vec<u8>) {
        let Some(sequence) = &self.sequence else {
            return;
        };
        let at = match extra {
            NonPictureUnit::Header => self.open_unit(parse_code::SEQUENCE_HEADER, out),
            NonPictureUnit::AuxiliaryData(_) => self.open_unit(parse_code::AUXILIARY_DATA, out),
            NonPictureUnit::Padding(_) => self.open_unit(parse_code::PADDING, out),
        };
        match extra {
            NonPictureUnit::Header => sequence.header.write(sequence.version, out),
            NonPictureUnit::AuxiliaryData(data) => out.extend_from_slice(data),
            NonPictureUnit::Padding(len) => out.resize(out.len() + len, 0),
        }
        self.close_unit(at, out);
    }

    pub fn end_sequence(&mut self, out: &mut Vec<u8>) {
        if self.sequence.take().is_some() {
            self.open_unit(parse_code::END_OF_SEQUENCE, out);
            self.previous_len = 0;
        }
    }

    /// Returns whether `picture` can be written as the next picture of the current sequence.
    pub fn continues_with(&self, picture: PictureStart) -> bool {
        self.sequence.as_ref().is_some_and(|sequence| {
            (sequence.next_number, sequence.form) == (picture.number, picture.form)
                && sequence.header == *picture.header
                && (sequence.version >= FRAGMENT_VERSION || !picture.parameters.is_asymmetric())
        })
    }

    /// Writes the data units in `extras`, followed by the start of a picture. Starts a new sequence
    /// first if the picture cannot continue the current sequence.
    pub fn begin_picture(
        &mut self,
        picture: PictureStart,
        mut extras: &[NonPictureUnit],
        out: &mut Vec<u8>,
    ) {
        if !self.continues_with(picture) {
            self.end_sequence(out);
            self.sequence = Some(OutputSequence::new(
                picture.header,
                picture.parameters,
                picture.form,
            ));
            self.extra(&NonPictureUnit::Header, out);
            if let [NonPictureUnit::Header, rest @ ..] = extras {
                extras = rest;
            }
        }
        for extra in extras {
            self.extra(extra, out);
        }
        let Some(sequence) = &mut self.sequence else {
            return;
        };
        sequence.next_number = picture.number.wrapping_add(1);

        let version = sequence.version;
        if sequence.fragments {
            let mut parameters = Vec::new();
            picture.parameters.write(version, &mut parameters);
            self.fragment(picture.number, 0, &[], &parameters, out);
        } else {
            self.picture_at = Some(self.open_unit(parse_code::PICTURE, out));
            out.extend(picture.number.to_be_bytes());
            picture.parameters.write(version, out);
        }
    }

    fn fragment(
        &mut self,
        number: u32,
        count: u16,
        offsets: &[u8],
        data: &[u8],
        out: &mut Vec<u8>,
    ) {
        let at = self.open_unit(parse_code::FRAGMENT, out);
        out.extend(number.to_be_bytes());
        // A fragment data length of 0 means that the length is unspecified.
        out.extend(u16::try_from(data.len()).unwrap_or(0).to_be_bytes());
        out.extend(count.to_be_bytes());
        out.extend_from_slice(offsets);
        out.extend_from_slice(data);
        self.close_unit(at, out);
    }

    /// Writes `count` complete slices, starting at slice index `first`. On return, the slice data
    /// is at the very end of `out`.
    #[inline]
    pub fn slices(
        &mut self,
        layout: SliceLayout,
        first: u32,
        count: u16,
        data: &[u8],
        out: &mut Vec<u8>,
    ) {
        match (&self.sequence, self.picture_at) {
            (Some(sequence), None) => {
                let number = sequence.next_number.wrapping_sub(1);
                self.fragment(number, count, &layout.offsets(first), data, out);
            }
            _ => out.extend_from_slice(data),
        }
    }

    pub fn end_picture(&mut self, out: &mut [u8]) {
        if let Some(at) = self.picture_at.take() {
            self.close_unit(at, out);
        }
    }
}
