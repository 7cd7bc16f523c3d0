// SPDX-License-Identifier: MPL-2.0

//! Which V3C parameter set (VPS) is in force for a group of frames.

use std::collections::BTreeMap;

use super::anchor::{Anchor, MAX_OFFSET};
use super::state::VpsStatus;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::Vps;

/// The id of a parameter set has 4 bits.
const MAX_SETS: usize = 16;
/// The number of groups whose parameter sets may wait for their frames.
const MAX_WAITING: usize = 256;

/// The parameter sets that arrived with one timestamp.
#[derive(Debug, Clone, Default)]
struct Entry {
    sets: Vec<Vec<u8>>,
    after_gap: bool,
    /// The distance from their timestamp to the start of their group, once that group is known.
    offset: Option<Nanos>,
}

#[derive(Debug, Default)]
pub struct ParameterSets {
    pub in_force: Vec<Vec<u8>>,
    /// A stream of parameter sets has delivered one, so a change in the caps no longer opens a group.
    pub has_stream: bool,
    /// The time of the group that the sets in force came with.
    in_force_since: Nanos,
    /// The sets of groups that are yet to be written, by time.
    waiting: BTreeMap<Nanos, Entry>,
    /// The latest sets, if they came after their groups were closed. A rewind needs them.
    late: BTreeMap<Nanos, Entry>,
    /// The timestamp of the last set from the stream.
    last_time: Option<Nanos>,
    /// The first VPS that any caps had.
    first_stated: Option<Vec<u8>>,
    /// Each VPS that the caps changed to, by the time of the change.
    stated: BTreeMap<Nanos, Vec<u8>>,
}

fn id_of(set: &[u8]) -> Option<u8> {
    Vps::parse(set).ok().map(|vps| vps.id)
}

/// Makes room by dropping the earliest entry.
fn bounded<T: Default>(entries: &mut BTreeMap<Nanos, T>, time: Nanos) -> &mut T {
    if entries.len() >= MAX_WAITING && !entries.contains_key(&time) {
        entries.pop_first();
    }
    entries.entry(time).or_default()
}

impl ParameterSets {
    /// Takes a set from the stream. The groups before `closed_until` have been written.
    pub fn add(&mut self, time: Nanos, set: &[u8], after_gap: bool, closed_until: Nanos) {
        if !std::mem::replace(&mut self.has_stream, true) {
            self.waiting.clear();
        }
        let is_new_timestamp = self.last_time.replace(time) != Some(time);
        let append = |entry: &mut Entry| {
            if is_new_timestamp {
                entry.sets.clear();
                entry.after_gap |= after_gap;
            }
            if entry.sets.len() < MAX_SETS && set.len() <= Vps::MAX_LEN {
                entry.sets.push(set.to_vec());
            }
        };
        if is_new_timestamp {
            // After a jump back, a set takes the place of the one that had its time before.
            self.waiting
                .retain(|&other, _| other == time || other.abs_diff(time) > TIME_TOLERANCE);
        }
        if time + TIME_TOLERANCE < closed_until {
            append(bounded(&mut self.late, time));
        } else {
            self.late.clear();
        }
        // A late set may still be the newest, but a stale one must not replace the set in force.
        if time + TIME_TOLERANCE >= self.in_force_since {
            append(bounded(&mut self.waiting, time));
        }
    }

    /// Records the VPS that is signalled in a component's caps for the frame at `time`.
    pub fn state(&mut self, time: Nanos, set: &[u8]) {
        let Some(first) = &self.first_stated else {
            self.first_stated = Some(set.to_vec());
            return;
        };
        let (last_change, last) = match self.stated.last_key_value() {
            Some((&changed, last)) => (Some(changed), last),
            None => (None, first),
        };
        if last == set || last_change.is_some_and(|changed| time <= changed + TIME_TOLERANCE) {
            return;
        }
        *bounded(&mut self.stated, time) = set.to_vec();
        if !self.has_stream {
            bounded(&mut self.waiting, time).sets = vec![set.to_vec()];
        }
    }

    /// Moves each waiting set to the start of the group that `find` gives for its time and ids.
    /// Returns the times of the sets that belong to no group, which are discarded.
    pub fn anchor(&mut self, find: impl Fn(Nanos, &[u8]) -> Anchor) -> Vec<Nanos> {
        let loose = self
            .waiting
            .iter()
            .filter(|(_, entry)| entry.offset.is_none());
        let times: Vec<_> = loose.map(|(&time, _)| time).collect();
        let mut misplaced = Vec::new();
        for time in times {
            let Some(mut entry) = self.waiting.remove(&time) else {
                continue;
            };
            let ids: Vec<_> = entry.sets.iter().filter_map(|set| id_of(set)).collect();
            match find(time, &ids) {
                Anchor::Undecided => {
                    self.waiting.insert(time, entry);
                    // Later sets need later frames still.
                    break;
                }
                Anchor::Misplaced => {
                    misplaced.push(time);
                    self.note_loss_after(time, &entry);
                }
                Anchor::At(start) => {
                    entry.offset = Some(start.abs_diff(time));
                    // Of two sets for one group, the nearer one is right.
                    let near = start.saturating_sub(TIME_TOLERANCE)..=start + TIME_TOLERANCE;
                    let rival = self.waiting.range(near).next();
                    match rival.map(|(&key, rival)| (key, rival.offset)) {
                        Some((key, offset))
                            if offset.unwrap_or(key.abs_diff(start)) <= start.abs_diff(time) =>
                        {
                            misplaced.push(time);
                            self.note_loss_after(time, &entry);
                        }
                        rival => {
                            if let Some((key, _)) = rival {
                                self.waiting.remove(&key);
                            }
                            self.waiting.insert(start, entry);
                        }
                    }
                }
            }
        }
        misplaced
    }

    /// A discarded set counts as lost, unless it was a copy of one that is known.
    fn note_loss_after(&mut self, time: Nanos, discarded: &Entry) {
        let is_copy = self.in_force == discarded.sets
            || self
                .waiting
                .values()
                .any(|entry| entry.sets == discarded.sets);
        if let Some((_, next)) = self.waiting.range_mut(time..).next() {
            next.after_gap |= discarded.after_gap || !is_copy;
        }
    }

    /// Has the sets after `time` matched with their groups again.
    pub fn forget_anchors(&mut self, time: Nanos) {
        for (_, entry) in self.waiting.range_mut(time + TIME_TOLERANCE + 1..) {
            entry.offset = None;
        }
    }

    /// Lets any other set take the group of the set at `time`, whose first frame has been discarded.
    pub fn doubt_anchor(&mut self, time: Nanos) {
        let near = time.saturating_sub(TIME_TOLERANCE)..=time + TIME_TOLERANCE;
        for (_, entry) in self.waiting.range_mut(near) {
            entry.offset = entry.offset.and(Some(MAX_OFFSET));
        }
    }

    /// Whether a set before `time` may yet turn out to open a group.
    pub fn awaits_anchor_before(&self, time: Nanos) -> bool {
        self.waiting
            .range(..time.saturating_sub(TIME_TOLERANCE))
            .any(|(_, entry)| entry.offset.is_none())
    }

    /// The first time after `start` at which a set opens a group.
    pub fn next_boundary(&self, start: Nanos) -> Option<Nanos> {
        self.waiting
            .range(start + TIME_TOLERANCE + 1..)
            .find(|(_, entry)| entry.offset.is_some())
            .map(|(&time, _)| time)
    }

    pub fn opens_at(&self, time: Nanos) -> bool {
        self.waiting
            .range(time.saturating_sub(TIME_TOLERANCE)..=time + TIME_TOLERANCE)
            .next()
            .is_some()
    }

    /// The newest set that is not of a group after `time`. Before there is one, any known set
    /// tells the kind of stream.
    pub fn at(&self, time: Nanos) -> Option<&[u8]> {
        let waiting = self
            .waiting
            .range(..=time.saturating_add(TIME_TOLERANCE))
            .next_back();
        let sets = waiting.map_or(&self.in_force, |(_, entry)| &entry.sets);
        sets.last()
            .or(self.first_stated.as_ref())
            .or_else(|| self.waiting.values().next()?.sets.last())
            .map(Vec::as_slice)
    }

    /// Puts the sets of the group at `time` in force. `id` is the VPS id in the group's unit
    /// headers, if those follow the bitstream.
    pub fn activate(&mut self, time: Nanos, id: Option<u8>) -> VpsStatus {
        let is_own = self.opens_at(time);
        let later = self.waiting.split_off(&(time + TIME_TOLERANCE + 1));
        if let Some((since, entry)) = std::mem::replace(&mut self.waiting, later).pop_last() {
            self.in_force = entry.sets;
            self.in_force_since = since;
        } else if self.in_force.is_empty() {
            self.in_force.extend(self.first_stated.clone());
        }
        let has_id = |set: &Vec<u8>| id_of(set) == id;
        if self.has_stream && id.is_some() && !self.in_force.iter().any(has_id) {
            // The stream lacks the set that the units name, but their caps may have it.
            let stated = self.stated.range(..=time + MAX_OFFSET).map(|(_, set)| set);
            let Some(set) = self
                .first_stated
                .iter()
                .chain(stated)
                .rfind(|set| has_id(set))
            else {
                return VpsStatus::Missing;
            };
            self.in_force = vec![set.clone()];
            self.in_force_since = time;
            VpsStatus::Own
        } else if self.in_force.is_empty() {
            VpsStatus::Missing
        } else if is_own {
            VpsStatus::Own
        } else {
            VpsStatus::Inherited
        }
    }

    /// The last of the sets in force.
    pub fn parsed(&self) -> Option<Vps> {
        Vps::parse(self.in_force.last()?).ok()
    }

    /// The timestamps have jumped back, so the sets that seemed to be late are the current ones.
    pub fn rewind(&mut self) {
        self.waiting = std::mem::take(&mut self.late);
        self.in_force_since = 0;
        if let Some((_, last)) = self.stated.pop_last() {
            self.stated = BTreeMap::from([(0, last)]);
        }
    }

    /// Whether sets may be lost between those in force and the next.
    pub fn has_gap(&self) -> bool {
        self.waiting
            .first_key_value()
            .is_some_and(|(_, next)| next.after_gap)
    }

    /// Whether the set in force is the one from the session description, apart from its id.
    pub fn matches_sdp(&self) -> bool {
        match (&self.first_stated, self.in_force.last()) {
            (Some(stated), Some(set)) => Vps::eq_ignoring_id(stated, set),
            _ => true,
        }
    }
}
