// SPDX-License-Identifier: MPL-2.0

//! Empty tiles in the place of those that a sender has left out. Decoders expect every tile.

use super::header::{TileHeader, TileType};
use crate::bits::{BitSink, Bits};
use crate::nal::{HEADER_LEN, NalHeader};
use crate::v3c::AtlasSets;

/// The patch mode that ends a tile, and the stop bit.
const NO_PATCHES: u8 = 0x1f;

trait EmptyTile: Fn(u16) -> Option<Vec<u8>> {}

impl<F: Fn(u16) -> Option<Vec<u8>>> EmptyTile for F {}

#[derive(Debug, Default)]
pub struct TileFiller(AtlasSets);

impl TileFiller {
    /// The ids of all tiles of its frame, and what makes an empty tile from its header.
    fn model<'a>(&self, unit: &'a [u8]) -> Option<(Vec<u16>, impl EmptyTile + use<'a>)> {
        let mut bits = Bits::new(unit.get(HEADER_LEN..)?, "atlas tile");
        let kind = NalHeader::parse(unit).ok()?.kind();
        let start = self.0.tile_start(kind, &mut bits).ok()?;
        TileHeader::read(&mut bits, &start)
            .ok()
            .filter(|header| header.tile_type != TileType::Skip)?;
        let count = u16::try_from(start.frame.layout.count)
            .ok()
            .filter(|&count| usize::from(count) <= super::MAX_TILES)?;
        let ids = if start.frame.listed_ids.is_empty() {
            (0..count).collect()
        } else {
            start.frame.listed_ids.clone()
        };
        let place = start.id_bits.clone();
        let end = bits.position();
        let empty = move |id: u16| {
            let mut out = unit[..HEADER_LEN].to_vec();
            let mut source = Bits::new(&unit[HEADER_LEN..], "atlas tile");
            let mut sink = BitSink::new(&mut out);
            sink.copy(&mut source, place.start)
                .and_then(|()| source.skip(place.end - place.start))
                .ok()?;
            sink.u((place.end - place.start) as u32, id.into());
            sink.copy(&mut source, end - place.end).ok()?;
            sink.u(8, NO_PATCHES.into());
            sink.finish();
            Some(out)
        };
        Some((ids, empty))
    }

    /// Takes the NAL units of each V-PCC atlas frame, and adds the tiles that it lacks.
    pub fn complete(&mut self, units: &mut Vec<Vec<u8>>) -> Option<()> {
        let mut tiles = Vec::new();
        for (place, unit) in units.iter().enumerate() {
            let header = self
                .0
                .read(NalHeader::parse(unit).ok()?.kind(), &unit[HEADER_LEN..])
                .ok()?;
            tiles.extend(header.map(|header| (header.id, place)));
        }
        let sibling = units[tiles.first()?.1].clone();
        let (ids, empty) = self.model(&sibling)?;
        let mut next = tiles[0].1;
        let mut added = Vec::new();
        for id in ids {
            match tiles.iter().find(|tile| tile.0 == id) {
                Some(&(_, place)) => next = next.max(place + 1),
                None => added.push((next, empty(id)?)),
            }
        }
        for (place, unit) in added.into_iter().rev() {
            units.insert(place, unit);
        }
        Some(())
    }
}
