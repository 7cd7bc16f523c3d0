// SPDX-License-Identifier: MPL-2.0

//! Splits a raw VC-2 byte stream into pictures.

use super::reader::DAMAGED;
use super::{Content, Format, PARSE_INFO_LEN, PREFIX, ReadError, Reader, parse_code};
use crate::framer::{Frame, Framer, Input, ScanBudget, Step, SubframePosition, grow};
use crate::{Error, MAX_UNIT_SIZE};

/// A [`Framer`] that outputs each VC-2 picture together with the data units that precede it. If the
/// sequence ends after the picture, the data units up to the end of sequence are included too.
#[derive(Debug, Default)]
pub struct Vc2Framer {
    reader: Reader,
    /// The most recent sequence header, including its parse info header.
    header: Vec<u8>,
    /// Whether input was skipped. The skipped bytes may have contained the sequence header, so the
    /// stored header is inserted before the next frame unless that frame starts with one.
    resyncing: bool,
    scan_budget: ScanBudget,
    /// Whether some subframes of the current frame have been output, but not the last one.
    in_frame: bool,
}

/// A candidate end position for the output frame, with the reader state at that position.
#[derive(Clone, Copy)]
struct FrameBoundary {
    len: usize,
    reader: Reader,
    /// The format of the complete picture before this boundary, if there is one.
    picture: Option<Format>,
}

impl Vc2Framer {
    fn frame(&mut self, data: &[u8], boundary: FrameBoundary) -> Step<Format> {
        let Some(format) = boundary.picture.or(boundary.reader.format()) else {
            return self.skip(boundary.len, Error::Missing("VC-2 sequence header"));
        };
        let lacks_header =
            self.resyncing && parse_code_at(data, 0) != Some(parse_code::SEQUENCE_HEADER);
        self.resyncing = false;
        self.scan_budget.advance(boundary.len);
        self.reader = boundary.reader;
        Step::Frame(Frame {
            len: boundary.len,
            repaired: lacks_header.then(|| [&self.header, &data[..boundary.len]].concat()),
            warning: None,
            format,
            rate: Some(format.frame_rate),
            fields: boundary
                .picture
                .map_or(0, |p| if p.pictures_are_fields { 1 } else { 2 }),
        })
    }

    fn store_sequence_header(&mut self, header: &[u8]) {
        self.header = [&PREFIX[..], &[parse_code::SEQUENCE_HEADER]].concat();
        self.header
            .extend(((PARSE_INFO_LEN + header.len()) as u32).to_be_bytes());
        self.header.resize(PARSE_INFO_LEN, 0);
        self.header.extend_from_slice(header);
    }

    fn skip(&mut self, len: usize, cause: Error) -> Step<Format> {
        self.in_frame = false;
        self.resyncing = true;
        self.scan_budget.advance(len);
        Step::Skip { len, cause }
    }

    /// Skips to the first position after offset `from` where a data unit may start.
    fn resync(&mut self, input: Input, mut from: usize, mut cause: Error) -> Step<Format> {
        if matches!(cause, Error::Truncated(_)) || cause == DAMAGED {
            from = from.max(self.scan_budget.charge(input.data.len(), &mut cause) - 1);
        }
        let begins_unit = |at: &usize| {
            let rest = &input.data[*at..];
            rest.starts_with(&PREFIX) || (!input.at_end && PREFIX.starts_with(rest))
        };
        let len = (from + 1..input.data.len()).find(begins_unit);
        self.skip(len.unwrap_or(input.data.len()), cause)
    }
}

fn parse_code_at(data: &[u8], at: usize) -> Option<u8> {
    data.get(at + PREFIX.len()).copied()
}

impl Framer for Vc2Framer {
    type Format = Format;

    fn step(&mut self, input: Input) -> Step<Format> {
        let data = input.data;
        let mut here = FrameBoundary {
            len: 0,
            reader: self.reader,
            picture: None,
        };
        let mut picture_end = None;
        let mut in_picture = false;

        let cause = loop {
            let next_code = parse_code_at(data, here.len);
            if let Some(boundary) = picture_end
                && matches!(next_code, Some(parse_code::PICTURE | parse_code::FRAGMENT))
            {
                return self.frame(data, boundary);
            }
            let exhausted = here.len > 0 && here.len == data.len() && !in_picture;
            if exhausted && (input.at_end || (input.timed && picture_end.is_some())) {
                return self.frame(data, here);
            }

            let unit = match here.reader.read(&data[here.len..], input.at_end) {
                Ok(unit) => unit,
                Err(ReadError::Short(len)) if !input.at_end => {
                    let need = here.len + len;
                    if need > MAX_UNIT_SIZE {
                        break Error::TooLarge {
                            what: "the size of a VC-2 picture",
                            limit: MAX_UNIT_SIZE,
                        };
                    }
                    // Once a picture is complete, request only the bytes needed, because reading
                    // further ahead would delay its output.
                    let soon = picture_end
                        .is_some_and(|boundary: FrameBoundary| need - boundary.len < 4096);
                    return Step::Need(if soon { need } else { grow(data.len(), need) });
                }
                Err(error) => break error.at_end(),
            };
            let start = here.len;
            here.len += unit.len;
            match unit.content {
                Content::SequenceHeader(bytes) => self.store_sequence_header(&data[start..][bytes]),
                Content::EndOfSequence if picture_end.is_some() => return self.frame(data, here),
                Content::Coded(coded) if in_picture && coded.parameters.is_some() => {
                    return self.skip(start, Error::Truncated("fragmented VC-2 picture"));
                }
                Content::Coded(coded) => {
                    in_picture = !coded.ends_picture();
                    if !in_picture {
                        here.picture = Some(coded.format);
                        picture_end = Some(here);
                    }
                }
                Content::EndOfSequence | Content::AuxiliaryData | Content::Padding => {}
            }
        };

        match (picture_end, cause) {
            (Some(boundary), _) => self.frame(data, boundary),
            // An unsupported profile is fatal only at the start of the stream. After a valid
            // sequence header, corruption is the more likely cause.
            (None, cause @ Error::Unsupported(_)) if !self.resyncing && self.header.is_empty() => {
                Step::Fail(cause)
            }
            (None, cause) => {
                self.reader = here.reader.between_pictures();
                self.resync(input, here.len, cause)
            }
        }
    }

    /// A subframe ends after a picture or fragment. The last subframe of a frame also includes a
    /// directly following end of sequence, if that data unit has already arrived.
    fn step_subframe(&mut self, input: Input) -> (Step<Format>, SubframePosition) {
        let data = input.data;
        let mut reader = self.reader;
        let mut len = 0;
        let coded = loop {
            let unit = match reader.read(&data[len..], input.at_end) {
                Ok(unit) => unit,
                Err(ReadError::Short(more)) if !input.at_end && len + more <= MAX_UNIT_SIZE => {
                    return (
                        Step::Need(if more < 4096 {
                            len + more
                        } else {
                            grow(data.len(), len + more)
                        }),
                        SubframePosition::WHOLE,
                    );
                }
                // Trailing data and errors are handled in the same way as in whole-frame mode.
                Err(_) => {
                    self.reader = self.reader.between_pictures();
                    self.in_frame = false;
                    return (self.step(input), SubframePosition::WHOLE);
                }
            };
            len += unit.len;
            match unit.content {
                Content::SequenceHeader(bytes) => {
                    self.store_sequence_header(&data[len - unit.len..][bytes])
                }
                Content::Coded(coded) => break coded,
                _ => {}
            }
        };
        let is_second = coded.format.is_second_field(coded.picture_number);
        let opens = !self.in_frame
            || (coded.parameters.is_some() && (!is_second || self.reader.is_in_picture()));
        let ends = coded.ends_picture() && (is_second || !coded.format.pictures_are_fields);
        if ends && parse_code_at(data, len) == Some(parse_code::END_OF_SEQUENCE) {
            len += reader
                .read(&data[len..], input.at_end)
                .map_or(0, |unit| unit.len);
        }
        self.in_frame = !ends;
        let mut step = self.frame(
            data,
            FrameBoundary {
                len,
                reader,
                picture: Some(coded.format),
            },
        );
        if let Step::Frame(frame) = &mut step {
            frame.fields = if ends { 2 } else { 0 };
        }
        (step, SubframePosition { opens, ends })
    }

    fn jump(&mut self) {
        self.in_frame = false;
        self.resyncing = self.reader.format().is_some();
    }
}
