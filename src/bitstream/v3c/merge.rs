// SPDX-License-Identifier: MPL-2.0

//! Makes one sequence of NAL units from what one or several streams carried of a component.

use std::collections::{BTreeMap, HashSet};

use super::UnitHeader;
use crate::bitstream::nal::{LENGTH_LEN, NalHeader, Role, Syntax, Units};
use crate::bitstream::time::{Nanos, SAME_TIME};
use crate::bitstream::video::{Codec, PictureReader};

/// What one stream carried of an access unit.
#[derive(Debug)]
pub struct Part {
    pub header: UnitHeader,
    pub time: Nanos,
    /// Which stream.
    source: usize,
    /// Each with its role, and its decoding order number if it has one.
    units: Vec<(Vec<u8>, Role, Option<u16>)>,
    /// A decoder can begin with it.
    pub starts: bool,
}

/// The NAL units of a byte stream (Annex B of the video standards).
fn between_start_codes(data: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut ends = memchr::memmem::find_iter(data, &[0, 0, 1])
        .chain([data.len()])
        .peekable();
    std::iter::from_fn(move || {
        let (start, end) = (ends.next()? + 3, *ends.peek()?);
        let unit = &data[start..end];
        Some(
            &unit[..unit
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1)],
        )
    })
    .filter(|unit| !unit.is_empty())
}

impl Part {
    /// From units behind 4-byte lengths. `None` if they do not add up.
    pub fn of_nal_stream(
        header: UnitHeader,
        time: Nanos,
        source: usize,
        syntax: Syntax,
        data: &[u8],
        dons: &[Option<u16>],
    ) -> Option<Self> {
        let mut reader = Units::new(data, LENGTH_LEN);
        let read = |(index, unit): (usize, &[u8])| {
            Some((
                unit.to_vec(),
                syntax.role(NalHeader::parse(unit).ok()?.kind()),
                dons.get(index).copied().flatten(),
            ))
        };
        let units: Vec<_> = reader
            .by_ref()
            .enumerate()
            .map(read)
            .collect::<Option<_>>()?;
        let roles = || units.iter().map(|unit| unit.1);
        let starts = roles().any(|role| role == Role::SequenceSet)
            && !roles().any(|role| {
                role == Role::Coded {
                    random_access: false,
                }
            });
        reader.rest().is_empty().then_some(Self {
            header,
            time,
            source,
            units,
            starts,
        })
    }

    /// From a byte stream. `rtph265depay` doubles parameter sets; the later copies stay.
    pub fn of_video(
        header: UnitHeader,
        time: Nanos,
        source: usize,
        codec: Codec,
        data: &[u8],
    ) -> Self {
        let reader = PictureReader::new(codec);
        let all: Vec<_> = between_start_codes(data)
            .map(|unit| (unit, reader.unit_type(unit).role))
            .collect();
        let mut seen = HashSet::new();
        let mut is_kept = |(unit, role): &(&'_ [u8], Role)| {
            if role.is_coded() {
                seen.clear();
            }
            role.is_coded() || *role == Role::Suffix || seen.insert(unit.to_vec())
        };
        let mut units: Vec<_> = all
            .iter()
            .rev()
            .filter(|unit| is_kept(unit))
            .map(|(unit, role)| (unit.to_vec(), *role, None))
            .collect();
        units.reverse();
        let first_coded = all.iter().map(|unit| unit.1).find(|role| role.is_coded());
        Self {
            header,
            time,
            source,
            units,
            starts: first_coded
                == Some(Role::Coded {
                    random_access: true,
                }),
        }
    }

    pub fn size(&self) -> usize {
        size_of::<Self>()
            + self
                .units
                .iter()
                .map(|unit| size_of_val(unit) + unit.0.len())
                .sum::<usize>()
    }
}

/// The units in decoding order. Those that several streams carried are there once.
pub fn units(parts: Vec<Part>) -> Vec<Vec<u8>> {
    if parts.iter().all(|part| part.source == parts[0].source) {
        return parts
            .into_iter()
            .flat_map(|part| part.units)
            .map(|unit| unit.0)
            .collect();
    }
    if parts
        .iter()
        .all(|part| part.units.iter().any(|unit| unit.2.is_some()))
    {
        by_number(parts)
    } else {
        by_time(parts)
    }
}

fn by_number(parts: Vec<Part>) -> Vec<Vec<u8>> {
    let mut ordered: BTreeMap<i64, Vec<Vec<u8>>> = BTreeMap::new();
    let mut seen = HashSet::new();
    let mut last: Option<i64> = None;
    for part in parts {
        // Units from the session description have no number, and go before the first that has.
        let first = part.units.iter().find_map(|unit| unit.2).unwrap_or(0);
        for (unit, _, don) in part.units {
            let don = don.unwrap_or(first.wrapping_sub(1));
            let number = last.map_or(don.into(), |last| {
                last + i64::from(don.wrapping_sub(last as u16) as i16)
            });
            last = Some(number);
            if seen.insert((number, unit.clone())) {
                ordered.entry(number).or_default().push(unit);
            }
        }
    }
    ordered.into_values().flatten().collect()
}

/// Without numbers, frames are taken to be decoded in the order of their times.
fn by_time(mut parts: Vec<Part>) -> Vec<Vec<u8>> {
    parts.sort_by_key(|part| part.time);
    let mut merged = Vec::new();
    for frame in parts.chunk_by_mut(|a, b| b.time - a.time <= SAME_TIME) {
        frame.sort_by_key(|part| part.source);
        let mut seen = HashSet::new();
        let mut units: Vec<_> = frame
            .iter()
            .flat_map(|part| &part.units)
            .filter(|unit| seen.insert(&unit.0))
            .collect();
        units.sort_by_key(|unit| unit.1.rank());
        merged.extend(units.into_iter().map(|unit| unit.0.clone()));
    }
    merged
}
