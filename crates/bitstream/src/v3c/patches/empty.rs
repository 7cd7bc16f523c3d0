// SPDX-License-Identifier: MPL-2.0

//! Inserts empty atlas tiles in place of the tiles that a sender omitted, because decoders expect
//! every tile of a frame to be present.

use super::header::{TileHeader, TileType};
use crate::bits::{SyntaxReader, SyntaxWriter};
use crate::nal::{HEADER_LEN, NalHeader};
use crate::v3c::AtlasParameterSets;

/// The complete data of a tile without patches: the end-of-tile patch mode, followed by the stop
/// bit.
const NO_PATCHES: u8 = 0x1f;

/// A function that builds the NAL unit of an empty tile with the given tile id.
trait EmptyTileBuilder: Fn(u16) -> Option<Vec<u8>> {}

impl<F: Fn(u16) -> Option<Vec<u8>>> EmptyTileBuilder for F {}

/// Adds an empty tile to a V-PCC atlas frame for each tile that is missing from it.
#[derive(Debug, Default)]
pub struct TileFiller(AtlasParameterSets);

impl TileFiller {
    /// Uses the tile NAL unit `unit` as a template. Returns the ids of all tiles in its frame, and
    /// a function that builds an empty tile from a copy of its header.
    fn template_from<'a>(
        &self,
        unit: &'a [u8],
    ) -> Option<(Vec<u16>, impl EmptyTileBuilder + use<'a>)> {
        let mut bits = SyntaxReader::new(unit.get(HEADER_LEN..)?, "atlas tile");
        let kind = NalHeader::parse(unit).ok()?.kind();
        let start = self.0.tile_header_prefix(kind, &mut bits).ok()?;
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
        let id_bits = start.id_bits.clone();
        let end = bits.position();
        let empty = move |id: u16| {
            let mut out = unit[..HEADER_LEN].to_vec();
            let mut source = SyntaxReader::new(&unit[HEADER_LEN..], "atlas tile");
            let mut sink = SyntaxWriter::new(&mut out);
            sink.copy(&mut source, id_bits.start)
                .and_then(|()| source.skip(id_bits.end - id_bits.start))
                .ok()?;
            sink.u((id_bits.end - id_bits.start) as u32, id.into());
            sink.copy(&mut source, end - id_bits.end).ok()?;
            sink.u(8, NO_PATCHES.into());
            sink.finish();
            Some(out)
        };
        Some((ids, empty))
    }

    /// Inserts an empty tile into `units`, the NAL units of one V-PCC atlas frame, for each missing
    /// tile. Call this for every frame, so that all parameter sets are seen. Returns `None` and
    /// leaves `units` unchanged if the frame has no usable tile or cannot be parsed.
    pub fn complete(&mut self, units: &mut Vec<Vec<u8>>) -> Option<()> {
        let mut tiles = Vec::new();
        for (index, unit) in units.iter().enumerate() {
            let header = self
                .0
                .read(NalHeader::parse(unit).ok()?.kind(), &unit[HEADER_LEN..])
                .ok()?;
            tiles.extend(header.map(|header| (header.id, index)));
        }
        let sibling = units[tiles.first()?.1].clone();
        let (ids, empty) = self.template_from(&sibling)?;
        let mut next = tiles[0].1;
        let mut added = Vec::new();
        for id in ids {
            match tiles.iter().find(|tile| tile.0 == id) {
                Some(&(_, index)) => next = next.max(index + 1),
                None => added.push((next, empty(id)?)),
            }
        }
        for (index, unit) in added.into_iter().rev() {
            units.insert(index, unit);
        }
        Some(())
    }
}
