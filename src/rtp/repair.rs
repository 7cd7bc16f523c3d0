// SPDX-License-Identifier: MPL-2.0

//! Holds one sender's packets while those before them are asked for again (RFC 4585, RFC 4588).

use std::collections::VecDeque;

use crate::bitstream::time::{MILLISECOND, Nanos};

/// Nothing shows whether a stream's first packets are lost, so this many are asked for anyway.
const LEAD_IN: u16 = 8;
/// A larger jump in the numbers is no loss (RFC 3550, appendix A.1).
const MAX_DROPOUT: usize = 3000;
const MAX_HELD: usize = 1 << 14;
/// A packet is asked for at least this often within the wait.
const TRIES: u64 = 4;
/// The time between the first requests for a packet. It grows with the packet's age.
const FIRST_INTERVAL: Nanos = 50 * MILLISECOND;

#[derive(Debug)]
enum Slot<T> {
    Held(T),
    Missing {
        given_up: Nanos,
        next_request: Nanos,
    },
}

#[derive(Debug)]
pub struct RepairQueue<T> {
    wait: Nanos,
    /// The number of the first slot.
    next: Option<u16>,
    slots: VecDeque<Slot<T>>,
    /// The number that would show that the last packet, which was out of range, began a new run.
    probation: Option<u16>,
}

impl<T> RepairQueue<T> {
    pub fn new(wait: Nanos) -> Self {
        Self {
            wait,
            next: None,
            slots: VecDeque::new(),
            probation: None,
        }
    }

    /// Returns whether the packet fills a gap. One that has no place here goes to `out` at once.
    pub fn push(&mut self, now: Nanos, number: u16, packet: T, out: &mut Vec<T>) -> bool {
        let next = *self.next.get_or_insert(number.wrapping_sub(LEAD_IN));
        let place = usize::from(number.wrapping_sub(next));
        if place > self.slots.len() + MAX_DROPOUT {
            let is_late = usize::from(next.wrapping_sub(number)) <= MAX_DROPOUT;
            if !is_late && self.probation.replace(number.wrapping_add(1)) == Some(number) {
                self.release(Nanos::MAX, out);
                self.next = self.probation.take();
            }
            out.push(packet);
            return false;
        }
        self.probation = None;
        match self.slots.get_mut(place) {
            Some(Slot::Held(_)) => false,
            Some(missing) => {
                *missing = Slot::Held(packet);
                true
            }
            None => {
                let given_up = now.saturating_add(self.wait);
                self.slots.resize_with(place, || Slot::Missing {
                    given_up,
                    next_request: now,
                });
                self.slots.push_back(Slot::Held(packet));
                false
            }
        }
    }

    /// Puts out the packets that no longer wait for another.
    pub fn release(&mut self, now: Nanos, out: &mut Vec<T>) {
        while let Some(first) = self.slots.front() {
            if matches!(first, Slot::Missing { given_up, .. } if *given_up > now)
                && self.slots.len() <= MAX_HELD
            {
                return;
            }
            if let Some(Slot::Held(packet)) = self.slots.pop_front() {
                out.push(packet);
            }
            self.next = self.next.map(|next| next.wrapping_add(1));
        }
    }

    /// The numbers to ask for now.
    pub fn requests(&mut self, now: Nanos) -> Vec<u16> {
        let (first, wait) = (self.next.unwrap_or(0), self.wait);
        let due = self
            .slots
            .iter_mut()
            .enumerate()
            .filter_map(|(place, slot)| match slot {
                Slot::Missing {
                    given_up,
                    next_request,
                } if *next_request <= now && now < *given_up => {
                    let age = wait.saturating_sub(*given_up - now);
                    *next_request = now + FIRST_INTERVAL.max(age / 2).min(wait / TRIES);
                    Some(first.wrapping_add(place as u16))
                }
                _ => None,
            });
        due.collect()
    }

    /// When a request or a release is next due.
    pub fn poll_timeout(&self) -> Option<Nanos> {
        let times = self.slots.iter().filter_map(|slot| match slot {
            Slot::Missing {
                given_up,
                next_request,
            } => Some(*given_up.min(next_request)),
            Slot::Held(_) => None,
        });
        times.min()
    }

    /// How many packets are held or awaited.
    pub fn backlog(&self) -> usize {
        self.slots.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn feed(queue: &mut RepairQueue<u16>, now: Nanos, numbers: &[u16]) -> Vec<u16> {
        let mut out = Vec::new();
        for &number in numbers {
            queue.push(now, number, number, &mut out);
        }
        queue.release(now, &mut out);
        out
    }

    #[test]
    fn a_lost_first_packet_is_asked_for() {
        let mut queue = RepairQueue::new(200);
        assert_eq!(feed(&mut queue, 0, &[1, 2]), []);
        assert!(queue.requests(0).contains(&65535));
        assert_eq!(feed(&mut queue, 40, &[0, 65535]), []);
        assert_eq!(feed(&mut queue, 200, &[]), [65535, 0, 1, 2]);
    }

    #[test]
    fn a_gap_is_asked_for_four_times_and_then_given_up() {
        let mut queue = RepairQueue::new(200);
        feed(&mut queue, 0, &[10]);
        assert_eq!(feed(&mut queue, 1000, &[11, 13, 15]), [10, 11]);
        assert_eq!(feed(&mut queue, 1000, &[12]), [12, 13]);
        let mut asked = Vec::new();
        while let Some(now) = queue.poll_timeout().filter(|&now| now < 1200) {
            asked.extend(
                queue
                    .requests(now)
                    .into_iter()
                    .map(|number| (number, 1200 - now)),
            );
        }
        assert_eq!(asked, [(14, 200), (14, 150), (14, 100), (14, 50)]);
        assert_eq!(feed(&mut queue, 1200, &[]), [15]);
    }

    #[test]
    fn a_stray_costs_nothing_and_a_restart_is_followed() {
        let mut queue = RepairQueue::new(0);
        assert_eq!(feed(&mut queue, 0, &[10]), [10]);
        assert_eq!(feed(&mut queue, 0, &[30_000, 11]), [30_000, 11]);
        assert_eq!(
            feed(&mut queue, 0, &[40_000, 40_001, 40_003, 40_002]),
            [40_000, 40_001, 40_002, 40_003]
        );
    }
}
