// SPDX-License-Identifier: MPL-2.0

//! The RTP header extensions in which a sender reports which 3D regions it is sending, and
//! describes those regions.

use std::collections::BTreeMap;

use rtppro_bitstream::be16;

use super::region::MAX_REGIONS;
use super::selection::RegionIds;
use super::{Bounds, Region};

/// The maximum data length in bytes of a header extension element in the two-byte header form (RFC
/// 8285).
const MAX_ELEMENT_LEN: usize = 255;
/// The `appbits` flag that marks the first packet of a region table.
pub const STARTS: u8 = 0b10;
/// The `appbits` flag that marks the last packet of a region table.
pub const ENDS: u8 = 0b01;

/// The three RTP header extensions that report 3D regions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RegionExtension {
    /// Lists the ids of the regions that are being sent.
    Static,
    /// Lists the regions that are being sent, with their bounding boxes and tile ids.
    Arbitrary,
    /// Carries the region table, which describes every region of the scene.
    Dynamic,
}

impl RegionExtension {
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

    /// Serialises `regions` as extension elements of at most `room` bytes, one element per packet.
    ///
    /// If a single region does not fit in `room`, a `Dynamic` table is still written, with an
    /// oversized element. The other kinds then return no elements.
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

    /// Parses an extension element. Returns the total region count that the element declares, and
    /// the regions that this element contains. Zero padding may follow the regions.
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

/// Indicates which fields of [`RegionReports`] were changed by the header extensions of one packet.
#[derive(Debug, Default)]
pub struct RegionReportChanges {
    /// The set of regions being sent, or the description of one of them, has changed.
    pub sent: bool,
    /// The region table has changed.
    pub table: bool,
}

/// Receiver state that tracks the sender's region table, and the regions that it is sending, from
/// RTP header extensions.
#[derive(Debug, Default)]
pub struct RegionReports {
    pub sent: Option<RegionIds>,
    /// The bounding boxes and tile ids of the regions being sent, if the sender reported them in
    /// the `Arbitrary` extension.
    described: Vec<Region>,
    pub table: Vec<Region>,
    /// The partly received `Static` and `Arbitrary` region lists, in that order, each with its
    /// declared region count.
    partial_lists: [(usize, Vec<Region>); 2],
    /// The partly received region table, and the region count that each of its packets declared.
    partial_table: Option<(Vec<Region>, Vec<usize>)>,
    /// The sequence number that the next packet has if no packet is lost.
    next_sequence_number: Option<u16>,
}

impl RegionReports {
    /// Processes the header extensions of a packet. Call this for every packet, so that packet loss
    /// is detected. `element` returns the packet's data for an extension, and `appbits` comes from
    /// the packet's two-byte extension header.
    pub fn read<'a>(
        &mut self,
        sequence_number: u16,
        appbits: u8,
        element: impl Fn(RegionExtension) -> Option<&'a [u8]>,
    ) -> RegionReportChanges {
        if self
            .next_sequence_number
            .replace(sequence_number.wrapping_add(1))
            != Some(sequence_number)
        {
            self.partial_table = Default::default();
            self.partial_lists = Default::default();
        }
        let mut changes = RegionReportChanges::default();
        if let Some(data) = element(RegionExtension::Dynamic) {
            changes.table = self.add_to_table(appbits, data).is_some();
        }
        let [listed, described] = [RegionExtension::Static, RegionExtension::Arbitrary]
            .map(|kind| self.add_to_list(kind, element(kind)?));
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

    /// Returns the regions that are being sent, omitting any whose bounding box is unknown.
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

    /// Adds an extension element to a region list, and returns the list once it is complete. When a
    /// list spans several packets, each element declares the same total count, and the region ids
    /// ascend.
    fn add_to_list(&mut self, kind: RegionExtension, data: &[u8]) -> Option<Vec<Region>> {
        let (count, part) = kind.read(data)?;
        let (stated, list) = &mut self.partial_lists[kind as usize];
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

    /// Adds an extension element to the partly received region table. Returns `Some` if the element
    /// completes a table that changes `self.table`.
    fn add_to_table(&mut self, appbits: u8, data: &[u8]) -> Option<()> {
        let partial_table = self.partial_table.take();
        let (count, regions) = RegionExtension::Dynamic.read(data)?;
        // The start and end flags are defined for a table that spans several packets, so a table
        // that is complete in one packet is accepted without them.
        let alone = appbits == 0 && partial_table.is_none() && regions.len() == count;
        let (mut table, mut counts) = if appbits & STARTS != 0 || alone {
            Default::default()
        } else {
            partial_table?
        };
        table.extend(regions);
        counts.push(count);
        if table.len().max(counts.len()) > MAX_REGIONS {
            return None;
        }
        if appbits & ENDS == 0 && !alone {
            self.partial_table = Some((table, counts));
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
        // A table from the SDP has region names but no tile ids. If the received table has the same
        // regions, keep the names and update only the tile ids.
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
