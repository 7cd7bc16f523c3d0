// SPDX-License-Identifier: MPL-2.0

use rtppro_bitstream::time::SECOND;

use super::*;

const WAIT: Nanos = 200 * MILLISECOND;
const FRAME: Nanos = 40 * MILLISECOND;

/// A stream of one packet for each frame. The payload of a packet is the number of its frame.
struct Stream {
    queue: RepairQueue<u32>,
    now: Nanos,
    out: Vec<u32>,
}

fn id(number: u16, frame: u32) -> PacketId {
    PacketId::new(number, frame.wrapping_mul(3600), &frame.to_be_bytes())
}

impl Stream {
    /// Returns a stream that has already delivered frames 0 to 99 as sequence numbers 0 to 99.
    fn running() -> Self {
        let mut this = Self {
            queue: RepairQueue::new(WAIT),
            now: 0,
            out: Vec::new(),
        };
        this.play(0..100);
        assert_eq!(std::mem::take(&mut this.out), Vec::from_iter(0..100));
        this
    }

    fn wait(&mut self, time: Nanos) {
        let end = self.now + time;
        while let Some(due) = self.queue.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.queue.release(self.now, &mut self.out);
            self.queue.requests(self.now);
        }
        self.now = end;
    }

    fn push(&mut self, id: PacketId, frame: u32) {
        self.queue.push(self.now, id, frame);
        self.queue.release(self.now, &mut self.out);
    }

    fn send(&mut self, number: u16, frame: u32) {
        self.wait(FRAME);
        self.push(id(number, frame), frame);
    }

    fn play(&mut self, frames: std::ops::Range<u32>) {
        for frame in frames {
            self.send(frame as u16, frame);
        }
    }
}

#[test]
fn a_lost_first_packet_is_requested() {
    let mut queue = RepairQueue::new(WAIT);
    let mut out = Vec::new();
    for number in [1, 2] {
        queue.push(0, id(number, 5), number);
    }
    assert!(queue.requests(0).contains(&65535));
    for number in [0, 65535] {
        queue.push(FRAME, id(number, 4), number);
    }
    queue.release(WAIT - 1, &mut out);
    assert_eq!(out, []);
    queue.release(WAIT, &mut out);
    assert_eq!(out, [65535, 0, 1, 2]);
}

#[test]
fn a_missing_packet_is_requested_four_times_and_then_declared_lost() {
    let mut stream = Stream::running();
    stream.wait(FRAME);
    stream.send(101, 101);
    let deadline = stream.now + WAIT;
    let mut requests = Vec::new();
    while let Some(now) = stream.queue.poll_timeout().filter(|&now| now < deadline) {
        for number in stream.queue.requests(now) {
            requests.push((number, (deadline - now) / MILLISECOND));
        }
    }
    assert_eq!(requests, [(100, 200), (100, 150), (100, 100), (100, 50)]);
    stream.wait(WAIT);
    assert_eq!(stream.out, [101]);
}

#[test]
fn a_corrupted_sequence_number_costs_that_packet_alone() {
    for error in (0..16).flat_map(|bit| [1u16 << bit, (1u16 << bit).wrapping_neg()]) {
        let mut stream = Stream::running();
        stream.send(100u16.wrapping_add(error), 100);
        stream.play(101..400);
        assert_eq!(stream.out, Vec::from_iter(101..400), "{error}");
        assert_eq!(stream.queue.discarded.len(), 1, "{error}");
    }
}

#[test]
fn the_retransmission_of_a_corrupted_packet_takes_its_place() {
    let mut stream = Stream::running();
    stream.send(101, 100);
    let retransmission = PacketId {
        is_retransmission: true,
        ..id(100, 100)
    };
    stream.push(retransmission, 100);
    stream.play(101..110);
    assert_eq!(stream.out, Vec::from_iter(100..110));
}

#[test]
fn stale_packets_are_discarded_in_a_running_stream_and_in_an_outage() {
    for outage in [0, 3 * SECOND] {
        let mut stream = Stream::running();
        stream.wait(outage);
        stream.play(10..18);
        stream.play(100..110);
        assert_eq!(stream.out, Vec::from_iter(100..110));
        assert_eq!(stream.queue.discarded.len(), 8);
    }
}

#[test]
fn a_stale_packet_whose_number_has_come_round_again_is_discarded() {
    let mut stream = Stream::running();
    stream.send(105, 5);
    stream.send(106, 6);
    stream.play(100..110);
    assert_eq!(stream.out, Vec::from_iter(100..110));
}

#[test]
fn a_restarted_sender_is_followed_without_loss() {
    // The last sender starts with the same sequence number and timestamp as before.
    for (number, first) in [(40_000, 900_000), (90, 900_000), (0, 0)] {
        let mut stream = Stream::running();
        for index in 0..40 {
            stream.send(number + index, first + u32::from(index));
        }
        assert_eq!(stream.out, Vec::from_iter(first..first + 40));
    }
}

#[test]
fn the_second_packet_after_a_long_outage_resumes_the_stream() {
    let mut stream = Stream::running();
    stream.wait(5000 * FRAME);
    stream.play(5100..5102);
    assert_eq!(stream.out, [5100, 5101]);
}
