// SPDX-License-Identifier: MPL-2.0

//! A model of the network, which applies the faults to the sender's packets.

use std::ops::Range;

use rtppro_bitstream::time::{MILLISECOND, Nanos, SECOND};

use super::scenario::{Kind, Random, Scenario};
use super::sender::{Packet, Sent};

#[derive(Debug, Default)]
pub struct Delivery {
    /// Each packet with its arrival time, in the order of arrival.
    pub packets: Vec<(Nanos, Packet)>,
    /// The number of RTP packets that arrive a second time.
    pub copies: u64,
    /// For each fault, the sender's times of the packets that it has lost or changed.
    pub damage: Vec<Option<Range<Nanos>>>,
}

/// Whether a packet that is sent at `time` falls into an outage.
pub fn is_down(scenario: &Scenario, stream: usize, time: Nanos) -> bool {
    scenario.faults.iter().any(|fault| {
        fault.span.contains(&time)
            && match fault.kind {
                Kind::Outage { stream: lost } => lost.is_none_or(|lost| lost == stream),
                Kind::StaleInOutage { .. } => true,
                _ => false,
            }
    })
}

pub fn carry(scenario: &Scenario, sent: &Sent, random: &mut Random) -> Delivery {
    let mut delivery = Delivery {
        damage: vec![None; scenario.faults.len()],
        ..Delivery::default()
    };
    for original in &sent.packets {
        let mut packet = original.clone();
        let mut arrival = packet.sent + scenario.delays[packet.stream];
        let mut is_lost = is_down(scenario, packet.stream, packet.sent);
        let mut copies = Vec::new();
        for (fault, damage) in scenario.faults.iter().zip(&mut delivery.damage) {
            let is_within = fault.span.contains(&packet.sent);
            let is_first_of = |stream: usize| {
                stream == original.stream
                    && original.sent >= fault.span.start
                    && original.payload.is_some()
                    && damage.is_none()
            };
            let is_damaged = match fault.kind {
                Kind::Outage { .. } => is_within && is_lost,
                Kind::Loss { percent } if is_within && random.chance(percent) => {
                    is_lost = true;
                    true
                }
                Kind::Stale { age } => {
                    copies.extend(
                        fault
                            .span
                            .contains(&(packet.sent + age))
                            .then_some(arrival + age),
                    );
                    false
                }
                Kind::StaleInOutage { age } => {
                    let burst = fault.span.start..fault.span.start + 300 * MILLISECOND;
                    let is_repeated = burst.contains(&(packet.sent + age));
                    copies.extend(is_repeated.then_some(arrival + age + SECOND));
                    is_within
                }
                Kind::DuplicatesAndReordering if is_within => {
                    arrival += random.within(0..50) * MILLISECOND;
                    copies.push(arrival + random.within(0..100) * MILLISECOND);
                    false
                }
                // Any packet of a frame may be the one.
                Kind::CorruptSequenceNumber { stream, mask }
                    if is_first_of(stream) && random.chance(30) =>
                {
                    packet.number ^= mask;
                    true
                }
                Kind::CorruptTimestamp { stream, mask }
                    if is_first_of(stream) && random.chance(30) =>
                {
                    packet.timestamp ^= mask;
                    true
                }
                _ => false,
            };
            if is_damaged {
                damage.get_or_insert(packet.sent..0).end = packet.sent + 1;
            }
        }
        if is_lost {
            continue;
        }
        // The packets of an earlier SSRC would be refused before they reach the simulated parts.
        let is_current = |time: &Nanos| {
            !scenario.faults.iter().any(|fault| {
                matches!(fault.kind, Kind::Restart { .. })
                    && (original.sent..*time).contains(&fault.span.end)
            })
        };
        for time in copies.into_iter().filter(is_current) {
            delivery.copies += u64::from(original.payload.is_some());
            delivery.packets.push((time, original.clone()));
        }
        delivery.packets.push((arrival, packet));
    }
    delivery.packets.sort_by_key(|(arrival, _)| *arrival);
    delivery
}
