// SPDX-License-Identifier: MPL-2.0

//! Packetizes access units of NAL units. It selects the NAL units to send, repeats parameter sets
//! and assigns decoding order numbers.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use rtppro_bitstream::Error;
use rtppro_bitstream::nal::{
    HeaderReader, LENGTH_LEN, MAX_UNITS, NalCategory, NalHeader, ParameterSets, Syntax, Units,
};
use rtppro_bitstream::time::Nanos;
use rtppro_bitstream::vdmc::MeshProfile;

use super::packets::{Aggregation, OutgoingUnit, PacketGroup};
use super::wire::{IdFieldPosition, PayloadLayout};
use crate::{ConfigInterval, PacketSink, Packetizer, SendError, Timing};

/// Selects the NAL units of a bitstream that one RTP stream carries, by id and temporal layer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NalUnitFilter {
    /// The tile, submesh or displacement ids to send. An empty list selects all ids. NAL units
    /// whose type has no id are not filtered by this list.
    pub ids: Vec<u16>,
    pub temporal_ids: RangeInclusive<u8>,
}

impl NalUnitFilter {
    pub const MAX_TEMPORAL_ID: u8 = 6;

    pub fn is_everything(&self) -> bool {
        self.ids.is_empty() && self.temporal_ids == (0..=Self::MAX_TEMPORAL_ID)
    }

    fn has(&self, unit: &OutgoingUnit) -> bool {
        let id_wanted = |id| self.ids.is_empty() || self.ids.contains(&id);
        self.temporal_ids
            .contains(&(unit.header.temporal_id_plus1() - 1))
            && unit.id.is_none_or(id_wanted)
    }
}

#[derive(Debug, Clone)]
pub struct SendSettings {
    pub wire: PayloadLayout,
    pub aggregation: Aggregation,
    pub subset: NalUnitFilter,
    pub config_interval: ConfigInterval,
}

#[derive(Debug, Default)]
pub struct NalPacketizer {
    headers: HeaderReader,
    sets: ParameterSets,
    /// The time of the last random access point that was sent with all parameter sets.
    sets_sent: Option<Nanos>,
    sets_wanted: bool,
    next_don: u16,
    /// The ids that the caller has excluded with [`Self::withhold`].
    withheld: BTreeSet<u16>,
    /// The ids that are not being sent: the withheld ids, and the ids that wait for a random access
    /// point to resume.
    stopped: BTreeSet<u16>,
    units: Vec<OutgoingUnit>,
    /// A copy of the access unit followed by the repeated parameter sets. Empty if no parameter
    /// sets were added.
    amended: Vec<u8>,
    /// The NAL units that are buffered for aggregation with those of later frames. Their bytes are
    /// in `held_data`.
    held: Vec<OutgoingUnit>,
    held_data: Vec<u8>,
    /// The settings with which the buffered NAL units must be sent.
    held_as: Option<(PayloadLayout, Aggregation)>,
}

/// The stream state that the packetizer reports to its packet sink.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Description {
    pub mesh_profile: Option<MeshProfile>,
    /// The tile, submesh or displacement ids that are not being sent, because they are withheld or
    /// wait for a random access point to resume.
    pub stopped: BTreeSet<u16>,
}

fn validate_access_unit(data: &[u8]) -> Result<(), Error> {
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
    /// Immediately stops sending the NAL units with these ids. Previously stopped ids that are not
    /// in `ids` resume at their next random access point. Returns whether any id is waiting to
    /// resume.
    pub fn withhold(&mut self, ids: BTreeSet<u16>) -> bool {
        self.stopped.extend(&ids);
        self.withheld = ids;
        self.stopped.len() > self.withheld.len()
    }

    /// Fills `self.units` with the NAL units of `data` that are valid for RTP. If the id of a NAL
    /// unit cannot be parsed, it is left as `None` for now.
    fn collect_units(
        &mut self,
        data: &[u8],
        time: Nanos,
        settings: &SendSettings,
        sink: &mut impl PacketSink<Description>,
    ) {
        let wire = settings.wire;
        let ids_needed = wire.id_place != IdFieldPosition::Nowhere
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
                    == NalCategory::Coded {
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
                        "Ids cannot be read from the NAL units, so they are sent with id 0: {cause}"
                    ));
                }
                None
            });
            self.units.push(OutgoingUnit {
                range: end - unit.len()..end,
                header,
                id: coded.map(|coded| coded.id).filter(|_| has_id),
                don: 0,
                random_access: role.given(coded)
                    == NalCategory::Coded {
                        random_access: true,
                    },
                timing: Timing {
                    time,
                    marker: false,
                },
            });
        }
    }

    /// If the access unit is a random access point and the parameter sets are due for repetition,
    /// inserts the parameter sets that it does not already contain.
    fn add_parameter_sets(&mut self, data: &[u8], time: Nanos, settings: &SendSettings) {
        self.amended.clear();
        let role = |unit: &OutgoingUnit| settings.wire.syntax.role(unit.header.kind());
        if !self.units.iter().any(|unit| unit.random_access) {
            return;
        }
        let due = self.sets_wanted || settings.config_interval.has_passed(self.sets_sent, time);
        let lacking = |wanted| self.sets.old(wanted).next().is_some();
        let complete = !lacking(NalCategory::SequenceSet) && !lacking(NalCategory::FrameSet);
        if due || complete {
            self.sets_sent = Some(time);
            self.sets_wanted = false;
        }
        if complete || !due {
            return;
        }
        self.amended.extend_from_slice(data);
        for wanted in [NalCategory::SequenceSet, NalCategory::FrameSet] {
            let place = self.units.iter().position(|unit| match wanted {
                NalCategory::SequenceSet => role(unit) != NalCategory::Delimiter,
                _ => role(unit).is_coded(),
            });
            let added = self.sets.old(wanted).map(|set| {
                self.amended.extend_from_slice(set);
                OutgoingUnit {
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

    /// Assigns a decoding order number to every NAL unit, then removes the NAL units that are
    /// stopped or outside the configured subset. NAL units at byte offset `added_at` or later are
    /// repeated parameter sets that the packetizer inserted.
    fn assign_dons_and_filter(&mut self, added_at: usize, settings: &SendSettings) {
        for unit in &mut self.units {
            // If the bitstream is split across several RTP streams, the other payloaders do not see
            // the inserted parameter sets. To keep the numbering in step, an inserted NAL unit
            // reuses the previous decoding order number.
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

    /// Sends the buffered NAL units. Unless `all` is true, the last packet stays buffered if later
    /// NAL units could still be aggregated into it.
    fn send_held(
        &mut self,
        all: bool,
        sink: &mut impl PacketSink<Description>,
    ) -> Result<(), SendError> {
        let Some((wire, aggregation)) = self.held_as.filter(|_| !self.held.is_empty()) else {
            return Ok(());
        };
        sink.require(PacketGroup::min_payload(wire), "the payload headers")?;
        let room = sink.max_payload();
        let mut sent = 0;
        let mut result = Ok(());
        while let Some(group) = PacketGroup::first(&self.held[sent..], wire, aggregation, room) {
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
        validate_access_unit(data)?;
        self.collect_units(data, time, settings, sink);
        self.add_parameter_sets(data, time, settings);
        self.assign_dons_and_filter(data.len(), settings);
        sink.announce(Description {
            mesh_profile: self.headers.mesh_profile(),
            stopped: self.stopped.clone(),
        })?;
        sink.require(PacketGroup::min_payload(wire), "the payload headers")?;

        let data = if self.amended.is_empty() {
            data
        } else {
            &self.amended
        };
        if let Aggregation::AcrossFrames(_) = aggregation {
            for unit in &self.units {
                let start = self.held_data.len();
                self.held_data.extend_from_slice(&data[unit.range.clone()]);
                self.held.push(OutgoingUnit {
                    range: start..self.held_data.len(),
                    ..unit.clone()
                });
            }
            return self.send_held(false, sink);
        }
        let mut rest = &self.units[..];
        while let Some(group) = PacketGroup::first(rest, wire, aggregation, sink.max_payload()) {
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
