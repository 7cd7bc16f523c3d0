// SPDX-License-Identifier: MPL-2.0

//! Gives each block to a patch, and takes each occupied sample back to its place in space.

use std::ops::Range;

use super::colour::ColourRow;
use super::input::{Error, Input};
use super::picture::Picture;
use super::projection::{Projection, moved};
use super::slot::Slots;
use crate::bitstream::v3c::PointCloudFormat;
use crate::bitstream::v3c::patches::{AtlasFrame, RawPatch, Tile};
use crate::codec::ply::{MAX_POINTS, Ply, Writer};

/// Part of one row of each picture.
#[derive(Default)]
struct Rows {
    samples: Vec<u16>,
    occupied: Vec<bool>,
    depths: [Vec<u16>; 2],
    colours: [ColourRow; 2],
}

impl Rows {
    fn load_occupancy(&mut self, input: &Input, y: usize, columns: Range<usize>) {
        let (format, (across, down)) = (input.format.occupancy, input.precision);
        let reduced = columns.start / across..columns.end.div_ceil(across);
        let bits = format.bits.max(8);
        input
            .occupancy
            .first
            .load(y / down, reduced, bits, &mut self.samples);
        let shift = if format.msb_aligned {
            bits - format.bits
        } else {
            0
        };
        self.occupied.resize(self.samples.len() * across, false);
        let is_occupied = |sample: &u16| sample >> shift > format.threshold.into();
        if across == 1 {
            self.occupied.clear();
            self.occupied.extend(self.samples.iter().map(is_occupied));
        } else {
            for (cells, sample) in self.occupied.chunks_exact_mut(across).zip(&self.samples) {
                cells.fill(is_occupied(sample));
            }
        }
        self.occupied.drain(..columns.start % across);
    }

    fn load_maps(&mut self, input: &Input, y: usize, columns: Range<usize>) {
        for (index, map) in std::iter::once(input.first).chain(input.second).enumerate() {
            let depths = &mut self.depths[index];
            map.geometry
                .first
                .load(y, columns.clone(), input.format.geometry_bits, depths);
            self.colours[index].load(map.texture, y, columns.clone());
        }
    }

    /// Writes the points of `columns`, of which the first is at `start` for a depth of 0.
    fn write(
        &self,
        maps: usize,
        columns: Range<usize>,
        (start, projection): ([f32; 3], &Projection),
        out: &mut Writer,
    ) {
        let Projection {
            across,
            inward,
            deepest,
            ..
        } = *projection;
        let occupied = &self.occupied[columns.clone()];
        // With one map the second depth is the first, and so a duplicate.
        let [near, far] = [0, maps - 1].map(|map| &self.depths[map][columns.clone()]);
        let colours = [0, maps - 1].map(|map| self.colours[map].channels(columns.clone()));
        let colour = |map: usize, at: usize| {
            [
                colours[map][0][at],
                colours[map][1][at],
                colours[map][2][at],
            ]
        };
        for at in (0..occupied.len()).filter(|&at| occupied[at]) {
            let base = moved(start, across, f32::from(at as u16));
            let (near, far) = (near[at].min(deepest), far[at].min(deepest));
            out.push(moved(base, inward, near.into()), colour(0, at));
            if far != near {
                out.push(moved(base, inward, far.into()), colour(1, at));
            }
        }
    }
}

/// Keeps its working memory from frame to frame.
#[derive(Default)]
pub struct Reconstructor {
    /// For each block of a tile, the index of its patch plus 1, or 0.
    owners: Vec<u16>,
    rows: Rows,
    last_points: usize,
}

fn check_count(points: usize) -> Result<(), Error> {
    match points {
        ..=MAX_POINTS => Ok(()),
        _ => Err(Error::TooManyPoints),
    }
}

impl Reconstructor {
    /// `atlas` must be as a [`PatchReader`](crate::bitstream::v3c::patches::PatchReader) gives it.
    pub fn reconstruct(
        &mut self,
        format: &PointCloudFormat,
        atlas: &AtlasFrame,
        pictures: &Slots<Picture>,
    ) -> Result<Ply, Error> {
        let input = Input::check(format, atlas, pictures)?;
        let mut out = Writer::with_capacity(self.last_points + self.last_points / 8);
        for tile in &atlas.tiles {
            self.write_patches(&input, tile, &mut out)?;
            for patch in &tile.raw_patches {
                self.write_raw_patch(&input, patch, &mut out)?;
            }
        }
        self.last_points = out.points();
        Ok(out.finish())
    }

    /// Gives the number of blocks in a row.
    fn assign_blocks(&mut self, tile: &Tile) -> usize {
        let blocks = |samples: u32| samples.div_ceil(tile.block_size) as usize;
        let width = blocks(tile.rectangle.width);
        self.owners.clear();
        self.owners.resize(width * blocks(tile.rectangle.height), 0);
        let count = tile.patches.len();
        for turn in 0..count {
            let index = if tile.first_patch_precedes {
                count - 1 - turn
            } else {
                turn
            };
            let place = tile.patches[index].rectangle(tile.block_size);
            let rows = self.owners.chunks_exact_mut(width).skip(blocks(place.y));
            for row in rows.take(blocks(place.height)) {
                row[blocks(place.x)..][..blocks(place.width)].fill(index as u16 + 1);
            }
        }
        width
    }

    fn write_patches(&mut self, input: &Input, tile: &Tile, out: &mut Writer) -> Result<(), Error> {
        let width = self.assign_blocks(tile);
        let projection = |patch| Projection::of(patch, tile.block_size);
        let projections: Vec<_> = tile.patches.iter().map(projection).collect();
        let (left, top) = (tile.rectangle.x as usize, tile.rectangle.y as usize);
        let (block, maps) = (tile.block_size as usize, usize::from(input.format.maps));
        let mut runs = Vec::new();
        for (block_row, owners) in self.owners.chunks_exact(width).enumerate() {
            runs.clear();
            let mut end = 0;
            for run in owners.chunk_by(u16::eq) {
                let start = end;
                end += run.len() * block;
                if let Some(projection) = run[0]
                    .checked_sub(1)
                    .map(|at| &projections[usize::from(at)])
                {
                    let own = &projection.columns;
                    runs.push((start.max(own.start)..end.min(own.end), projection));
                }
            }
            let Some((first, last)) = runs.first().zip(runs.last()) else {
                continue;
            };
            let (first, loaded) = (first.0.start, left + first.0.start..left + last.0.end);
            for y in block_row * block..(block_row + 1) * block {
                if y % block == 0 || (top + y).is_multiple_of(input.precision.1) {
                    self.rows.load_occupancy(input, top + y, loaded.clone());
                }
                self.rows.load_maps(input, top + y, loaded.clone());
                for (columns, projection) in runs.iter().filter(|run| run.1.rows.contains(&y)) {
                    let start = moved(projection.origin, projection.down, y as f32);
                    let start = moved(start, projection.across, columns.start as f32);
                    let columns = columns.start - first..columns.end - first;
                    self.rows.write(maps, columns, (start, projection), out);
                }
                check_count(out.points())?;
            }
        }
        Ok(())
    }

    fn write_raw_patch(
        &mut self,
        input: &Input,
        patch: &RawPatch,
        out: &mut Writer,
    ) -> Result<(), Error> {
        let map = (input.auxiliary.filter(|_| patch.is_auxiliary)).unwrap_or(input.first);
        let (place, points) = (patch.rectangle, patch.points as usize);
        check_count(out.points() + points)?;
        let (left, top, width) = (place.x as usize, place.y as usize, place.width as usize);
        if !place.fits(map.geometry.size) {
            return Err(Error::RawPatch("geometry"));
        } else if map.texture.is_some_and(|texture| !place.fits(texture.size)) {
            return Err(Error::RawPatch("attribute"));
        }
        let (rows, mut coordinates) = (&mut self.rows, Vec::new());
        for y in top..top + (3 * points).div_ceil(width) {
            let bits = input.format.geometry_bits;
            map.geometry
                .first
                .load(y, left..left + width, bits, &mut rows.samples);
            coordinates.extend_from_slice(&rows.samples);
        }
        for point in 0..points {
            let column = point % width;
            if column == 0 {
                rows.colours[0].load(map.texture, top + point / width, left..left + width);
            }
            let coordinate =
                |axis: usize| patch.offset[axis] + u32::from(coordinates[axis * points + point]);
            out.push(
                [0, 1, 2].map(|axis| coordinate(axis) as f32),
                rows.colours[0]
                    .channels(0..width)
                    .map(|channel| channel[column]),
            );
        }
        Ok(())
    }
}
