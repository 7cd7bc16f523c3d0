// SPDX-License-Identifier: MPL-2.0

//! The coding tree blocks of a picture, in the order in which they are coded.

use super::Wanted;
use super::sets::{PictureSet, SequenceSet};
use crate::Error::Invalid;
use crate::Result;

#[derive(Debug, Clone, Copy)]
pub struct Block {
    pub x: u32,
    pub y: u32,
    /// The first block of its tile, and the tile's width.
    pub corner: (u32, u32),
    pub tile_width: u32,
}

#[derive(Debug)]
pub struct Grid {
    pub blocks: Vec<Block>,
    /// The place of each block in `blocks`, in raster order.
    places: Vec<usize>,
}

/// Where each tile begins, and the last ends.
fn borders(blocks: u32, tiles: Option<&(u32, Vec<u32>)>) -> Result<Vec<u32>> {
    let borders: Vec<u32> = match tiles {
        None => vec![0, blocks],
        Some((count, sizes)) if sizes.is_empty() => {
            (0..=*count).map(|index| index * blocks / count).collect()
        }
        Some((_, sizes)) => (0..=sizes.len())
            .map(|count| sizes[..count].iter().sum())
            .chain([blocks])
            .collect(),
    };
    if borders.is_sorted_by(|a, b| a < b) {
        Ok(borders)
    } else {
        Err(Invalid("number of H.265 tiles", borders.len() as u64 - 1))
    }
}

impl Grid {
    pub fn new(sequence: &SequenceSet, picture: &PictureSet) -> Result<Self> {
        let (width, height) = (
            sequence.size.0.div_ceil(1 << sequence.coding.1),
            sequence.size.1.div_ceil(1 << sequence.coding.1),
        );
        let tiles = |axis: usize| picture.tiles.as_ref().map(|tiles| &tiles[axis]);
        let (columns, rows) = (borders(width, tiles(0))?, borders(height, tiles(1))?);
        let mut grid = Self {
            blocks: Vec::new(),
            places: vec![0; (width * height) as usize],
        };
        for (row, column) in rows
            .windows(2)
            .flat_map(|row| columns.windows(2).map(move |column| (row, column)))
        {
            for (x, y) in (row[0]..row[1]).flat_map(|y| (column[0]..column[1]).map(move |x| (x, y)))
            {
                grid.places[(y * width + x) as usize] = grid.blocks.len();
                grid.blocks.push(Block {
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

    pub fn place_of(&self, address: usize) -> Option<usize> {
        self.places.get(address).copied()
    }

    pub fn opens_tile(&self, place: usize) -> bool {
        let block = self.blocks[place];
        (block.x, block.y) == block.corner
    }

    /// For each block, whether it has samples that are wanted.
    pub fn touched(&self, sequence: &SequenceSet, wanted: &Wanted) -> Vec<bool> {
        let mut touched = vec![false; self.len()];
        let side = 1u64 << sequence.coding.1;
        let span = |start: u32, len: u32, atlas: u32, video: u32| {
            let scaled = |place: u64| place.min(atlas.into()) * u64::from(video);
            let unit = u64::from(atlas.max(1)) * side;
            scaled(start.into()) / unit..scaled(u64::from(start) + u64::from(len)).div_ceil(unit)
        };
        let width = u64::from(sequence.size.0).div_ceil(side);
        for area in &wanted.rectangles {
            for y in span(area.y, area.height, wanted.size.1, sequence.visible.1) {
                for x in span(area.x, area.width, wanted.size.0, sequence.visible.0) {
                    touched[self.places[(y * width + x) as usize]] = true;
                }
            }
        }
        touched
    }
}
