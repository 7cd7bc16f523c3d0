// SPDX-License-Identifier: MPL-2.0

//! A model of a sender, which loops a clip and may seek, restart or stop a component.

use rtppro_bitstream::nal::{self as bitstream_nal, Syntax};
use rtppro_bitstream::time::{Nanos, SECOND};
use rtppro_bitstream::v3c::ComponentFormat;
use rtppro_engine::vps::VpsPacketizer;
use rtppro_engine::{ConfigInterval, PacketSink, Packetizer, Payload, SendError, Timing, nal};

use super::content::{AccessUnit, Group, is_coded};
use super::scenario::{Kind, Random, Scenario};

const MAX_PAYLOAD: usize = 200;
const REPORT_INTERVAL: Nanos = SECOND / 2;
/// The flags in the first byte of a video packet.
pub const FIRST_FRAGMENT: u8 = 0x80;
pub const LAST_FRAGMENT: u8 = 0x40;

#[derive(Debug, Clone)]
pub struct Packet {
    pub sent: Nanos,
    pub stream: usize,
    pub ssrc: u32,
    pub number: u16,
    pub timestamp: u32,
    pub marker: bool,
    /// A sender report has no payload.
    pub payload: Option<Vec<u8>>,
}

#[derive(Debug)]
pub struct SentGroup {
    pub content: &'static Group,
    pub start: Nanos,
    pub end: Nanos,
    /// The access units that were sent, with the group's serial number in each video slice.
    pub access_units: Vec<AccessUnit>,
}

#[derive(Debug, Default)]
pub struct Sent {
    pub packets: Vec<Packet>,
    /// By serial number.
    pub groups: Vec<SentGroup>,
}

pub fn wire(syntax: Syntax) -> nal::PayloadLayout {
    nal::PayloadLayout {
        syntax,
        spec: nal::Spec::Rfc10034,
        max_don_diff: 0,
        id_place: nal::IdFieldPosition::Nowhere,
    }
}

/// The last bytes of a slice. None of them is zero, so they cannot form a start code.
fn tag(serial: usize) -> [u8; 2] {
    [0x80 | (serial >> 7) as u8, 0x80 | serial as u8]
}

pub fn serial_of(slice: &[u8]) -> usize {
    let [high, low] = *slice.last_chunk().unwrap();
    usize::from(high & 0x7f) << 7 | usize::from(low & 0x7f)
}

#[derive(Default)]
struct Payloads(Vec<(Vec<u8>, Timing)>);

impl<T> PacketSink<T> for Payloads {
    fn announce(&mut self, _: T) -> Result<(), SendError> {
        Ok(())
    }

    fn max_payload(&self) -> usize {
        MAX_PAYLOAD
    }

    fn clock(&self) -> Box<dyn Fn(Nanos) -> u64> {
        Box::new(|time| ticks(time as i64) as u64)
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
        timing: Timing,
        fill: impl FnOnce(&mut Payload),
    ) -> Result<(), SendError> {
        let mut payload = vec![0; len];
        fill(&mut Payload(&mut payload));
        self.0.push((payload, timing));
        Ok(())
    }

    fn warn(&mut self, text: &str) {
        panic!("{text}");
    }
}

fn ticks(time: i64) -> i64 {
    (time * 9 + 50_000).div_euclid(100_000)
}

struct Stream {
    ssrc: u32,
    next_number: u16,
    offset: u32,
    next_report: Nanos,
    packetizer: nal::NalPacketizer,
    has_ended: bool,
}

struct Sender<'a> {
    scenario: &'a Scenario,
    streams: Vec<Stream>,
    vps: VpsPacketizer,
    sent: Sent,
}

impl Sender<'_> {
    /// Chooses new sequence numbers, and with `moves_timestamps` new timestamp offsets.
    fn start(&mut self, random: &mut Random, keeps_ssrc: bool, moves_timestamps: bool) {
        // Only sender reports could show that two streams have moved by different small amounts.
        let mut far = || random.within(1 << 24..(1 << 32) - (1 << 24)) as u32;
        let common = far();
        let moves: Vec<_> = self.streams.iter().map(|_| far()).collect();
        self.vps = VpsPacketizer::default();
        for (stream, own) in self.streams.iter_mut().zip(moves) {
            stream.ssrc += u32::from(!keeps_ssrc);
            stream.next_number = random.next() as u16;
            stream.next_report = 0;
            stream.packetizer = nal::NalPacketizer::default();
            if moves_timestamps {
                let is_common = self.scenario.has_common_timeline;
                stream.offset = stream
                    .offset
                    .wrapping_add(if is_common { common } else { own });
            }
        }
    }

    fn jump(&mut self, jump: i64) {
        for stream in &mut self.streams {
            stream.offset = stream.offset.wrapping_add(ticks(jump) as u32);
        }
    }

    fn emit(&mut self, index: usize, now: Nanos, payloads: Payloads) {
        let skew = self.scenario.skews[index];
        let stream = &mut self.streams[index];
        if stream.has_ended || payloads.0.is_empty() {
            return;
        }
        let offset = stream.offset;
        let timestamp = |time: Nanos| offset.wrapping_add(ticks(time as i64 + skew) as u32);
        let mut packet = Packet {
            sent: now,
            stream: index,
            ssrc: stream.ssrc,
            number: 0,
            timestamp: timestamp(now),
            marker: false,
            payload: None,
        };
        let report = packet.clone();
        for (payload, timing) in payloads.0 {
            packet.number = stream.next_number;
            packet.timestamp = timestamp(timing.time);
            packet.marker = timing.marker;
            packet.payload = Some(payload);
            stream.next_number = stream.next_number.wrapping_add(1);
            self.sent.packets.push(packet.clone());
        }
        if now >= stream.next_report {
            stream.next_report = now + REPORT_INTERVAL;
            self.sent.packets.push(report);
        }
    }

    fn send_access_unit(&mut self, unit: &AccessUnit, now: Nanos, time: Nanos) {
        let clip = self.scenario.clip();
        let mut payloads = Payloads::default();
        if let ComponentFormat::Nal(syntax) = clip.streams[unit.stream].1 {
            let settings = nal::SendSettings {
                wire: wire(syntax),
                aggregation: nal::Aggregation::WithinFrame,
                subset: nal::NalUnitFilter {
                    ids: Vec::new(),
                    temporal_ids: 0..=nal::NalUnitFilter::MAX_TEMPORAL_ID,
                },
                config_interval: ConfigInterval::Never,
            };
            let mut data = Vec::new();
            for unit in &unit.units {
                bitstream_nal::append(unit, &mut data);
            }
            let packetizer = &mut self.streams[unit.stream].packetizer;
            packetizer
                .packetize(&data, time, &settings, &mut payloads)
                .unwrap();
        } else {
            for (index, data) in unit.units.iter().enumerate() {
                // The first slice of a random access picture is large enough to need two packets.
                let is_split = unit.pts == 0.0 && is_coded(clip.streams[unit.stream].1, data);
                let pieces = data.chunks(if is_split {
                    data.len().div_ceil(2)
                } else {
                    data.len()
                });
                let last = pieces.len() - 1;
                for (place, piece) in pieces.enumerate() {
                    let flags = (u8::from(place == 0) * FIRST_FRAGMENT)
                        | (u8::from(place == last) * LAST_FRAGMENT);
                    let marker = place == last && index + 1 == unit.units.len();
                    payloads
                        .0
                        .push(([&[flags], piece].concat(), Timing { time, marker }));
                }
            }
        }
        self.emit(unit.stream, now, payloads);
    }

    /// Sends the access units of `content` that are due before `stop`.
    fn send_group(&mut self, content: &'static Group, start: Nanos, stop: Nanos) {
        let clip = self.scenario.clip();
        let at = |frames: f64| start + (frames * self.scenario.frame as f64) as Nanos;
        let mut group = SentGroup {
            content,
            start,
            end: start,
            access_units: Vec::new(),
        };
        let mut payloads = Payloads::default();
        if content.has_own_vps {
            self.vps
                .packetize(&content.vps, start, &(), &mut payloads)
                .unwrap();
        }
        self.emit(clip.vps_stream(), start, payloads);
        for unit in content
            .access_units
            .iter()
            .filter(|unit| at(unit.dts) < stop)
        {
            let mut unit = unit.clone();
            let coding = clip.streams[unit.stream].1;
            for data in &mut unit.units {
                if matches!(coding, ComponentFormat::Video(_)) && is_coded(coding, data) {
                    data.extend(tag(self.sent.groups.len()));
                }
            }
            let mut repeats = Payloads::default();
            self.vps.idle(at(unit.dts), &mut repeats).unwrap();
            self.emit(clip.vps_stream(), at(unit.dts), repeats);
            self.send_access_unit(&unit, at(unit.dts), at(unit.pts));
            group.end = group.end.max(at(unit.pts.floor() + 1.0));
            group.access_units.push(unit);
        }
        self.sent.groups.push(group);
    }
}

pub fn send(scenario: &Scenario, random: &mut Random) -> Sent {
    let groups = &scenario.clip().groups;
    let stream = |_| Stream {
        ssrc: 0,
        next_number: 0,
        offset: 0,
        next_report: 0,
        packetizer: nal::NalPacketizer::default(),
        has_ended: false,
    };
    let mut sender = Sender {
        scenario,
        streams: scenario.delays.iter().map(stream).collect(),
        vps: VpsPacketizer::default(),
        sent: Sent::default(),
    };
    sender.start(random, false, true);
    let mut faults = scenario
        .faults
        .iter()
        .filter(|fault| {
            use Kind::{ComponentEnds, Restart, Seek};
            matches!(
                fault.kind,
                Restart { .. } | Seek { .. } | ComponentEnds { .. }
            )
        })
        .peekable();
    let mut time = SECOND / 10;
    let mut index = 0;
    while time < scenario.duration {
        let content = &groups[index % groups.len()];
        let end = time + content.frames as Nanos * scenario.frame;
        let fault = faults.next_if(|fault| fault.span.start < end);
        let stop = fault
            .filter(|fault| !matches!(fault.kind, Kind::ComponentEnds { .. }))
            .map_or(end, |fault| fault.span.start.max(time + 1));
        sender.send_group(content, time, stop);
        time = end;
        index += 1;
        match fault.map(|fault| (fault.kind, fault.span.end)) {
            Some((Kind::Restart { keeps_ssrc, jump }, resumes)) => {
                sender.start(random, keeps_ssrc, jump.is_none());
                sender.jump(jump.unwrap_or(0));
                time = resumes;
                index = 0;
            }
            Some((Kind::Seek { overlaps, jump }, _)) => {
                sender.jump(jump);
                let last = sender.sent.groups.last().unwrap();
                // Two groups cannot begin within a few milliseconds.
                time = if overlaps {
                    stop.max(last.start + scenario.frame / 2)
                } else {
                    last.end
                };
                index = 0;
            }
            Some((Kind::ComponentEnds { stream }, _)) => sender.streams[stream].has_ended = true,
            _ => {}
        }
    }
    sender.sent
}
