// SPDX-License-Identifier: MPL-2.0

//! Packetizes VC-2 data units into RTP payloads.

use rtppro_bitstream::Error;
use rtppro_bitstream::time::{MAX_TIME, Nanos};
use rtppro_bitstream::vc2::{
    Coded, Content, Format, PARSE_INFO_LEN, ReadError, Reader, parse_code,
};

use super::header::{self, COMMON_LEN, DATA_LEN, PARAMETERS_LEN, PictureFields, SLICES_LEN, flag};
use crate::{ConfigInterval, MAX_PACKET_SIZE, PacketSink, Packetizer, SendError, Timing};

/// The minimum size of a slice in bytes: a quantisation index and three component lengths.
const MIN_SLICE_LEN: usize = 4;

/// How the packetizer handles a slice that does not fit the MTU. The payload format cannot split a
/// slice across packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OversizedSlices {
    Send,
    Refuse,
}

#[derive(Debug, Clone, Copy)]
pub struct SendSettings {
    /// Whether auxiliary data and padding are sent.
    pub aux_data: bool,
    pub oversized_slices: OversizedSlices,
    pub header_interval: ConfigInterval,
}

/// The sequence header values that are signalled to receivers in the caps and the SDP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Description {
    pub major_version: u32,
    pub level: u32,
}

/// Assigns a separate time to each picture, even if several pictures arrive with the same input
/// timestamp.
#[derive(Debug, Default)]
struct PictureClock {
    /// The timestamp of the most recent input buffer.
    input_time: Nanos,
    /// The number of pictures started since the input timestamp last changed.
    pictures: u64,
    /// The time of the last picture.
    last: Option<Nanos>,
}

impl PictureClock {
    fn next(&self, format: Option<Format>) -> Nanos {
        let offset = format.map_or(0, |format| format.time_of_picture(self.pictures));
        (self.input_time + offset).min(MAX_TIME)
    }
}

#[derive(Debug, Default)]
pub struct Vc2Packetizer {
    reader: Reader,
    clock: PictureClock,
    header: Vec<u8>,
    /// The time at which the sequence header was last sent, or `None` if it must be sent before the
    /// next picture.
    header_sent: Option<Nanos>,
    warned_of_size: bool,
}

fn common(sink: &impl PacketSink<Description>, flags: u8, code: u8) -> [u8; COMMON_LEN] {
    header::pack_common(sink.sequence_number(), flags, code)
}

const fn unmarked(time: Nanos) -> Timing {
    Timing {
        time,
        marker: false,
    }
}

fn send_auxiliary_data(
    data: &[u8],
    time: Nanos,
    sink: &mut impl PacketSink<Description>,
) -> Result<(), SendError> {
    let mut rest = data;
    let mut flags = flag::BEGINS;
    while flags & flag::ENDS == 0 {
        let part;
        (part, rest) = rest.split_at(rest.len().min(sink.max_payload() - DATA_LEN));
        flags |= if rest.is_empty() { flag::ENDS } else { 0 };
        let start = common(sink, flags, parse_code::AUXILIARY_DATA);
        sink.send(
            &[&start, &(part.len() as u32).to_be_bytes(), part],
            unmarked(time),
        )?;
        flags &= !flag::BEGINS;
    }
    Ok(())
}

fn picture_fields(coded: &Coded) -> Result<PictureFields, SendError> {
    let short = |value: u32, name: &str| {
        u16::try_from(value).map_err(|_| {
            SendError::Unsupported(format!(
                "The VC-2 {name} is {value}, but the RTP payload header allows at most 65535"
            ))
        })
    };
    Ok(PictureFields {
        number: coded.picture_number,
        prefix_bytes: short(coded.layout.prefix_bytes, "slice prefix length")?,
        size_scaler: short(coded.layout.size_scaler, "slice size scaler")?,
    })
}

impl Vc2Packetizer {
    fn send_header(
        &mut self,
        time: Nanos,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        sink.require(COMMON_LEN + self.header.len(), "the VC-2 sequence header")?;
        self.header_sent = Some(time);
        let start = common(sink, 0, parse_code::SEQUENCE_HEADER);
        sink.send(&[&start, &self.header], unmarked(time))
    }

    fn send_coded(
        &mut self,
        coded: &Coded,
        unit: &[u8],
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let picture = picture_fields(coded)?;
        let second_field = coded.format.is_second_field(picture.number);
        let flags = if coded.format.pictures_are_fields {
            flag::INTERLACED
        } else {
            0
        } | if second_field { flag::SECOND_FIELD } else { 0 };

        if let Some(range) = coded.parameters.clone() {
            let time = self.clock.next(Some(coded.format));
            self.clock.last = Some(time);
            self.clock.pictures += 1;
            let due = settings.header_interval.has_passed(self.header_sent, time);
            if self.header_sent.is_none()
                || (due && !second_field && self.header_sent != Some(time))
            {
                self.send_header(time, sink)?;
            }
            sink.require(
                PARAMETERS_LEN + range.len(),
                "the VC-2 transform parameters",
            )?;
            let start = common(sink, flags, parse_code::FRAGMENT);
            let fields = picture.pack(range.len() as u16, 0);
            sink.send(&[&start, &fields, &unit[range]], unmarked(time))?;
        }

        let time = self.clock.last.unwrap_or(self.clock.input_time);
        let room = sink.max_payload() - SLICES_LEN;
        let mut index = coded.slices.start;
        let mut rest = &unit[coded.slices_at..];
        while index < coded.slices.end {
            let fitting = &rest[..rest.len().min(room)];
            let (count, len) = match coded.layout.whole_slices(fitting, coded.slices.end - index) {
                (0, _) => {
                    let len = coded
                        .layout
                        .slice_len(rest)
                        .ok_or(Error::Truncated("VC-2 picture"))?;
                    self.allow_oversized(len, settings, sink)?;
                    (1, len)
                }
                found => found,
            };
            let start = common(sink, flags, parse_code::FRAGMENT);
            let fields = picture.pack(len as u16, count as u16);
            let marker = index + count == coded.layout.count();
            let parts = [
                &start[..],
                &fields,
                &coded.layout.offsets(index),
                &rest[..len],
            ];
            sink.send(&parts, Timing { time, marker })?;
            index += count;
            rest = &rest[len..];
        }
        Ok(())
    }

    #[cold]
    fn allow_oversized(
        &mut self,
        len: usize,
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let packet_len = sink.overhead() + SLICES_LEN + len;
        let problem = |limit: &str| {
            format!(
                "A VC-2 slice of {len} bytes needs a packet of {packet_len} bytes, which exceeds {limit}: \
                 encode with smaller slices or at a lower bit rate"
            )
        };
        if packet_len > MAX_PACKET_SIZE {
            return Err(SendError::Unsupported(problem("what UDP can carry")));
        }
        if settings.oversized_slices == OversizedSlices::Refuse {
            return Err(SendError::Unsupported(problem("the MTU")));
        }
        if !std::mem::replace(&mut self.warned_of_size, true) {
            sink.warn(&problem("the MTU and is sent all the same"));
        }
        Ok(())
    }
}

impl Packetizer for Vc2Packetizer {
    type Settings = SendSettings;
    type Description = Description;

    fn packetize(
        &mut self,
        mut data: &[u8],
        time: Nanos,
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        if time != self.clock.input_time {
            self.clock.input_time = time;
            self.clock.pictures = 0;
        }
        while !data.is_empty() {
            let found = self.reader.read(data, true).map_err(ReadError::at_end)?;
            let unit;
            (unit, data) = data.split_at(found.len);
            let Some(format) = self.reader.format() else {
                continue;
            };
            let Format {
                major_version,
                level,
                ..
            } = format;
            sink.announce(Description {
                major_version,
                level,
            })?;
            sink.require(SLICES_LEN + MIN_SLICE_LEN, "the VC-2 headers")?;

            // A data unit takes the time of the next picture. If it lies between two fragments of a
            // picture, it takes the time of that picture.
            let in_picture = self.clock.last.filter(|_| self.reader.is_in_picture());
            let next_time = in_picture.unwrap_or(self.clock.next(Some(format)));
            match found.content {
                Content::SequenceHeader(range) => {
                    unit[range].clone_into(&mut self.header);
                    self.send_header(next_time, sink)?;
                }
                Content::EndOfSequence => {
                    self.header_sent = None;
                    let start = common(sink, 0, parse_code::END_OF_SEQUENCE);
                    sink.send(&[&start], unmarked(self.clock.last.unwrap_or(time)))?;
                }
                Content::AuxiliaryData | Content::Padding if !settings.aux_data => {}
                Content::AuxiliaryData => {
                    send_auxiliary_data(&unit[PARSE_INFO_LEN..], next_time, sink)?
                }
                Content::Padding => {
                    let start = common(sink, flag::BEGINS | flag::ENDS, parse_code::PADDING);
                    let len = (unit.len() - PARSE_INFO_LEN) as u32;
                    sink.send(&[&start, &len.to_be_bytes()], unmarked(next_time))?;
                }
                Content::Coded(coded) => self.send_coded(&coded, unit, settings, sink)?,
            }
        }
        Ok(())
    }

    fn flush(&mut self) {
        self.reader = self.reader.between_pictures();
        self.clock = PictureClock::default();
        self.header_sent = None;
    }

    fn resend_configuration(&mut self) {
        self.header_sent = None;
    }
}
