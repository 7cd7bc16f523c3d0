// SPDX-License-Identifier: MPL-2.0

//! The header extensions in which a sender tells which regions it sends, and what they are.

use std::collections::BTreeMap;

use rtppro_bitstream::be16;

use super::region::MAX_REGIONS;
use super::selection::RegionIds;
use super::{Bounds, Region};

/// The most data in an element of the two-byte form.
const MAX_ELEMENT_LEN: usize = 255;
/// The `appbits` of the first and last packet of a table.
pub const STARTS: u8 = 0b10;
pub const ENDS: u8 = 0b01;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The ids of the regions that are sent.
    Static,
    /// The regions that are sent, in full.
    Arbitrary,
    /// All regions there are.
    Dynamic,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Static, Self::Arbitrary, Self::Dynamic];

    pub const fn uri(self) -> &'static str {
        match self {
            Self::Static => "urn:ietf:params:rtp-hdrext:static-3d-regions-sent",
            Self::Arbitrary => "urn:ietf:params:rtp-hdrext:arbitrary-3d-regions-sent",
            Self::Dynamic => "urn:ietf:params:rtp-hdrext:dynamic-3d-regions-sent",
        }
    }

    pub fn of_uri(uri: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.uri().eq_ignore_ascii_case(uri))
    }

    /// The data of one element for each packet. A table is written even if a region does not fit `room`.
    pub fn write(self, regions: &[Region], room: usize) -> Vec<Vec<u8>> {
        let room = room.min(MAX_ELEMENT_LEN);
        let mut regions = Vec::from_iter(regions);
        if self != Self::Dynamic {
            regions.sort_by_key(|region| region.id);
        }
        let start = || (regions.len() as u16).to_be_bytes().to_vec();
        let mut parts = vec![start()];
        for region in &regions {
            let mut data = Vec::new();
            if self == Self::Static {
                data.extend(region.id.to_be_bytes());
            } else {
                region.bounds.write(&mut data);
                data.extend(
                    [region.id, region.tiles.len() as u16]
                        .iter()
                        .chain(&region.tiles)
                        .flat_map(|number| number.to_be_bytes()),
                );
            }
            match parts.last_mut().filter(|part| {
                part.len() + data.len() <= room || (self == Self::Dynamic && part.len() == 2)
            }) {
                Some(part) => part.extend(data),
                None if self == Self::Dynamic || 2 + data.len() <= room => {
                    parts.push([start(), data].concat())
                }
                None => return Vec::new(),
            }
        }
        parts
    }

    /// The count that an element states, and the regions in it. Zero padding may follow them.
    pub fn read(self, data: &[u8]) -> Option<(usize, Vec<Region>)> {
        let count = usize::from(be16(data, 0)?);
        let mut rest = &data[2..];
        let mut regions = Vec::new();
        while regions.len() < count && rest.len() >= if self == Self::Static { 2 } else { 4 } {
            let mut region = Region::default();
            if self != Self::Static {
                region.bounds = Bounds::read(rest.split_off(..Bounds::LEN)?.try_into().ok()?);
            }
            let mut number = || be16(rest.split_off(..2)?, 0);
            region.id = number()?;
            if self != Self::Static {
                region.tiles = (0..number()?).map(|_| number()).collect::<Option<_>>()?;
            }
            regions.push(region);
        }
        Some((count, regions))
    }
}

/// What a packet has changed.
#[derive(Debug, Default)]
pub struct Changes {
    pub sent: bool,
    pub table: bool,
}

/// Follows what a sender tells.
#[derive(Debug, Default)]
pub struct Answers {
    pub sent: Option<RegionIds>,
    /// Boxes and tiles of the regions sent, as far as the sender has told them with those.
    described: Vec<Region>,
    pub table: Vec<Region>,
    /// Lists of regions sent whose last parts are still to come, with their counts: static, and arbitrary.
    lists: [(usize, Vec<Region>); 2],
    /// A table whose last packet is still to come, and the count that each packet has stated.
    open: Option<(Vec<Region>, Vec<usize>)>,
    due: Option<u16>,
}

impl Answers {
    /// Takes every packet. `element` gives its data of a kind, and `appbits` are of its header.
    pub fn read<'a>(
        &mut self,
        sequence_number: u16,
        appbits: u8,
        element: impl Fn(Kind) -> Option<&'a [u8]>,
    ) -> Changes {
        if self.due.replace(sequence_number.wrapping_add(1)) != Some(sequence_number) {
            self.open = Default::default();
            self.lists = Default::default();
        }
        let mut changes = Changes::default();
        if let Some(data) = element(Kind::Dynamic) {
            changes.table = self.add_part(appbits, data).is_some();
        }
        let [listed, described] =
            [Kind::Static, Kind::Arbitrary].map(|kind| self.add_to_list(kind, element(kind)?));
        if let Some(regions) = listed.as_ref().or(described.as_ref()) {
            let sent = Some(regions.iter().map(|region| region.id).collect());
            changes.sent = self.sent != sent;
            self.sent = sent;
        }
        if changes.table || described.is_some() {
            let before = self.regions_sent();
            self.described = described.unwrap_or_default();
            changes.sent |= self.regions_sent() != before;
        }
        changes
    }

    /// Those of the regions sent whose boxes are known.
    pub fn regions_sent(&self) -> Vec<Region> {
        let known: BTreeMap<_, _> = self
            .table
            .iter()
            .chain(&self.described)
            .map(|region| (region.id, region))
            .collect();
        let plain = |region: &&Region| Region {
            id: region.id,
            bounds: region.bounds,
            tiles: region.tiles.clone(),
            ..Region::default()
        };
        self.sent
            .iter()
            .flatten()
            .filter_map(|id| known.get(id))
            .map(plain)
            .collect()
    }

    /// Gives the list once it is whole. The parts of a long one each have its count, and rising ids.
    fn add_to_list(&mut self, kind: Kind, data: &[u8]) -> Option<Vec<Region>> {
        let (count, part) = kind.read(data)?;
        let (stated, list) = &mut self.lists[kind as usize];
        let follows = list
            .last()
            .zip(part.first())
            .is_some_and(|(last, next)| last.id < next.id);
        if std::mem::replace(stated, count) != count
            || !follows
            || list.len() + part.len() > count.min(MAX_REGIONS)
        {
            list.clear();
        }
        list.extend(part);
        (list.len() == count).then(|| std::mem::take(list))
    }

    /// Gives `Some` if the table has changed.
    fn add_part(&mut self, appbits: u8, data: &[u8]) -> Option<()> {
        let open = self.open.take();
        let (count, regions) = Kind::Dynamic.read(data)?;
        // The bits are defined for a table in several packets, so one that is whole needs none.
        let alone = appbits == 0 && open.is_none() && regions.len() == count;
        let (mut table, mut counts) = if appbits & STARTS != 0 || alone {
            Default::default()
        } else {
            open?
        };
        table.extend(regions);
        counts.push(count);
        if table.len().max(counts.len()) > MAX_REGIONS {
            return None;
        }
        if appbits & ENDS == 0 && !alone {
            self.open = Some((table, counts));
            return None;
        }
        counts
            .iter()
            .all(|&count| count == table.len())
            .then_some(())?;
        let shape = |regions: &[Region]| {
            regions
                .iter()
                .map(|region| (region.id, region.bounds))
                .collect::<Vec<_>>()
        };
        // The table from the SDP has names, and no tiles.
        let same = |(old, new): (&Region, &Region)| old.tiles.is_empty() || old.tiles == new.tiles;
        if shape(&table) == shape(&self.table) && self.table.iter().zip(&table).all(same) {
            let has_new_tiles = self
                .table
                .iter()
                .zip(&table)
                .any(|(old, new)| old.tiles != new.tiles);
            for (old, new) in self.table.iter_mut().zip(table) {
                old.tiles = new.tiles;
            }
            return has_new_tiles.then_some(());
        }
        self.table = table;
        Some(())
    }
}
