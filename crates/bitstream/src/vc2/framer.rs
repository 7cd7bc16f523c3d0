// SPDX-License-Identifier: MPL-2.0

//! Finds the pictures of a raw VC-2 stream.

use super::reader::DAMAGED;
use super::{Content, Format, PARSE_INFO_LEN, PREFIX, ReadError, Reader, parse_code};
use crate::framer::{Frame, Framer, Input, Place, ScanBudget, Step, grow};
use crate::{Error, MAX_UNIT_SIZE};

/// Gives each picture with the units before it and, if its sequence ends there, those after.
#[derive(Debug, Default)]
pub struct Vc2Framer {
    reader: Reader,
    /// The last sequence header, with its parse info.
    header: Vec<u8>,
    /// Bytes were skipped, and the header may have gone with them.
    searching: bool,
    scan_budget: ScanBudget,
    /// Parts of a frame have been given, and not its last.
    is_open: bool,
}

/// A place where the frame may end.
#[derive(Clone, Copy)]
struct Cut {
    len: usize,
    reader: Reader,
    /// Of the picture before the cut, if there is one.
    picture: Option<Format>,
}

impl Vc2Framer {
    fn frame(&mut self, data: &[u8], cut: Cut) -> Step<Format> {
        let Some(format) = cut.picture.or(cut.reader.format()) else {
            return self.skip(cut.len, Error::Missing("VC-2 sequence header"));
        };
        let lacks_header = self.searching && code_at(data, 0) != Some(parse_code::SEQUENCE_HEADER);
        self.searching = false;
        self.scan_budget.advance(cut.len);
        self.reader = cut.reader;
        Step::Frame(Frame {
            len: cut.len,
            repaired: lacks_header.then(|| [&self.header, &data[..cut.len]].concat()),
            warning: None,
            format,
            rate: Some(format.frame_rate),
            fields: cut
                .picture
                .map_or(0, |p| if p.pictures_are_fields { 1 } else { 2 }),
        })
    }

    fn keep_header(&mut self, header: &[u8]) {
        self.header = [&PREFIX[..], &[parse_code::SEQUENCE_HEADER]].concat();
        self.header
            .extend(((PARSE_INFO_LEN + header.len()) as u32).to_be_bytes());
        self.header.resize(PARSE_INFO_LEN, 0);
        self.header.extend_from_slice(header);
    }

    fn skip(&mut self, len: usize, cause: Error) -> Step<Format> {
        self.is_open = false;
        self.searching = true;
        self.scan_budget.advance(len);
        Step::Skip { len, cause }
    }

    /// Skips past `from`, to the next place where a unit may begin.
    fn search(&mut self, input: Input, mut from: usize, mut cause: Error) -> Step<Format> {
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

fn code_at(data: &[u8], at: usize) -> Option<u8> {
    data.get(at + PREFIX.len()).copied()
}

impl Framer for Vc2Framer {
    type Format = Format;

    fn step(&mut self, input: Input) -> Step<Format> {
        let data = input.data;
        let mut here = Cut {
            len: 0,
            reader: self.reader,
            picture: None,
        };
        let mut picture_end = None;
        let mut in_picture = false;

        let cause = loop {
            let next_code = code_at(data, here.len);
            if let Some(cut) = picture_end
                && matches!(next_code, Some(parse_code::PICTURE | parse_code::FRAGMENT))
            {
                return self.frame(data, cut);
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
                    // After a whole picture, reading ahead would only delay it.
                    let soon = picture_end.is_some_and(|cut: Cut| need - cut.len < 4096);
                    return Step::Need(if soon { need } else { grow(data.len(), need) });
                }
                Err(error) => break error.at_end(),
            };
            let start = here.len;
            here.len += unit.len;
            match unit.content {
                Content::SequenceHeader(bytes) => self.keep_header(&data[start..][bytes]),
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
            (Some(cut), _) => self.frame(data, cut),
            // After a valid header it is more likely damage than another kind of stream.
            (None, cause @ Error::Unsupported(_)) if !self.searching && self.header.is_empty() => {
                Step::Fail(cause)
            }
            (None, cause) => {
                self.reader = here.reader.between_pictures();
                self.search(input, here.len, cause)
            }
        }
    }

    /// A part ends with a picture or a fragment, or with the end of the sequence if that is there.
    fn step_part(&mut self, input: Input) -> (Step<Format>, Place) {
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
                        Place::WHOLE,
                    );
                }
                // What is left, or wrong, is the same for whole frames.
                Err(_) => {
                    self.reader = self.reader.between_pictures();
                    self.is_open = false;
                    return (self.step(input), Place::WHOLE);
                }
            };
            len += unit.len;
            match unit.content {
                Content::SequenceHeader(bytes) => self.keep_header(&data[len - unit.len..][bytes]),
                Content::Coded(coded) => break coded,
                _ => {}
            }
        };
        let is_second = coded.format.is_second_field(coded.picture_number);
        let opens = !self.is_open
            || (coded.parameters.is_some() && (!is_second || self.reader.is_in_picture()));
        let ends = coded.ends_picture() && (is_second || !coded.format.pictures_are_fields);
        if ends && code_at(data, len) == Some(parse_code::END_OF_SEQUENCE) {
            len += reader
                .read(&data[len..], input.at_end)
                .map_or(0, |unit| unit.len);
        }
        self.is_open = !ends;
        let mut step = self.frame(
            data,
            Cut {
                len,
                reader,
                picture: Some(coded.format),
            },
        );
        if let Step::Frame(frame) = &mut step {
            frame.fields = if ends { 2 } else { 0 };
        }
        (step, Place { opens, ends })
    }

    fn jump(&mut self) {
        self.is_open = false;
        self.searching = self.reader.format().is_some();
    }
}
