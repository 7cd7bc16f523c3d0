// SPDX-License-Identifier: MPL-2.0

//! Which V3C parameter set (VPS) holds for a group of frames.

use std::collections::BTreeMap;

use crate::bitstream::time::{Nanos, SAME_TIME};
use crate::bitstream::v3c::Vps;

/// A parameter set's id has 4 bits.
const MAX_SETS: usize = 16;
/// The groups whose parameter sets may wait for their frames.
const MAX_WAITING: usize = 256;

#[derive(Debug, Default)]
struct Entry {
    sets: Vec<Vec<u8>>,
    after_gap: bool,
}

#[derive(Debug, Default)]
pub struct ParameterSets {
    /// Those that open groups which are yet to be written, by time.
    waiting: BTreeMap<Nanos, Entry>,
    pub in_force: Vec<Vec<u8>>,
    /// The first one in the caps, and the last.
    stated: Option<(Vec<u8>, Vec<u8>)>,
    /// A stream of parameter sets has delivered, so those in the caps no longer count.
    pub has_stream: bool,
}

impl ParameterSets {
    fn entry(&mut self, time: Nanos) -> &mut Entry {
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_first();
        }
        self.waiting.entry(time).or_default()
    }

    pub fn add(&mut self, time: Nanos, set: &[u8], after_gap: bool) {
        if !std::mem::replace(&mut self.has_stream, true) {
            self.waiting.clear();
        }
        let entry = self.entry(time);
        entry.after_gap |= after_gap && entry.sets.is_empty();
        if entry.sets.len() < MAX_SETS && set.len() <= Vps::MAX_LEN {
            entry.sets.push(set.to_vec());
        }
    }

    /// A component's caps have this set for its frame at `time`.
    pub fn state(&mut self, time: Nanos, set: &[u8]) {
        let is_newest = self
            .waiting
            .last_key_value()
            .is_none_or(|(&last, _)| last + SAME_TIME < time);
        match &mut self.stated {
            None => self.stated = Some((set.to_vec(), set.to_vec())),
            Some((_, last)) if last != set && is_newest && !self.has_stream => {
                *last = set.to_vec();
                self.entry(time).sets = vec![set.to_vec()];
            }
            Some(_) => {}
        }
    }

    pub fn times(&self) -> impl Iterator<Item = Nanos> {
        self.waiting.keys().copied()
    }

    pub fn opens_at(&self, time: Nanos) -> bool {
        self.waiting
            .range(time.saturating_sub(SAME_TIME)..=time + SAME_TIME)
            .next()
            .is_some()
    }

    /// The newest set that is not of a group after `time`.
    pub fn at(&self, time: Nanos) -> Option<&[u8]> {
        let waiting = self
            .waiting
            .range(..=time.saturating_add(SAME_TIME))
            .next_back();
        let sets = waiting.map_or(&self.in_force, |(_, entry)| &entry.sets);
        sets.last()
            .or(self.stated.as_ref().map(|(first, _)| first))
            .map(Vec::as_slice)
    }

    /// Puts the sets of the group at `time` in force, and returns whether they are its own.
    pub fn advance(&mut self, time: Nanos) -> bool {
        let (is_own, later) = (
            self.opens_at(time),
            self.waiting.split_off(&(time + SAME_TIME + 1)),
        );
        match std::mem::replace(&mut self.waiting, later).pop_last() {
            Some((_, entry)) => self.in_force = entry.sets,
            None if self.in_force.is_empty() => self
                .in_force
                .extend(self.stated.as_ref().map(|(first, _)| first.clone())),
            None => {}
        }
        is_own
    }

    /// Whether sets may be lost between those in force and the next.
    pub fn has_gap(&self) -> bool {
        self.waiting
            .first_key_value()
            .is_some_and(|(_, next)| next.after_gap)
    }

    pub fn is_as_stated(&self) -> bool {
        match (&self.stated, self.in_force.last()) {
            (Some((stated, _)), Some(set)) => Vps::same_but_for_id(stated, set),
            _ => true,
        }
    }
}
