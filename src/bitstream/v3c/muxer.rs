// SPDX-License-Identifier: MPL-2.0

//! Writes a V3C sample stream from the timed access units of its components.
//!
//! Decoders want each group of frames as its VPS and then one unit for each component, so
//! frames are held until the next group begins.

use std::collections::{BTreeMap, BTreeSet};

use super::merge::{self, Part};
use super::{Content, HeaderField, UnitHeader, Vps};
use crate::bitstream::nal;
use crate::bitstream::time::{Nanos, SAME_TIME, SECOND};

/// A group that is longer or larger is written in several units for each component.
const MAX_SPAN: Nanos = 10 * SECOND;
const MAX_HELD: usize = 64 << 20;
/// The first byte of a sample stream whose lengths have 4 bytes.
const FOUR_BYTE_LENGTHS: u8 = 3 << 5;

#[derive(Debug, Default)]
pub struct Muxer {
    /// In order of arrival, by component.
    parts: BTreeMap<UnitHeader, Vec<Part>>,
    held: usize,
    /// Parameter sets that open groups, by time.
    sets: BTreeMap<Nanos, Vec<Vec<u8>>>,
    has_set_stream: bool,
    /// What the components' caps have had, from which time on.
    stated_sets: BTreeMap<Nanos, Vec<u8>>,
    /// Times at which an atlas could begin a group.
    candidates: BTreeSet<Nanos>,
    /// NAL units that go before the first group's.
    static_data: BTreeMap<UnitHeader, Vec<Vec<u8>>>,
    /// The start and the VPS ids of the group that is being written.
    group: Option<(Nanos, Vec<u8>)>,
    /// Everything before this time has been written or dropped.
    done: Nanos,
    pub dropped_frames: u64,
    /// Pieces of the sample stream, each with its time.
    pub output: Vec<(Nanos, Vec<u8>)>,
}

fn set_id(set: &[u8]) -> u8 {
    Vps::parse(set).map_or(0, |vps| vps.id)
}

impl Muxer {
    pub fn add_parameter_set(&mut self, time: Nanos, set: Vec<u8>) {
        self.has_set_stream = true;
        self.held += set.len() + size_of::<Part>();
        self.sets.entry(time).or_default().push(set);
    }

    /// A component's caps have this set for its frame at `time`.
    pub fn state_parameter_set(&mut self, time: Nanos, set: &[u8]) {
        if self
            .stated_sets
            .last_key_value()
            .is_none_or(|(&last, old)| last + SAME_TIME < time && old != set)
        {
            self.stated_sets.insert(time, set.to_vec());
            self.candidates.insert(time);
        }
    }

    pub fn add_static(&mut self, component: UnitHeader, units: Vec<Vec<u8>>) {
        if self.group.is_none() && !units.is_empty() {
            self.static_data
                .entry(component.component())
                .or_insert(units);
        }
    }

    pub fn add(&mut self, part: Part) {
        // A frame of a group that has been written cannot go in a later one.
        if self
            .group
            .as_ref()
            .is_some_and(|(start, _)| part.time + SAME_TIME < *start)
        {
            return self.dropped_frames += 1;
        }
        if part.starts && (self.group.is_none() || part.header.content() == Some(Content::Atlas)) {
            self.candidates.insert(part.time);
        }
        self.held += part.size();
        self.parts
            .entry(part.header.component())
            .or_default()
            .push(part);
    }

    /// Whether every component that goes on from `time` can be decoded from there.
    fn can_start_at(&self, time: Nanos) -> bool {
        let mut firsts = self
            .parts
            .values()
            .filter_map(|parts| parts.iter().find(|part| part.time + SAME_TIME >= time))
            .peekable();
        firsts.peek().is_some()
            && firsts.all(|first| first.starts && first.time <= time + SAME_TIME)
    }

    /// The next start of a group up to `until`, and its parameter sets.
    fn next_group(&mut self, until: Nanos) -> Option<(Nanos, Vec<Vec<u8>>)> {
        let next_set = self
            .sets
            .first_key_value()
            .map(|(&time, _)| time)
            .filter(|&time| time <= until);
        if self.group.is_some() && self.has_set_stream {
            self.candidates.clear();
            self.stated_sets.clear();
            return next_set.and_then(|_| self.sets.pop_first());
        }
        while let Some(time) = self
            .candidates
            .first()
            .copied()
            .filter(|&time| time + 2 * SAME_TIME < until)
        {
            self.candidates.pop_first();
            let is_new = self
                .group
                .as_ref()
                .is_none_or(|(start, _)| start + SAME_TIME < time);
            if !is_new
                || !(self.can_start_at(time)
                    || (self.group.is_some() && self.stated_sets.contains_key(&time)))
            {
                continue;
            }
            let later = self.sets.split_off(&(time + SAME_TIME));
            let from_stream = std::mem::replace(&mut self.sets, later)
                .pop_last()
                .map(|(_, sets)| sets);
            // With a stream of sets, the one in the caps may be of any earlier group.
            let stated = self
                .stated_sets
                .range(..time + SAME_TIME)
                .next_back()
                .filter(|_| !self.has_set_stream);
            if let Some(sets) = from_stream.or(stated.map(|(_, set)| vec![set.clone()])) {
                let in_force = stated.map_or(0, |(&time, _)| time);
                self.stated_sets = self.stated_sets.split_off(&in_force);
                return Some((time, sets));
            }
        }
        None
    }

    /// Writes what can be written, given that all frames before `until` have arrived.
    pub fn write_until(&mut self, until: Nanos) {
        while let Some((time, sets)) = self.next_group(until) {
            self.write_frames(time);
            let mut data = if self.group.is_none() {
                vec![FOUR_BYTE_LENGTHS]
            } else {
                Vec::new()
            };
            sets.iter()
                .for_each(|set| nal::append(&[&UnitHeader::VPS.0, &set[..]].concat(), &mut data));
            self.output.push((time, data));
            self.group = Some((time, sets.iter().map(|set| set_id(set)).collect()));
        }
        if self.held > MAX_HELD {
            self.write_frames(Nanos::MAX);
            self.sets = self.sets.pop_last().into_iter().collect();
            self.candidates.clear();
        } else if until > self.done.saturating_add(MAX_SPAN) {
            // A late VPS may yet open a group in the last second.
            let end = until.saturating_sub(SECOND);
            let first = self
                .parts
                .values()
                .filter_map(|parts| Some(parts.first()?.time))
                .min()
                .unwrap_or(end);
            if until - first.min(until) > MAX_SPAN {
                self.write_frames(end)
            } else {
                self.done = first
            }
        }
    }

    /// Writes all that is held.
    pub fn finish(&mut self) {
        self.write_until(Nanos::MAX);
        self.write_frames(Nanos::MAX);
    }

    pub fn has_started(&self) -> bool {
        self.group.is_some()
    }

    /// Writes the frames before `end` as one unit for each component; before the first group, drops them.
    fn write_frames(&mut self, end: Nanos) {
        let mut units: BTreeMap<_, Vec<Part>> = BTreeMap::new();
        for (&component, parts) in &mut self.parts {
            units.insert(
                component,
                parts
                    .extract_if(.., |part| part.time + SAME_TIME < end)
                    .collect(),
            );
        }
        self.held = self.parts.values().flatten().map(Part::size).sum();
        let Some((start, ids)) = &self.group else {
            return self.dropped_frames += units.values().map(Vec::len).sum::<usize>() as u64;
        };
        let mut static_data = std::mem::take(&mut self.static_data);
        for &component in static_data.keys() {
            units.entry(component).or_default();
        }
        let mut units: Vec<_> = units.into_iter().collect();
        units.sort_by_key(|(component, _)| component.content());

        for (component, parts) in units {
            let stated_id = parts
                .first()
                .and_then(|part| part.header.get(HeaderField::VpsId));
            let id = stated_id
                .filter(|id| ids.contains(id))
                .or(ids.last().copied())
                .unwrap_or(0);
            let mut data = [[0; 4], component.with(HeaderField::VpsId, id).0].concat();
            data.extend((component.content() != Some(Content::Video)).then_some(FOUR_BYTE_LENGTHS));
            let empty_len = data.len();
            let nal_units = static_data
                .remove(&component)
                .into_iter()
                .flatten()
                .chain(merge::units(parts));
            nal_units.for_each(|unit| nal::append(&unit, &mut data));
            if data.len() > empty_len {
                let size = (data.len() - 4) as u32;
                data[..4].copy_from_slice(&size.to_be_bytes());
                self.output.push((*start.max(&self.done), data));
            }
        }
        self.done = self.done.max(if end == Nanos::MAX { 0 } else { end });
    }
}
