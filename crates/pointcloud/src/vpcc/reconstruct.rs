// SPDX-License-Identifier: MPL-2.0

//! Gives each block to a patch, and takes each occupied sample back to its place in space.

use std::ops::Range;

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::{AtlasFrame, RawPatch, Tile};

use super::colour::ColourRow;
use super::input::{Error, Input};
use super::picture::Picture;
use super::projection::{Projection, moved};
use super::slot::Slots;
use crate::ply::{MAX_POINTS, Ply, Spare, Writer};

/// Runs that are closer than this are loaded from the pictures in one piece.
const SHORT_GAP: usize = 64;
/// Loads are a multiple of this long where they can be, which vector instructions do fastest.
const LOAD_STEP: usize = 32;

/// Columns of a tile that belong to one patch.
type Run<'a> = (Range<usize>, &'a Projection);

/// Part of one row of each picture.
#[derive(Default)]
struct Rows {
    samples: Vec<u16>,
    depths: [Vec<u16>; 2],
    colours: [ColourRow; 2],
}

impl Rows {
    /// Puts the occupied parts of `runs` in `out`, for row `y` of the atlas and a tile at `left`.
    fn find_occupied<'a>(
        &mut self,
        input: &Input,
        (left, y): (usize, usize),
        runs: &[Run<'a>],
        out: &mut Vec<Run<'a>>,
    ) {
        let format = input.format.occupancy;
        let (across, down) = input.precision;
        let bits = format.bits.max(8);
        let shift = if format.msb_aligned {
            bits - format.bits
        } else {
            0
        };
        let is_occupied = |sample: &u16| sample >> shift > format.threshold.into();
        out.clear();
        for (columns, projection) in runs {
            let first = left + columns.start;
            let last = left + columns.end;
            let reduced = first / across..last.div_ceil(across);
            let mut end = reduced.start * across;
            input
                .occupancy
                .first
                .load(y / down, reduced, bits, &mut self.samples);
            for alike in self
                .samples
                .chunk_by(|a, b| is_occupied(a) == is_occupied(b))
            {
                let start = end;
                end += alike.len() * across;
                if is_occupied(&alike[0]) {
                    out.push((start.max(first) - left..end.min(last) - left, projection));
                }
            }
        }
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
        &mut self,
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
        let position = move |at: u16, depth: u16| {
            moved(
                moved(start, across, at.into()),
                inward,
                depth.min(deepest).into(),
            )
        };
        let near = &self.depths[0][columns.clone()];
        let [red, green, blue] = self.colours[0].channels(columns.clone());
        let samples = near.iter().zip(red).zip(green).zip(blue).enumerate();
        out.extend(samples.map(|(at, (((&depth, &red), &green), &blue))| {
            (position(at as u16, depth), [red, green, blue])
        }));
        if maps == 1 {
            return;
        }
        // Most of the second map repeats the first. Which samples do is too random to branch on.
        let far = &self.depths[1][columns.clone()];
        let mut count = 0;
        self.samples.resize(self.samples.len().max(far.len()), 0);
        let distinct = &mut self.samples[..];
        for (at, (&near, &far)) in near.iter().zip(far).enumerate() {
            distinct[count] = at as u16;
            count += usize::from(near != far);
        }
        let [red, green, blue] = self.colours[1].channels(columns);
        out.extend(distinct[..count].iter().map(|&column| {
            let at = usize::from(column);
            (position(column, far[at]), [red[at], green[at], blue[at]])
        }));
    }
}

/// Keeps its working memory from frame to frame.
#[derive(Default)]
pub struct Reconstructor {
    /// For each block of a tile, the index of its patch plus 1, or 0.
    owners: Vec<u16>,
    rows: Rows,
    last_points: usize,
    spare: Spare,
}

fn check_count(points: usize) -> Result<(), Error> {
    match points {
        ..=MAX_POINTS => Ok(()),
        _ => Err(Error::TooManyPoints),
    }
}

impl Reconstructor {
    /// `atlas` must be as a [`PatchReader`](rtppro_bitstream::v3c::patches::PatchReader) gives it.
    pub fn reconstruct(
        &mut self,
        format: &PointCloudFormat,
        atlas: &AtlasFrame,
        pictures: &Slots<Picture>,
    ) -> Result<Ply, Error> {
        let input = Input::check(format, atlas, pictures)?;
        let mut out = Writer::new(self.last_points + self.last_points / 8, &self.spare);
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
        let left = tile.rectangle.x as usize;
        let top = tile.rectangle.y as usize;
        let block = tile.block_size as usize;
        let maps = usize::from(input.format.maps);
        let mut runs = Vec::new();
        let mut occupied = Vec::new();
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
            for y in block_row * block..(block_row + 1) * block {
                if y % block == 0 || (top + y).is_multiple_of(input.precision.1) {
                    self.rows
                        .find_occupied(input, (left, top + y), &runs, &mut occupied);
                }
                for near in occupied.chunk_by(|a, b| b.0.start < a.0.end + SHORT_GAP) {
                    let first = near[0].0.start;
                    let end = near[near.len() - 1].0.end;
                    let end = (first + (end - first).next_multiple_of(LOAD_STEP))
                        .min(tile.rectangle.width as usize);
                    self.rows
                        .load_maps(input, top + y, left + first..left + end);
                    for (columns, projection) in near.iter().filter(|run| run.1.rows.contains(&y)) {
                        let start = moved(projection.origin, projection.down, y as f32);
                        let start = moved(start, projection.across, columns.start as f32);
                        let columns = columns.start - first..columns.end - first;
                        self.rows.write(maps, columns, (start, projection), out);
                    }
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
        let place = patch.rectangle;
        let points = patch.points as usize;
        check_count(out.points() + points)?;
        let left = place.x as usize;
        let top = place.y as usize;
        let width = place.width as usize;
        if !place.fits(map.geometry.size) {
            return Err(Error::RawPatch("geometry"));
        } else if map.texture.is_some_and(|texture| !place.fits(texture.size)) {
            return Err(Error::RawPatch("attribute"));
        }
        let rows = &mut self.rows;
        let mut coordinates = Vec::new();
        for y in top..top + (3 * points).div_ceil(width) {
            let bits = input.format.geometry_bits;
            map.geometry
                .first
                .load(y, left..left + width, bits, &mut rows.samples);
            coordinates.extend_from_slice(&rows.samples);
        }
        for (y, first) in (top..).zip((0..points).step_by(width)) {
            rows.colours[0].load(map.texture, y, left..left + width);
            let channels = rows.colours[0].channels(0..width);
            out.extend((0..width.min(points - first)).map(|column| {
                let sample = |axis: usize| u32::from(coordinates[axis * points + first + column]);
                let position = [0, 1, 2].map(|axis| (patch.offset[axis] + sample(axis)) as f32);
                (position, channels.map(|channel| channel[column]))
            }));
        }
        Ok(())
    }
}
