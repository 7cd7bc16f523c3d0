// SPDX-License-Identifier: MPL-2.0

//! Tracks which V3C parameter set (VPS) is active for each group of frames.

use std::collections::BTreeMap;

use super::anchor::{MAX_OFFSET, VpsAnchor};
use super::state::VpsStatus;
use crate::time::{Nanos, TIME_TOLERANCE};
use crate::v3c::Vps;

/// The maximum number of V3C parameter sets per timestamp, because a VPS ID has 4 bits.
const MAX_SETS: usize = 16;
/// The maximum number of timestamps for which V3C parameter sets are queued.
const MAX_WAITING: usize = 256;

/// The V3C parameter sets that arrived with the same timestamp.
#[derive(Debug, Clone, Default)]
struct TimedParameterSets {
    sets: Vec<Vec<u8>>,
    after_gap: bool,
    /// The absolute difference between the parameter sets' timestamp and the start of their group
    /// of frames. `None` until they have been matched to a group.
    offset: Option<Nanos>,
}

#[derive(Debug, Default)]
pub struct ParameterSets {
    pub in_force: Vec<Vec<u8>>,
    /// Whether a VPS has arrived on a dedicated parameter set stream. From then on, a VPS change in
    /// the caps no longer starts a new group of frames.
    pub has_stream: bool,
    /// The start time of the group of frames at which the active VPSs took effect.
    in_force_since: Nanos,
    /// The queued VPSs for groups of frames that have not been written yet, keyed by timestamp.
    waiting: BTreeMap<Nanos, TimedParameterSets>,
    /// The most recent run of VPSs that arrived after their groups of frames were written. They are
    /// needed if the sender's timestamps turn out to have jumped backwards.
    late: BTreeMap<Nanos, TimedParameterSets>,
    /// The timestamp of the last VPS received on the parameter set stream.
    last_time: Option<Nanos>,
    /// The first VPS that was signalled in any component's caps.
    first_stated: Option<Vec<u8>>,
    /// Later VPSs signalled in the caps, keyed by the time at which the caps changed.
    stated: BTreeMap<Nanos, Vec<u8>>,
}

fn id_of(set: &[u8]) -> Option<u8> {
    Vps::parse(set).ok().map(|vps| vps.id)
}

/// Returns the entry for `time`, creating it if necessary. If the map is full, the earliest entry
/// is removed to make room.
fn bounded<T: Default>(entries: &mut BTreeMap<Nanos, T>, time: Nanos) -> &mut T {
    if entries.len() >= MAX_WAITING && !entries.contains_key(&time) {
        entries.pop_first();
    }
    entries.entry(time).or_default()
}

impl ParameterSets {
    /// Queues a VPS received on the parameter set stream. All groups of frames before the time
    /// `closed_until` have already been written.
    pub fn add(&mut self, time: Nanos, set: &[u8], after_gap: bool, closed_until: Nanos) {
        if !std::mem::replace(&mut self.has_stream, true) {
            self.waiting.clear();
        }
        let is_new_timestamp = self.last_time.replace(time) != Some(time);
        let append = |entry: &mut TimedParameterSets| {
            if is_new_timestamp {
                entry.sets.clear();
                entry.after_gap |= after_gap;
            }
            if entry.sets.len() < MAX_SETS && set.len() <= Vps::MAX_LEN {
                entry.sets.push(set.to_vec());
            }
        };
        if is_new_timestamp {
            // After a backward timestamp jump, the new VPS replaces any queued VPS that has nearly
            // the same timestamp.
            self.waiting
                .retain(|&other, _| other == time || other.abs_diff(time) > TIME_TOLERANCE);
        }
        if time + TIME_TOLERANCE < closed_until {
            append(bounded(&mut self.late, time));
        } else {
            self.late.clear();
        }
        // Queue even a late VPS, since it may be the newest, unless it is older than the active
        // VPS.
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

    /// Matches each unmatched VPS in the queue to a group of frames by calling `find` with its
    /// timestamp and IDs, and moves the VPS to that group's start time. Stops at the first VPS that
    /// cannot be matched until more frames arrive.
    ///
    /// Discards a VPS, and returns its timestamp, if it falls in the middle of a group or if
    /// another VPS is at least as close to the group's start.
    pub fn anchor(&mut self, find: impl Fn(Nanos, &[u8]) -> VpsAnchor) -> Vec<Nanos> {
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
                VpsAnchor::Undecided => {
                    self.waiting.insert(time, entry);
                    // The remaining VPSs have later timestamps, so they cannot be matched yet
                    // either.
                    break;
                }
                VpsAnchor::Misplaced => {
                    misplaced.push(time);
                    self.note_loss_after(time, &entry);
                }
                VpsAnchor::At(start) => {
                    entry.offset = Some(start.abs_diff(time));
                    // If two VPSs match the same group, keep the one closer to the group's start.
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

    /// Records a discarded VPS as a loss by flagging a gap before the next queued VPS. Discarding a
    /// duplicate of an active or queued VPS does not count as a loss.
    fn note_loss_after(&mut self, time: Nanos, discarded: &TimedParameterSets) {
        let is_copy = self.in_force == discarded.sets
            || self
                .waiting
                .values()
                .any(|entry| entry.sets == discarded.sets);
        if let Some((_, next)) = self.waiting.range_mut(time..).next() {
            next.after_gap |= discarded.after_gap || !is_copy;
        }
    }

    /// Marks the queued VPSs after `time` as unmatched, so that they are matched to their groups of
    /// frames again.
    pub fn forget_anchors(&mut self, time: Nanos) {
        for (_, entry) in self.waiting.range_mut(time + TIME_TOLERANCE + 1..) {
            entry.offset = None;
        }
    }

    /// Gives the VPS at `time` the lowest match priority, because the frame it was matched to has
    /// been discarded. Another VPS that matches the same group of frames can then replace it.
    pub fn doubt_anchor(&mut self, time: Nanos) {
        let near = time.saturating_sub(TIME_TOLERANCE)..=time + TIME_TOLERANCE;
        for (_, entry) in self.waiting.range_mut(near) {
            entry.offset = entry.offset.and(Some(MAX_OFFSET));
        }
    }

    /// Whether any queued VPS before `time` has yet to be matched to a group of frames, and so may
    /// still create a group boundary.
    pub fn awaits_anchor_before(&self, time: Nanos) -> bool {
        self.waiting
            .range(..time.saturating_sub(TIME_TOLERANCE))
            .any(|(_, entry)| entry.offset.is_none())
    }

    /// Returns the first time after `start` at which a matched VPS starts a new group of frames.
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

    /// Returns the newest VPS that applies at `time`. If none applies yet, returns the VPS from the
    /// caps or the earliest queued VPS, which is enough to identify the type of stream.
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

    /// Activates the VPSs for the group of frames that starts at `time`. `id` is the VPS ID in the
    /// group's unit headers, or `None` if that ID may be a fixed value from the SDP.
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
            // The parameter set stream did not deliver the VPS that the unit headers refer to, so
            // look for that VPS among those signalled in the caps.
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

    /// Parses and returns the last of the active V3C parameter sets.
    pub fn parsed(&self) -> Option<Vps> {
        Vps::parse(self.in_force.last()?).ok()
    }

    /// Handles a backward timestamp jump: the VPSs that were set aside as late replace the queue.
    pub fn rewind(&mut self) {
        self.waiting = std::mem::take(&mut self.late);
        self.in_force_since = 0;
        if let Some((_, last)) = self.stated.pop_last() {
            self.stated = BTreeMap::from([(0, last)]);
        }
    }

    /// Whether a VPS may have been lost between the active VPS and the next queued one.
    pub fn has_gap(&self) -> bool {
        self.waiting
            .first_key_value()
            .is_some_and(|(_, next)| next.after_gap)
    }

    /// Whether the active VPS equals the VPS from the SDP, ignoring the ID. Also true if either VPS
    /// is absent.
    pub fn matches_sdp(&self) -> bool {
        match (&self.first_stated, self.in_force.last()) {
            (Some(stated), Some(set)) => Vps::eq_ignoring_id(stated, set),
            _ => true,
        }
    }
}
