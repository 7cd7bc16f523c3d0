// SPDX-License-Identifier: MPL-2.0

//! Joins the receiver's parts as `rtpv3csrc` does, and drives them by simulated time.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::mpsc;

use rtppro_bitstream::log::Logger;
use rtppro_bitstream::nal::Loss;
use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};
use rtppro_bitstream::v3c::mux::{
    Chunk, InputStatus, MAX_LAG, Muxer, Output, Scheduler, Statistics,
};
use rtppro_bitstream::v3c::{ComponentFormat, Content};
use rtppro_engine::vps::VpsDepacketizer;
use rtppro_engine::{self as engine, Depacketizer, FrameIntegrity, PacketTiming, nal};
use rtppro_session::align::{Aligner, SourceId};
use rtppro_session::repair::{PacketId, RepairQueue};

use super::network::{Delivery, is_down};
use super::scenario::Scenario;
use super::sender::{FIRST_FRAGMENT, LAST_FRAGMENT, Packet, Sent, wire};

/// The time for which the sender keeps its packets for retransmission.
const HISTORY: Nanos = SECOND;

#[derive(Debug)]
pub struct Written {
    pub output: Output,
    /// The time at which the group was written, and the running time that it was stamped with.
    pub at: Nanos,
    pub pts: Nanos,
}

#[derive(Debug, Default)]
pub struct Received {
    pub groups: Vec<Written>,
    pub statistics: Statistics,
    /// The packets that reached the repair queues, left them, and were discarded by them.
    pub packets_in: u64,
    pub packets_out: u64,
    pub packets_discarded: u64,
    pub packets_retransmitted: u64,
    /// The most that the muxer and the repair queues have held.
    pub peak_bytes: usize,
    pub peak_backlog: usize,
    pub log: Vec<String>,
}

/// A buffer from a depayloader.
struct Buffer {
    time: Nanos,
    data: Vec<u8>,
    loss: Loss,
    marker: bool,
}

enum Format {
    Vps(VpsDepacketizer),
    Nal(Box<nal::NalDepacketizer>),
    /// The timestamp and bytes of the NAL unit whose last fragment is awaited.
    Video(Option<(u32, Vec<u8>)>),
}

struct Depayloader {
    format: Format,
    out: engine::Output<()>,
    ssrc: u32,
    next_number: Option<u16>,
    epoch: u32,
    is_discont: bool,
}

impl Depayloader {
    fn new(coding: Option<ComponentFormat>, ssrc: u32) -> Self {
        let format = match coding {
            None => Format::Vps(VpsDepacketizer::new(())),
            Some(ComponentFormat::Video(_)) => Format::Video(None),
            Some(ComponentFormat::Nal(syntax)) => {
                Format::Nal(Box::new(nal::NalDepacketizer::new(nal::ReceiveSettings {
                    wire: wire(syntax),
                    out_of_band: Vec::new(),
                    wait_for_keyframe: false,
                    may_be_multi_time: false,
                })))
            }
        };
        Self {
            format,
            out: engine::Output::new(1 << 20),
            ssrc,
            next_number: None,
            epoch: 0,
            is_discont: true,
        }
    }

    fn push(&mut self, packet: &Packet, time: Nanos) -> Vec<Buffer> {
        let expected = self.next_number.replace(packet.number.wrapping_add(1));
        let after_gap = expected.is_some_and(|expected| expected != packet.number);
        self.epoch += u32::from(after_gap);
        let payload = packet.payload.as_deref().unwrap();
        let input = engine::Packet {
            payload,
            marker: packet.marker,
            sequence_number: packet.number,
            stamp: PacketTiming {
                timestamp: packet.timestamp,
                time,
                epoch: self.epoch,
            },
            arrival: None,
            after_gap,
        };
        match &mut self.format {
            Format::Vps(depacketizer) => depacketizer.push(input, &mut self.out),
            Format::Nal(depacketizer) => depacketizer.push(input, &mut self.out),
            Format::Video(open) => {
                let is_first = payload[0] & FIRST_FRAGMENT != 0;
                let before = open.take();
                let continues = before.as_ref().map(|(timestamp, _)| *timestamp);
                let is_broken = after_gap || continues != (!is_first).then_some(packet.timestamp);
                self.is_discont |= is_broken;
                let mut data = match before {
                    _ if is_first => vec![0, 0, 0, 1],
                    Some((_, data)) if !is_broken => data,
                    _ => return Vec::new(),
                };
                data.extend(&payload[1..]);
                if payload[0] & LAST_FRAGMENT == 0 {
                    *open = Some((packet.timestamp, data));
                    return Vec::new();
                }
                let loss = Loss {
                    before: std::mem::take(&mut self.is_discont),
                    ..Loss::default()
                };
                let marker = packet.marker;
                return vec![Buffer {
                    time,
                    data,
                    loss,
                    marker,
                }];
            }
        }
        self.take_frames()
    }

    fn drain(&mut self) -> Vec<Buffer> {
        if let Format::Nal(depacketizer) = &mut self.format {
            depacketizer.drain(&mut self.out);
        }
        self.take_frames()
    }

    fn take_frames(&mut self) -> Vec<Buffer> {
        let buffer = |(frame, discont): (engine::Frame<()>, bool)| {
            let mut loss = match frame.condition {
                FrameIntegrity::Incomplete(loss) => loss,
                _ => Loss::default(),
            };
            loss.before |= discont;
            Buffer {
                time: frame.stamp.time,
                data: frame.data.to_vec(),
                loss,
                marker: true,
            }
        };
        self.out.frames.drain(..).map(buffer).collect()
    }
}

struct Source {
    queue: RepairQueue<Packet>,
    /// The packets in the jitter buffer, of which the first may wait for the aligner.
    ordered: VecDeque<Packet>,
    timeout: Option<Nanos>,
}

struct Receiver<'a> {
    scenario: &'a Scenario,
    /// The packets that can be retransmitted, by stream, SSRC and sequence number.
    history: HashMap<(usize, u32, u16), Vec<&'a Packet>>,
    retransmissions: BTreeMap<(Nanos, usize, u16), Packet>,
    sources: BTreeMap<SourceId, Source>,
    aligner: Aligner,
    depayloaders: Vec<Depayloader>,
    inputs: Vec<InputStatus>,
    muxer: Muxer,
    muxer_log: mpsc::Receiver<String>,
    scheduler: Scheduler,
    muxer_timeout: Option<Nanos>,
    received: Received,
}

impl Receiver<'_> {
    fn coding(&self, stream: usize) -> Option<ComponentFormat> {
        Some(self.scenario.clip().streams.get(stream)?.1)
    }

    fn arrive(&mut self, now: Nanos, packet: Packet, is_retransmission: bool) {
        let id = (packet.stream as u32, packet.ssrc);
        let Some(payload) = &packet.payload else {
            let ntp_time = ((u128::from(packet.sent) << 32) / u128::from(SECOND)) as u64;
            self.aligner.sender_report(id, ntp_time, packet.timestamp);
            return;
        };
        // The element has long forgotten the sender before the last one.
        self.aligner.forget((id.0, id.1.wrapping_sub(2)));
        let header = self.scenario.clip().streams.get(packet.stream);
        let is_sparse =
            header.is_none_or(|(header, _)| header.content() == Some(Content::CommonAtlas));
        if !is_retransmission {
            self.aligner
                .arrive(id, is_sparse, now, packet.timestamp, payload.len());
        }
        let source = self.sources.entry(id).or_insert_with(|| Source {
            queue: RepairQueue::new(self.scenario.latency),
            ordered: VecDeque::new(),
            timeout: None,
        });
        if !self.scenario.has_repair_queue {
            source.ordered.push_back(packet);
            return;
        }
        let packet_id = PacketId {
            is_retransmission,
            ..PacketId::new(packet.number, packet.timestamp, payload)
        };
        self.received.packets_in += 1;
        self.received.packets_retransmitted += u64::from(is_retransmission);
        source.queue.push(now, packet_id, packet);
        self.serve_queue(id, now);
    }

    /// Like the element, this looks for requests only when the queue's timer is due or is outdated.
    fn serve_queue(&mut self, id: SourceId, now: Nanos) {
        let source = self.sources.get_mut(&id).unwrap();
        let mut released = Vec::new();
        source.queue.release(now, &mut released);
        self.received.packets_out += released.len() as u64;
        source.ordered.extend(released);
        for (number, reason) in source.queue.discarded.drain(..) {
            self.received.packets_discarded += 1;
            self.received
                .log
                .push(format!("{now}: {id:?} {number}: {reason}"));
        }
        self.received.peak_backlog = self.received.peak_backlog.max(source.queue.backlog());
        if !source.queue.take_new_timeout() && source.timeout.is_none_or(|due| due > now) {
            return;
        }
        let stream = id.0 as usize;
        let delay = self.scenario.delays[stream];
        for number in source.queue.requests(now) {
            let kept = self
                .history
                .get(&(stream, id.1, number))
                .into_iter()
                .flatten();
            let mut kept =
                kept.filter(|packet| (packet.sent..packet.sent + HISTORY).contains(&now));
            if let Some(&packet) = kept.next().filter(|_| !is_down(self.scenario, stream, now)) {
                self.retransmissions
                    .insert((now + 2 * delay, stream, number), packet.clone());
            }
        }
        source.timeout = source
            .queue
            .poll_timeout()
            .map(|due| due.max(now + MILLISECOND));
    }

    /// Passes on the packets that have their times, and returns when the first of the others is due.
    fn align(&mut self, now: Nanos, is_ending: bool) -> Option<Nanos> {
        let mut timeout = None;
        let waiting = self
            .sources
            .iter()
            .filter(|(_, source)| !source.ordered.is_empty());
        for id in Vec::from_iter(waiting.map(|(&id, _)| id)) {
            while let Some(packet) = self.sources[&id].ordered.front() {
                let wait = self.aligner.wait_until(id, packet.timestamp, now);
                if wait.is_some() && !is_ending {
                    timeout = wait.into_iter().chain(timeout).min();
                    break;
                }
                let packet = self
                    .sources
                    .get_mut(&id)
                    .unwrap()
                    .ordered
                    .pop_front()
                    .unwrap();
                if let Some(time) = self.aligner.time(id, packet.timestamp) {
                    self.depayload(now, &packet, time);
                }
            }
        }
        timeout
    }

    fn depayload(&mut self, now: Nanos, packet: &Packet, time: Nanos) {
        let stream = packet.stream;
        // The lane of a stream is unlinked from a sender when the next one takes it.
        if packet.ssrc < self.depayloaders[stream].ssrc {
            return;
        }
        let mut buffers = Vec::new();
        if packet.ssrc > self.depayloaders[stream].ssrc {
            buffers = self.depayloaders[stream].drain();
            self.depayloaders[stream] = Depayloader::new(self.coding(stream), packet.ssrc);
        }
        buffers.extend(self.depayloaders[stream].push(packet, time));
        for buffer in buffers {
            self.mux(now, stream, &buffer);
        }
    }

    fn mux(&mut self, now: Nanos, stream: usize, buffer: &Buffer) {
        let chunk = Chunk {
            time: buffer.time,
            data: &buffer.data,
            dons: &[],
            loss: buffer.loss,
            marker: buffer.marker,
        };
        let reached = if let Some(&(header, coding)) = self.scenario.clip().streams.get(stream) {
            self.muxer.add(header, coding, stream, &chunk).unwrap()
        } else {
            self.muxer
                .add_parameter_set(buffer.time, &buffer.data, buffer.loss.before);
            Some(buffer.time)
        };
        self.inputs[stream].note_data(now, reached);
        self.schedule(now);
    }

    fn schedule(&mut self, now: Nanos) {
        let wait = Some(self.scenario.latency + MAX_LAG);
        let round = self.scheduler.run(&mut self.muxer, &self.inputs, now, wait);
        self.muxer_timeout = round.timeout;
        self.muxer.warnings.clear();
        for line in self.muxer_log.try_iter() {
            self.received.log.push(format!("{now}: {line}"));
        }
        for output in self.muxer.output.drain(..) {
            let pts = self.aligner.running_time(output.span.0, now);
            self.received.groups.push(Written {
                output,
                at: now,
                pts,
            });
        }
        self.received.peak_bytes = self.received.peak_bytes.max(self.muxer.held_bytes());
    }

    fn end(mut self, now: Nanos) -> Received {
        for source in self.sources.values_mut() {
            let mut released = Vec::new();
            source.queue.drain(&mut released);
            self.received.packets_out += released.len() as u64;
            self.received.packets_discarded += source.queue.discarded.len() as u64;
            source.ordered.extend(released);
        }
        self.align(now, true);
        for stream in 0..self.inputs.len() {
            for buffer in self.depayloaders[stream].drain() {
                self.mux(now, stream, &buffer);
            }
        }
        for input in &mut self.inputs {
            input.has_ended = true;
        }
        self.schedule(now);
        self.received.statistics = self.muxer.statistics;
        self.received
    }
}

/// A muxer that knows what the SDP says.
fn new_muxer(scenario: &Scenario) -> Muxer {
    let clip = scenario.clip();
    let mut muxer = Muxer::default();
    muxer.state_parameter_set(0, &clip.groups[0].vps);
    for (index, &(header, coding)) in clip.streams.iter().enumerate().filter(|_| clip.states_sets) {
        let mut units = clip.groups[0].access_units.iter();
        let first = units.find(|unit| unit.stream == index).unwrap();
        let sets = first
            .units
            .iter()
            .filter(|unit| coding.set_kind(unit).is_some());
        muxer.add_out_of_band(header, sets.cloned().collect());
    }
    muxer
}

pub fn receive(scenario: &Scenario, sent: &Sent, delivery: &Delivery) -> Received {
    let clip = scenario.clip();
    let streams = 0..=clip.vps_stream();
    let mut history: HashMap<_, Vec<_>> = HashMap::new();
    for packet in &sent.packets {
        if scenario.retransmits && packet.payload.is_some() {
            let key = (packet.stream, packet.ssrc, packet.number);
            history.entry(key).or_default().push(packet);
        }
    }
    let (lines, muxer_log) = mpsc::channel();
    let mut muxer = new_muxer(scenario);
    muxer.logger = Logger::new(move |line| lines.send(line.to_string()).unwrap());
    let mut receiver = Receiver {
        scenario,
        history,
        retransmissions: BTreeMap::new(),
        sources: BTreeMap::new(),
        aligner: Aligner::new(scenario.has_common_timeline),
        depayloaders: streams.clone().map(|_| Depayloader::new(None, 0)).collect(),
        inputs: streams
            .map(|stream| InputStatus {
                carries_parameter_sets: stream == clip.vps_stream(),
                ..InputStatus::default()
            })
            .collect(),
        muxer,
        muxer_log,
        scheduler: Scheduler::default(),
        muxer_timeout: None,
        received: Received::default(),
    };
    let end = delivery.packets.last().unwrap().0 + scenario.latency + MILLISECOND;
    let mut packets = delivery.packets.iter().peekable();
    let mut aligner_timeout = None;
    loop {
        let queues = receiver
            .sources
            .values()
            .filter_map(|source| source.timeout);
        let now = queues
            .chain(packets.peek().map(|(arrival, _)| *arrival))
            .chain(receiver.retransmissions.keys().next().map(|key| key.0))
            .chain(receiver.muxer_timeout)
            .chain(aligner_timeout)
            .min();
        let Some(now) = now.filter(|&now| now < end) else {
            return receiver.end(end);
        };
        while let Some((_, packet)) = packets.next_if(|(arrival, _)| *arrival == now) {
            receiver.arrive(now, packet.clone(), false);
            receiver.align(now, false);
        }
        while let Some(entry) = receiver
            .retransmissions
            .first_entry()
            .filter(|entry| entry.key().0 <= now)
        {
            let packet = entry.remove();
            receiver.arrive(now, packet, true);
        }
        let due = receiver
            .sources
            .iter()
            .filter(|(_, source)| source.timeout == Some(now));
        for id in Vec::from_iter(due.map(|(&id, _)| id)) {
            receiver.serve_queue(id, now);
        }
        // One source's packet may end the wait of a source that has already had its turn.
        receiver.align(now, false);
        aligner_timeout = receiver.align(now, false);
        if receiver.muxer_timeout.is_some_and(|due| due <= now) {
            receiver.schedule(now);
        }
    }
}
