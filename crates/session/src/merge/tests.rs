// SPDX-License-Identifier: MPL-2.0

//! Tests with 10 Gbit/s streams in simulated time. Each packet's payload is its index in the
//! stream.

use super::*;

/// The number of packets per frame at 60 frames per second.
const PACKETS_IN_FRAME: u64 = 15_000;
const SPACING: Nanos = 1111;
const LATENCY: Nanos = 50 * MILLISECOND;

#[derive(Default)]
struct Seen {
    places: Vec<u64>,
    lost: u64,
    restarts: usize,
}

impl Consumer for Seen {
    fn packet(&mut self, packet: Packet, lost: u64) {
        self.places
            .push(u64::from_be_bytes(packet.payload.try_into().unwrap()));
        self.lost += lost;
    }

    fn restart(&mut self) {
        self.restarts += 1;
    }
}

#[derive(Clone, Copy)]
struct Sent {
    arrival: Nanos,
    path: usize,
    ssrc: u32,
    place: u64,
}

fn sent(path: usize, delay: Nanos, places: impl Iterator<Item = u64>) -> Vec<Sent> {
    places
        .map(|place| Sent {
            arrival: place * SPACING + delay,
            path,
            ssrc: 1,
            place,
        })
        .collect()
}

/// Feeds the packets to a merger in arrival order. The merger is not drained at the end, so packets
/// that are still buffered do not appear in the result.
fn receive(paths: usize, mut all: Vec<Sent>) -> (Seen, Merger) {
    let opens = |payload: &[u8]| payload == [0; 8];
    let mut seen = Seen::default();
    let mut merger = Merger::new(paths, LATENCY, Rate::per_second(90_000), opens);
    all.sort_by_key(|sent| sent.arrival);
    for Sent {
        arrival,
        path,
        ssrc,
        place,
    } in all
    {
        let packet = Packet {
            payload: &place.to_be_bytes(),
            sequence_number: (place + 60_000) as u16,
            timestamp: ((place / PACKETS_IN_FRAME * 1500) as u32).wrapping_sub(9000),
            marker: false,
            arrival,
        };
        merger.push(path, ssrc, packet, &mut seen);
        merger.expire(arrival, &mut seen);
    }
    (seen, merger)
}

#[test]
fn packets_that_are_over_half_a_turn_late_are_put_back() {
    let mut all = sent(0, 0, 0..300_000);
    for late in all.iter_mut().skip(7).step_by(20_011).take(10) {
        late.arrival += 45 * MILLISECOND;
    }
    let (seen, _) = receive(1, all);
    assert!(
        seen.places.iter().copied().eq(0..300_000),
        "{} lost",
        seen.lost
    );
}

#[test]
fn an_outage_of_whole_turns_is_counted_in_full() {
    for missing in [65_000, 66_100, 132_000, 200_000, 400_000] {
        let (seen, _) = receive(
            1,
            sent(
                0,
                0,
                (0..100_000).chain(100_000 + missing..200_000 + missing),
            ),
        );
        assert_eq!(
            (seen.places.len(), seen.lost, seen.restarts),
            (200_000, missing, 0)
        );
    }
}

#[test]
fn two_paths_make_up_for_each_other() {
    for (delay, ssrc) in [(0, 1), (20, 1), (45, 1), (20, 2)] {
        let first = sent(0, 0, (0..300_000).filter(|place| place % 20 != 3));
        let mut second = sent(
            1,
            delay * MILLISECOND,
            (0..300_000).filter(|place| place % 20 != 11),
        );
        for sent in &mut second {
            sent.ssrc = ssrc;
        }
        let (seen, merger) = receive(2, [first, second].concat());
        assert!(seen.places.iter().copied().eq(0..300_000), "{delay}");
        assert_eq!(
            [
                merger.health[0].lost,
                merger.health[1].lost,
                merger.strays()
            ],
            [15_000, 15_000, 0]
        );
    }
}

#[test]
fn a_path_that_returns_finds_its_turn() {
    for delays in [[0, 40], [40, 0]] {
        let cut = (0..100_000).chain(400_000..600_000);
        let lossy = (0..600_000).filter(|place| *place < 450_000 || place % 9 != 0);
        let all = [
            sent(0, delays[0] * MILLISECOND, cut),
            sent(1, delays[1] * MILLISECOND, lossy),
        ]
        .concat();
        let (_, during) = receive(
            2,
            all.iter()
                .copied()
                .filter(|sent| sent.place < 390_000)
                .collect(),
        );
        let (seen, after) = receive(2, all);
        assert!(seen.places.iter().copied().eq(0..600_000));
        let failed = |merger: &Merger| [0, 1].map(|path| merger.health[path].has_failed);
        assert_eq!(
            (failed(&during), failed(&after)),
            ([true, false], [false, false])
        );
        assert_eq!(after.health[0].lost, 300_000);
    }
}

#[test]
fn a_path_that_is_cut_for_exactly_a_turn_is_of_use_again() {
    let cut = (0..100_000).chain(165_536..300_000);
    let lossy = (0..300_000).filter(|place| *place < 200_000 || place % 9 != 0);
    let (seen, _) = receive(2, [sent(0, 0, lossy), sent(1, MILLISECOND, cut)].concat());
    assert!(seen.places.iter().copied().eq(0..300_000));
}

#[test]
fn stale_packets_on_one_path_do_not_disturb_the_other() {
    let stale = sent(1, 1500 * MILLISECOND, 20_000..20_010);
    let (seen, merger) = receive(
        2,
        [sent(0, 0, 0..1_500_000), sent(1, 0, 0..10_000), stale].concat(),
    );
    assert!(seen.places.iter().copied().eq(0..1_500_000));
    assert_eq!((seen.restarts, merger.strays()), (0, 10));
}

#[test]
fn a_pause_is_no_loss_even_if_its_first_packet_is_lost() {
    // After the pause, the sequence numbers continue and the timestamps are 17 frames later.
    let after = (30_001..130_000).map(|place| place + 4 * 65_536);
    let (seen, _) = receive(1, sent(0, 0, (0..30_000).chain(after)));
    assert_eq!((seen.places.len(), seen.lost), (129_999, 1));
}

#[test]
fn a_gap_waits_no_longer_for_another_being_filled() {
    let mut all = sent(0, 0, (0..50_000).filter(|&place| place != 20));
    all[10].arrival += 45 * MILLISECOND;
    assert_eq!(receive(1, all).0.places.len(), 49_999);
}

#[test]
fn strays_cost_nothing() {
    let stray = |at: u64, ssrc, place| Sent {
        arrival: at * SPACING,
        path: 0,
        ssrc,
        place,
    };
    let strays = (1..100).flat_map(|n| {
        [
            stray(n * 1000, 7, n),
            stray(n * 1000 + 500, 1, 77_777_777 * n),
        ]
    });
    let (seen, merger) = receive(
        1,
        sent(0, 0, 0..200_000).into_iter().chain(strays).collect(),
    );
    assert!(seen.places.iter().copied().eq(0..200_000));
    assert_eq!((merger.strays(), seen.restarts), (198, 0));
}

#[test]
fn a_restarted_sender_is_followed_from_its_first_packet() {
    const AFAR: u64 = 1_000_000_000;
    for ssrc in [1, 2] {
        let again = (0..100_000).map(|n| Sent {
            arrival: (1000 + 10 * n) * SPACING,
            path: 0,
            ssrc,
            place: AFAR + n,
        });
        let (seen, _) = receive(1, sent(0, 0, 0..1000).into_iter().chain(again).collect());
        assert!(
            seen.places
                .iter()
                .copied()
                .eq((0..1000).chain(AFAR..AFAR + 100_000))
        );
        assert_eq!((seen.restarts, seen.lost), (1, 0));
    }
}
