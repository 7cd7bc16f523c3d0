// SPDX-License-Identifier: MPL-2.0

//! The settings of a simulated session, and the faults that strike it.

use std::ops::Range;

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};

use super::content::{CLIPS, Clip};

/// The SplitMix64 generator.
#[derive(Debug, Default)]
pub struct Random {
    state: u64,
    variations: std::vec::IntoIter<u8>,
}

impl Random {
    /// The first eight bytes are the seed. Each further byte changes one number, so that a fuzzer
    /// can vary one choice of a scenario and keep the others.
    pub fn new(input: &[u8]) -> Self {
        let (seed, variations) = input.split_at(input.len().min(8));
        let mut random = Self::default();
        for &byte in seed {
            random.state = random.next() ^ u64::from(byte);
        }
        random.variations = Vec::from(variations).into_iter();
        random
    }

    pub fn next(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let varied = self.state ^ u64::from(self.variations.next().unwrap_or(0));
        let mixed = (varied ^ varied >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    pub fn within(&mut self, range: Range<u64>) -> u64 {
        range.start + self.next() % (range.end - range.start)
    }

    pub fn chance(&mut self, percent: u64) -> bool {
        self.within(0..100) < percent
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.within(0..choices.len() as u64) as usize]
    }

    fn milliseconds(&mut self, range: Range<u64>) -> Nanos {
        self.within(range) * MILLISECOND
    }

    fn signed(&mut self, size: Nanos) -> i64 {
        self.pick(&[-1, 1]) * size as i64
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// No packet of this stream arrives, or without a stream none at all.
    Outage {
        stream: Option<usize>,
    },
    /// Each packet is lost with this probability.
    Loss {
        percent: u64,
    },
    /// The packets from `age` ago arrive again, among the current ones.
    Stale {
        age: Nanos,
    },
    /// The same, in the middle of an outage.
    StaleInOutage {
        age: Nanos,
    },
    /// Each packet arrives twice, and packets overtake each other.
    DuplicatesAndReordering,
    /// One packet of a stream has these bits of its header flipped.
    CorruptSequenceNumber {
        stream: usize,
        mask: u16,
    },
    CorruptTimestamp {
        stream: usize,
        mask: u32,
    },
    /// The sender stops anywhere, and starts again with new sequence numbers. Its timestamps move by
    /// `jump`, or without one to a random place.
    Restart {
        keeps_ssrc: bool,
        jump: Option<i64>,
    },
    /// The sender stops inside a group and goes on with another, while its timestamps move by `jump`.
    /// With `overlaps`, the new group does not wait for the times of B pictures that were not sent.
    Seek {
        overlaps: bool,
        jump: i64,
    },
    /// The sender sends this stream no longer.
    ComponentEnds {
        stream: usize,
    },
}

#[derive(Debug, Clone)]
pub struct Fault {
    pub kind: Kind,
    /// On the sender's clock.
    pub span: Range<Nanos>,
}

#[derive(Debug)]
pub struct Scenario {
    clip: usize,
    pub frame: Nanos,
    pub latency: Nanos,
    /// All streams have the same timestamp offset. Otherwise sender reports relate them.
    pub has_common_timeline: bool,
    pub retransmits: bool,
    /// False for an application that has replaced the repair queue with an auxiliary receiver.
    pub has_repair_queue: bool,
    /// By stream: the delay of the network, and the error in the sender's timestamps.
    pub delays: Vec<Nanos>,
    pub skews: Vec<i64>,
    pub faults: Vec<Fault>,
    pub duration: Nanos,
}

impl Scenario {
    pub fn clip(&self) -> &'static Clip {
        &CLIPS[self.clip]
    }

    pub fn group_duration(&self) -> Nanos {
        self.frame * self.clip().groups[0].frames as Nanos
    }

    pub fn new(random: &mut Random) -> Self {
        let clip = random.within(0..CLIPS.len() as u64) as usize;
        let frame = SECOND / random.pick(&[10, 10, 15, 25, 50]);
        let vps_stream = CLIPS[clip].vps_stream();
        let most_delay = random.pick(&[1, 10, 150]);
        let mut this = Self {
            clip,
            frame,
            latency: random.pick(&[200, 200, 500]) * MILLISECOND,
            has_common_timeline: random.chance(75),
            retransmits: random.chance(50),
            has_repair_queue: random.chance(80),
            delays: (0..=vps_stream)
                .map(|_| random.milliseconds(5..5 + most_delay))
                .collect(),
            skews: vec![0; vps_stream + 1],
            faults: Vec::new(),
            duration: 0,
        };
        if this.has_common_timeline && random.chance(25) {
            for skew in &mut this.skews {
                // Any two streams then differ by less than 0.4 frames.
                let size = random.within(0..frame / 5);
                *skew = random.signed(size);
            }
        }
        let mut time = 2 * SECOND + random.milliseconds(0..1000);
        for _ in 0..random.within(1..3) {
            let fault = this.new_fault(time, random);
            let ends_session = matches!(fault.kind, Kind::ComponentEnds { .. });
            time = fault.span.end + 3 * SECOND + random.milliseconds(0..500);
            this.faults.push(fault);
            if ends_session {
                break;
            }
        }
        this.duration = time;
        this
    }

    fn new_fault(&self, time: Nanos, random: &mut Random) -> Fault {
        let stream = random.within(0..self.delays.len() as u64) as usize;
        let outage = match random.within(0..20) {
            // The aligner takes a gap of more than a minute for a new timeline.
            0 => random.milliseconds(59_500..60_700),
            1 | 2 => random.milliseconds(5000..60_000),
            _ => random.milliseconds(100..5000),
        };
        let size = random.pick(&[500, 5000, 70_000]);
        let size = random.milliseconds(0..size);
        let jump = random.signed(size);
        let age = random.milliseconds(1000..time / MILLISECOND);
        let burst = random.milliseconds(50..500);
        // After a jump, only the repair queue can tell an old packet, by its sequence number.
        let is_seek = |fault: &Fault| matches!(fault.kind, Kind::Seek { .. });
        let can_tell_stale = self.has_repair_queue || !self.faults.iter().any(is_seek);
        let (kind, duration) = match random.within(0..12) {
            0 | 1 => (Kind::Outage { stream: None }, outage),
            2 => {
                let stream = Some(stream);
                (Kind::Outage { stream }, outage.min(12 * SECOND))
            }
            3 if can_tell_stale => (Kind::Stale { age }, burst),
            4 if can_tell_stale => (Kind::StaleInOutage { age }, 3 * SECOND),
            5 if self.has_repair_queue => (Kind::DuplicatesAndReordering, SECOND),
            6 if self.has_repair_queue => {
                let mask = 1 << random.within(0..16);
                (Kind::CorruptSequenceNumber { stream, mask }, 0)
            }
            7 => {
                let mask = 1 << random.within(6..32);
                (Kind::CorruptTimestamp { stream, mask }, 0)
            }
            8 => {
                let keeps_ssrc = random.chance(50);
                let jump = random.chance(50).then_some(jump);
                (
                    Kind::Restart { keeps_ssrc, jump },
                    random.milliseconds(50..3000),
                )
            }
            9 => {
                let overlaps = random.chance(50);
                let jump = if random.chance(50) { jump } else { 0 };
                (Kind::Seek { overlaps, jump }, 0)
            }
            10 if random.chance(50) => (Kind::ComponentEnds { stream }, 12 * SECOND),
            _ => {
                let percent = random.pick(&[1, 5, 30]);
                (Kind::Loss { percent }, 2 * SECOND)
            }
        };
        Fault {
            kind,
            span: time..time + duration,
        }
    }
}
