// SPDX-License-Identifier: MPL-2.0

//! The coding tree blocks (CTBs) of an H.265 picture in tile scan order, which is their coding
//! order.

use super::RequestedAreas;
use super::sets::{PictureParameterSet, SequenceParameterSet};
use crate::Error::Invalid;
use crate::Result;

/// The position of a coding tree block (CTB) and of its tile. All values are in units of CTBs.
#[derive(Debug, Clone, Copy)]
pub struct CodingTreeBlock {
    pub x: u32,
    pub y: u32,
    /// The position of the top-left CTB of the tile that contains this CTB.
    pub corner: (u32, u32),
    pub tile_width: u32,
}

/// The coding tree blocks (CTBs) of a picture, with the mapping from raster scan to tile scan
/// order.
#[derive(Debug)]
pub struct CtbGrid {
    /// The CTBs in tile scan order.
    pub blocks: Vec<CodingTreeBlock>,
    /// The index into `blocks` for each raster scan address.
    raster_to_tile_scan: Vec<usize>,
}

/// Returns the tile boundaries along one axis in CTBs: the start of each tile, followed by the end
/// of the last tile.
fn tile_boundaries(blocks: u32, tiles: Option<&(u32, Vec<u32>)>) -> Result<Vec<u32>> {
    let tile_boundaries: Vec<u32> = match tiles {
        None => vec![0, blocks],
        Some((count, sizes)) if sizes.is_empty() => {
            (0..=*count).map(|index| index * blocks / count).collect()
        }
        Some((_, sizes)) => (0..=sizes.len())
            .map(|count| sizes[..count].iter().sum())
            .chain([blocks])
            .collect(),
    };
    if tile_boundaries.is_sorted_by(|a, b| a < b) {
        Ok(tile_boundaries)
    } else {
        Err(Invalid(
            "number of H.265 tiles",
            tile_boundaries.len() as u64 - 1,
        ))
    }
}

impl CtbGrid {
    pub fn new(sequence: &SequenceParameterSet, picture: &PictureParameterSet) -> Result<Self> {
        let (width, height) = (
            sequence.size.0.div_ceil(1 << sequence.coding.1),
            sequence.size.1.div_ceil(1 << sequence.coding.1),
        );
        let tiles = |axis: usize| picture.tiles.as_ref().map(|tiles| &tiles[axis]);
        let (columns, rows) = (
            tile_boundaries(width, tiles(0))?,
            tile_boundaries(height, tiles(1))?,
        );
        let mut grid = Self {
            blocks: Vec::new(),
            raster_to_tile_scan: vec![0; (width * height) as usize],
        };
        for (row, column) in rows
            .windows(2)
            .flat_map(|row| columns.windows(2).map(move |column| (row, column)))
        {
            for (x, y) in (row[0]..row[1]).flat_map(|y| (column[0]..column[1]).map(move |x| (x, y)))
            {
                grid.raster_to_tile_scan[(y * width + x) as usize] = grid.blocks.len();
                grid.blocks.push(CodingTreeBlock {
                    x,
                    y,
                    corner: (column[0], row[0]),
                    tile_width: column[1] - column[0],
                });
            }
        }
        Ok(grid)
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// Converts a raster scan CTB address to a tile scan address.
    pub fn tile_scan_address(&self, address: usize) -> Option<usize> {
        self.raster_to_tile_scan.get(address).copied()
    }

    /// Returns whether the CTB at the given tile scan address is the first of its tile.
    pub fn is_first_in_tile(&self, address: usize) -> bool {
        let block = self.blocks[address];
        (block.x, block.y) == block.corner
    }

    /// Returns, for each CTB in tile scan order, whether it overlaps the region of interest
    /// `wanted`.
    pub fn region_mask(
        &self,
        sequence: &SequenceParameterSet,
        wanted: &RequestedAreas,
    ) -> Vec<bool> {
        let mut region_mask = vec![false; self.len()];
        let side = 1u64 << sequence.coding.1;
        let span = |start: u32, len: u32, atlas: u32, video: u32| {
            let scaled = |position: u64| position.min(atlas.into()) * u64::from(video);
            let unit = u64::from(atlas.max(1)) * side;
            scaled(start.into()) / unit..scaled(u64::from(start) + u64::from(len)).div_ceil(unit)
        };
        let width = u64::from(sequence.size.0).div_ceil(side);
        for area in &wanted.rectangles {
            for y in span(area.y, area.height, wanted.size.1, sequence.visible.1) {
                for x in span(area.x, area.width, wanted.size.0, sequence.visible.0) {
                    region_mask[self.raster_to_tile_scan[(y * width + x) as usize]] = true;
                }
            }
        }
        region_mask
    }
}
