// SPDX-License-Identifier: MPL-2.0

//! Fuzzes the file parsers, and passes their output to the packetizers and the V3C muxer.

use rtppro_bitstream::framer::{Framer, Input, Step};
use rtppro_bitstream::nal::{Loss, Units};
use rtppro_bitstream::time::Nanos;
use rtppro_bitstream::v3c::mux::{Chunk, InputProgress, Muxer};
use rtppro_bitstream::v3c::{self, ComponentFormat, Timeline};
use rtppro_bitstream::{apv::ApvFramer, vc2::Vc2Framer};
use rtppro_engine::{
    ConfigInterval, PacketSink, Packetizer, Payload, SendError, Timing, apv, nal, vc2,
};

/// A packet sink that discards packets after checking that each payload fits the maximum size and
/// is completely written.
struct Bin(usize);

impl<T> PacketSink<T> for Bin {
    fn announce(&mut self, _: T) -> Result<(), SendError> {
        Ok(())
    }

    fn max_payload(&self) -> usize {
        self.0
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        Box::new(|time| time >> 14)
    }

    fn overhead(&self) -> usize {
        12
    }

    fn sequence_number(&self) -> u32 {
        0
    }

    fn send_with(
        &mut self,
        len: usize,
        _: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        assert!(len <= self.0);
        let mut memory = vec![0; len];
        let mut payload = Payload(&mut memory);
        fill(&mut payload);
        assert!(payload.0.is_empty());
        Ok(())
    }

    fn warn(&mut self, _: &str) {}
}

/// Parses and packetizes a file. The settings are derived from the input length, so that an
/// unmodified media file is a valid input.
fn send_file<F: Framer, P: Packetizer>(mut data: &[u8], settings: &P::Settings) {
    let mut framer = F::default();
    let mut packetizer = P::default();
    let mut sink = Bin(data.len() % 1500);
    let mut have = 1;
    let in_subframes = data.len() % 5 < 2;
    let mut send = |data: &[u8]| {
        if in_subframes {
            packetizer.packetize_subframe(data, 0, settings, &mut sink)
        } else {
            packetizer.packetize(data, 0, settings, &mut sink)
        }
    };
    send(data).ok();
    while !data.is_empty() {
        let input = Input {
            data: &data[..have.min(data.len())],
            at_end: have > data.len(),
            timed: data.len().is_multiple_of(2),
            wants_rate: true,
        };
        let used = match if in_subframes {
            framer.step_subframe(input).0
        } else {
            framer.step(input)
        } {
            Step::Need(len) => {
                assert!(len > have && !input.at_end);
                // Simulate input that arrives in chunks, each of which adds at least one byte.
                have = len + data.len() % 256;
                continue;
            }
            Step::Fail(_) => return,
            Step::Skip { len, .. } => len,
            Step::Frame(frame) => {
                send(frame.repaired.as_deref().unwrap_or(&data[..frame.len])).ok();
                frame.len
            }
        };
        assert!((1..=input.data.len()).contains(&used));
        data = &data[used..];
        have = (have - used).max(1);
    }
}

pub fn stream_apv(data: &[u8]) {
    let mode = [apv::Mode::Simple, apv::Mode::LowDelay][data.len() % 2];
    send_file::<ApvFramer, apv::ApvPacketizer>(
        data,
        &apv::Settings {
            mode,
            marker: apv::Marker::Last,
            header_interval: data.len() % 3,
        },
    );
}

pub fn stream_vc2(data: &[u8]) {
    let settings = vc2::SendSettings {
        aux_data: true,
        oversized_slices: vc2::OversizedSlices::Refuse,
        header_interval: ConfigInterval::After(0),
    };
    send_file::<Vc2Framer, vc2::Vc2Packetizer>(data, &settings);
}

pub fn stream_v3c(data: &[u8]) {
    v3c::is_sample_stream(data);
    let Some(width) = data.first().and_then(|&first| v3c::size_width(first).ok()) else {
        return;
    };
    let mut units = Units::new(&data[1..], width);
    let mut timeline = Timeline::new(None);
    for unit in units.by_ref() {
        timeline.push(unit, false).ok();
    }
    timeline
        .push(units.rest().get(width..).unwrap_or_default(), true)
        .ok();
    timeline.end_group();

    let mut packetizer = nal::NalPacketizer::default();
    let mut muxer = Muxer::default();
    for (index, item) in timeline.items.into_iter().enumerate() {
        let lost = |every: usize| (data.len() + index).is_multiple_of(every);
        let loss = Loss {
            before: lost(7),
            inside: lost(11),
            after: lost(13),
        };
        let chunk = Chunk {
            time: item.pts,
            data: &item.data,
            dons: &[],
            loss,
            marker: lost(2),
        };
        match (item.codec, item.content.syntax()) {
            (Some(codec), _) => drop(muxer.add(
                item.header,
                ComponentFormat::Video(codec),
                index % 2,
                &chunk,
            )),
            (_, Some(syntax)) => {
                let wire = nal::PayloadLayout {
                    syntax,
                    ..crate::packets::wire(data.len() as u8)
                };
                let aggregation = if wire.has_multi_time() {
                    nal::Aggregation::AcrossFrames(1 << 27)
                } else {
                    nal::Aggregation::WithinFrame
                };
                let settings = nal::SendSettings {
                    wire,
                    aggregation,
                    subset: nal::NalUnitFilter {
                        ids: Vec::new(),
                        temporal_ids: 0..=5,
                    },
                    config_interval: ConfigInterval::After(0),
                };
                packetizer
                    .packetize(&item.data, item.pts, &settings, &mut Bin(data.len() % 1500))
                    .ok();
                muxer
                    .add(item.header, ComponentFormat::Nal(syntax), index % 2, &chunk)
                    .ok();
            }
            (None, None) => muxer.add_parameter_set(item.pts, &item.data, loss.before),
        }
        muxer.write(InputProgress {
            frames: item.dts,
            parameter_sets: item.dts,
        });
    }
    muxer.finish();
}

/// Fuzzes `SliceBlanker` with an H.265 byte stream, first as one access unit and then in eight
/// chunks.
pub fn slices(data: &[u8]) {
    use rtppro_bitstream::video::slices::{RequestedAreas, SliceBlanker};
    let rectangles = vec![v3c::Rectangle {
        x: data.len() as u32 % 100,
        y: 0,
        width: 9,
        height: 9,
    }];
    let mut cutter = SliceBlanker::default();
    let wanted = RequestedAreas {
        size: (100, 100),
        rectangles,
    };
    for part in [data].into_iter().chain(data.chunks(data.len() / 8 + 1)) {
        if let Ok(Some(cut)) = cutter.cut(part, Some(&wanted)) {
            cutter.cut(&cut, Some(&wanted)).ok();
        }
    }
}
