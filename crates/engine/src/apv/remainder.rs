// SPDX-License-Identifier: MPL-2.0

//! Completes a damaged APV access unit whose first subframes were already pushed downstream. Those
//! subframes contain the size fields, so the concealed remainder must match the declared sizes
//! exactly.

use std::collections::BTreeSet;

use rtppro_bitstream::apv::{
    self, AccessUnit, FILLER_BYTE, FrameHeader, OpenFrame, PBU_PREFIX_LEN, SubframeParser,
    TileHeader, pbu_type,
};

use super::salvage::{self, ElementKind};

/// Pads a tile to `len` bytes by extending its last component with zeros. FFmpeg rejects dummy
/// bytes after the components, but ignores unused bytes at the end of the last component.
fn pad_tile(tile: &mut Vec<u8>, len: usize) -> Option<()> {
    let start = TileHeader::parse(tile)?;
    let more = u32::try_from(len.checked_sub(tile.len())?).ok()?;
    for at in [0, 4 + 4 * start.components] {
        let size = rtppro_bitstream::be32(tile, at)?.checked_add(more)?;
        tile[at..at + 4].copy_from_slice(&size.to_be_bytes());
    }
    tile.resize(len, 0);
    Some(())
}

/// The inputs for completing a damaged access unit whose first subframes were already output.
#[derive(Debug, Clone, Copy)]
pub struct PartlyOutputAccessUnit<'a> {
    /// The received bytes of the access unit.
    pub data: &'a [u8],
    /// The offsets in `data` at which packets are missing.
    pub gaps: &'a [usize],
    /// The same access unit after ordinary concealment, which does not preserve the declared sizes.
    pub concealed: &'a [u8],
    /// The position up to which the access unit was already output.
    pub cursor: &'a SubframeParser,
}

impl PartlyOutputAccessUnit<'_> {
    fn finish_frame(
        &self,
        open: OpenFrame,
        replacement: Option<apv::Frame>,
        unit: &mut Vec<u8>,
    ) -> Option<()> {
        let header = FrameHeader::parse(&self.data[open.offset + PBU_PREFIX_LEN..]).ok()?;
        let end = open.offset + open.start.len;
        let received: BTreeSet<_> = (salvage::intact_elements(self.data, self.gaps).iter())
            .filter_map(|element| {
                if let ElementKind::Tile(tile) = element.kind {
                    Some((tile.index, tile.len))
                } else {
                    None
                }
            })
            .collect();
        let replacement = replacement.filter(|frame| frame.header.shares_tiles_with(&header));
        let tiles: Vec<_> = replacement
            .iter()
            .flat_map(|frame| frame.tiles())
            .map(|tile| &self.concealed[tile])
            .collect();
        let least = |index: usize| match tiles
            .get(index)
            .filter(|tile| received.contains(&(index, tile.len())))
        {
            Some(tile) => tile.len() as u64,
            None => apv::grey_tile_len(&header, index),
        };
        let indices = open.next_tile..header.tile_count();
        // The bytes that remain in the frame if every lost tile is replaced with a grey tile.
        // Larger tiles from the previous frame can use this space.
        let mut spare =
            ((end - unit.len()) as u64).checked_sub(indices.clone().map(least).sum())?;
        for index in indices {
            let stated = header.stated_tile_len(index);
            let room = stated.map_or(least(index) + spare, |len| len as u64);
            let mut tile = tiles
                .get(index)
                .filter(|tile| tile.len() as u64 <= room)
                .map_or_else(Vec::new, |tile| tile.to_vec());
            if tile.is_empty() {
                apv::write_grey_tile(&header, index, &mut tile);
            }
            if let Some(len) = stated {
                (unit.len() + len <= end).then_some(())?;
                pad_tile(&mut tile, len)?;
            }
            spare = (spare + least(index)).saturating_sub(tile.len() as u64);
            unit.extend(tile);
        }
        (unit.len() <= end).then(|| unit.resize(end, FILLER_BYTE))
    }

    /// Writes the complete access unit, including the bytes that were already output, to the empty
    /// buffer `unit` and returns it.
    pub fn complete(&self, mut unit: Vec<u8>) -> Option<Vec<u8>> {
        let cursor = self.cursor;
        let concealed = AccessUnit::parse(self.concealed).ok()?;
        unit.extend_from_slice(&self.data[..cursor.at]);
        let last = concealed.frames().nth(cursor.frames.checked_sub(1)?);
        let last_offset = last.as_ref().map_or(usize::MAX, |frame| frame.pbu.offset);
        if let Some(open) = cursor.frame {
            self.finish_frame(open, last, &mut unit)?;
        }
        // If the last output frame is finished, the non-frame PBUs that follow it were already
        // output with its last tile, so skip them.
        let later = concealed.pbus().filter(|pbu| pbu.offset > last_offset);
        for pbu in later.skip_while(|pbu| cursor.frame.is_none() && !pbu.start.is_frame()) {
            let left = (cursor.len - unit.len()).checked_sub(pbu.start.len);
            if left.is_some_and(|left| left == 0 || left >= PBU_PREFIX_LEN) {
                unit.extend_from_slice(&self.concealed[pbu.offset..][..pbu.start.len]);
            }
        }
        if unit.len() < cursor.len {
            let size = (cursor.len - unit.len()).checked_sub(PBU_PREFIX_LEN)? as u32 + 4;
            unit.extend(
                size.to_be_bytes()
                    .into_iter()
                    .chain([pbu_type::FILLER, 0, 0, 0]),
            );
            unit.resize(cursor.len, FILLER_BYTE);
        }
        Some(unit)
    }
}
