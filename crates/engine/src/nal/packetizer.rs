// SPDX-License-Identifier: MPL-2.0

//! Chooses and numbers the NAL units of an access unit.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use rtppro_bitstream::Error;
use rtppro_bitstream::nal::{
    HeaderReader, LENGTH_LEN, MAX_UNITS, NalHeader, ParameterSets, Role, Syntax, Units,
};
use rtppro_bitstream::time::Nanos;
use rtppro_bitstream::vdmc::MeshProfile;

use super::packets::{Aggregation, Group, Unit};
use super::wire::{IdPlace, Wire};
use crate::{Interval, PacketSink, Packetizer, SendError, Timing};

/// The part of a bitstream that one RTP stream carries.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subset {
    /// Empty for all. Units of types without an id are always sent.
    pub ids: Vec<u16>,
    pub temporal_ids: RangeInclusive<u8>,
}

impl Subset {
    pub const MAX_TEMPORAL_ID: u8 = 6;

    pub fn is_everything(&self) -> bool {
        self.ids.is_empty() && self.temporal_ids == (0..=Self::MAX_TEMPORAL_ID)
    }

    fn has(&self, unit: &Unit) -> bool {
        let id_wanted = |id| self.ids.is_empty() || self.ids.contains(&id);
        self.temporal_ids
            .contains(&(unit.header.temporal_id_plus1() - 1))
            && unit.id.is_none_or(id_wanted)
    }
}

#[derive(Debug, Clone)]
pub struct SendSettings {
    pub wire: Wire,
    pub aggregation: Aggregation,
    pub subset: Subset,
    pub config_interval: Interval,
}

#[derive(Debug, Default)]
pub struct NalPacketizer {
    headers: HeaderReader,
    sets: ParameterSets,
    /// When an access unit last had all parameter sets.
    sets_sent: Option<Nanos>,
    sets_wanted: bool,
    next_don: u16,
    withheld: BTreeSet<u16>,
    stopped: BTreeSet<u16>,
    units: Vec<Unit>,
    /// The access unit and the parameter sets that were added to it.
    amended: Vec<u8>,
    /// Units that wait for more to share their packet, and how they are to be sent.
    held: Vec<Unit>,
    held_data: Vec<u8>,
    held_as: Option<(Wire, Aggregation)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Description {
    pub mesh_profile: Option<MeshProfile>,
    /// The ids that are withheld, or wait for a random access point.
    pub stopped: BTreeSet<u16>,
}

fn check(data: &[u8]) -> Result<(), Error> {
    let mut units = Units::new(data, LENGTH_LEN);
    for unit in units.by_ref().take(MAX_UNITS) {
        NalHeader::parse(unit).map(drop)?;
    }
    match units.next() {
        Some(_) => Err(Error::TooLarge {
            what: "the number of NAL units in an access unit",
            limit: MAX_UNITS,
        }),
        None if units.rest().is_empty() => Ok(()),
        None => Err(Error::Truncated("NAL unit behind a 4-byte length")),
    }
}

impl NalPacketizer {
    /// Stops the units with these ids at once. Others that were stopped start again at a random
    /// access point, and the result tells whether there are any.
    pub fn withhold(&mut self, ids: BTreeSet<u16>) -> bool {
        self.stopped.extend(&ids);
        self.withheld = ids;
        self.stopped.len() > self.withheld.len()
    }

    /// Lists the units that can be sent. One whose id cannot be read has none yet.
    fn list(
        &mut self,
        data: &[u8],
        time: Nanos,
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) {
        let wire = settings.wire;
        let ids_needed = wire.id_place != IdPlace::Nowhere
            || !settings.subset.ids.is_empty()
            || !self.stopped.is_empty();
        self.units.clear();
        self.sets.age();
        let mut end = 0;
        for unit in Units::new(data, LENGTH_LEN) {
            end += LENGTH_LEN + unit.len();
            let header = NalHeader([unit[0], unit[1]]);
            let kind = header.kind();
            if wire.is_reserved(kind) {
                sink.warn(&format!(
                    "A NAL unit was dropped: its type {kind} is reserved for RTP"
                ));
                continue;
            }
            if header.temporal_id_plus1() == 0 {
                sink.warn("A NAL unit was dropped: its nal_temporal_id_plus1 is zero");
                continue;
            }
            if header.forbidden() {
                sink.warn("A NAL unit has its forbidden bit set, so receivers may drop it");
            }
            self.sets.offer(wire.syntax, unit);
            let has_id = wire.syntax.has_id(kind);
            let role = wire.syntax.role(kind);
            let may_be_skip = wire.syntax != Syntax::Atlas
                && role
                    == Role::Coded {
                        random_access: true,
                    };
            let read = if has_id && !ids_needed && !may_be_skip {
                Ok(None)
            } else {
                self.headers.read(wire.syntax, unit)
            };
            let coded = read.unwrap_or_else(|cause| {
                if ids_needed {
                    sink.warn(&format!(
                        "Ids cannot be read, so units are sent with id 0: {cause}"
                    ));
                }
                None
            });
            self.units.push(Unit {
                range: end - unit.len()..end,
                header,
                id: coded.map(|coded| coded.id).filter(|_| has_id),
                don: 0,
                random_access: role.given(coded)
                    == Role::Coded {
                        random_access: true,
                    },
                timing: Timing {
                    time,
                    marker: false,
                },
            });
        }
    }

    /// At a random access point, adds the parameter sets that it lacks if they are due.
    fn add_parameter_sets(&mut self, data: &[u8], time: Nanos, settings: &SendSettings) {
        self.amended.clear();
        let role = |unit: &Unit| settings.wire.syntax.role(unit.header.kind());
        if !self.units.iter().any(|unit| unit.random_access) {
            return;
        }
        let due = self.sets_wanted || settings.config_interval.has_passed(self.sets_sent, time);
        let lacking = |wanted| self.sets.old(wanted).next().is_some();
        let complete = !lacking(Role::SequenceSet) && !lacking(Role::FrameSet);
        if due || complete {
            self.sets_sent = Some(time);
            self.sets_wanted = false;
        }
        if complete || !due {
            return;
        }
        self.amended.extend_from_slice(data);
        for wanted in [Role::SequenceSet, Role::FrameSet] {
            let place = self.units.iter().position(|unit| match wanted {
                Role::SequenceSet => role(unit) != Role::Delimiter,
                _ => role(unit).is_coded(),
            });
            let added = self.sets.old(wanted).map(|set| {
                self.amended.extend_from_slice(set);
                Unit {
                    range: self.amended.len() - set.len()..self.amended.len(),
                    header: NalHeader([set[0], set[1]]),
                    id: None,
                    don: 0,
                    random_access: false,
                    timing: Timing {
                        time,
                        marker: false,
                    },
                }
            });
            let place = place.unwrap_or(0);
            self.units.splice(place..place, added);
        }
    }

    /// Numbers all units and keeps the subset. Units from `added_at` on are not the stream's own.
    fn number_and_choose(&mut self, added_at: usize, settings: &SendSettings) {
        for unit in &mut self.units {
            // The other streams of this bitstream do not know of added units, so they take
            // no number of their own.
            let own_number = unit.range.start < added_at || settings.subset.is_everything();
            self.next_don = self.next_don.wrapping_add(own_number.into());
            unit.don = self.next_don.wrapping_sub(1);
        }
        self.units.retain(|unit| {
            if let Some(id) = unit
                .id
                .filter(|id| unit.random_access && !self.withheld.contains(id))
            {
                self.stopped.remove(&id);
            }
            settings.subset.has(unit) && unit.id.is_none_or(|id| !self.stopped.contains(&id))
        });
        for unit in &mut self.units {
            unit.id = unit
                .id
                .or(settings.wire.syntax.has_id(unit.header.kind()).then_some(0));
        }
        if let Some(last) = self.units.last_mut() {
            last.timing.marker = true;
        }
    }

    /// Sends the held units, but for a last packet that more could go in unless `all`.
    fn send_held(
        &mut self,
        all: bool,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let Some((wire, aggregation)) = self.held_as.filter(|_| !self.held.is_empty()) else {
            return Ok(());
        };
        sink.require(Group::min_payload(wire), "the payload headers")?;
        let room = sink.max_payload();
        let mut sent = 0;
        let mut result = Ok(());
        while let Some(group) = Group::first(&self.held[sent..], wire, aggregation, room) {
            let is_last = sent + group.units.len() == self.held.len();
            let has_time =
                matches!(aggregation, Aggregation::AcrossFrames(span) if group.span() < span);
            if !all && is_last && has_time && group.payload_len() < room {
                break;
            }
            sent += group.units.len();
            result = result.and_then(|()| group.send(&self.held_data, sink));
        }
        self.held.drain(..sent);
        let start = self
            .held
            .first()
            .map_or(self.held_data.len(), |unit| unit.range.start);
        self.held_data.drain(..start);
        for unit in &mut self.held {
            unit.range = unit.range.start - start..unit.range.end - start;
        }
        result
    }
}

impl Packetizer for NalPacketizer {
    type Settings = SendSettings;
    type Description = Description;

    fn packetize(
        &mut self,
        data: &[u8],
        time: Nanos,
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let SendSettings {
            wire, aggregation, ..
        } = *settings;
        if self.held_as != Some((wire, aggregation)) {
            self.drain(sink)?;
            self.held_as = Some((wire, aggregation));
        }
        check(data)?;
        self.list(data, time, settings, sink);
        self.add_parameter_sets(data, time, settings);
        self.number_and_choose(data.len(), settings);
        sink.announce(Description {
            mesh_profile: self.headers.mesh_profile(),
            stopped: self.stopped.clone(),
        })?;
        sink.require(Group::min_payload(wire), "the payload headers")?;

        let data = if self.amended.is_empty() {
            data
        } else {
            &self.amended
        };
        if let Aggregation::AcrossFrames(_) = aggregation {
            for unit in &self.units {
                let start = self.held_data.len();
                self.held_data.extend_from_slice(&data[unit.range.clone()]);
                self.held.push(Unit {
                    range: start..self.held_data.len(),
                    ..unit.clone()
                });
            }
            return self.send_held(false, sink);
        }
        let mut rest = &self.units[..];
        while let Some(group) = Group::first(rest, wire, aggregation, sink.max_payload()) {
            group.send(data, sink)?;
            rest = &rest[group.units.len()..];
        }
        Ok(())
    }

    fn drain(&mut self, sink: &mut impl PacketSink<Description>) -> Result<(), SendError> {
        self.send_held(true, sink)
    }

    fn held_since(&self) -> Option<Nanos> {
        self.held.first().map(|unit| unit.timing.time)
    }

    fn latency(settings: &SendSettings) -> Nanos {
        match settings.aggregation {
            Aggregation::AcrossFrames(span) => span,
            Aggregation::None | Aggregation::WithinFrame => 0,
        }
    }

    fn flush(&mut self) {
        self.held.clear();
        self.held_data.clear();
        self.sets_sent = None;
    }

    fn resend_configuration(&mut self) {
        self.sets_wanted = true;
    }
}
