// SPDX-License-Identifier: MPL-2.0

//! Reconstructs the point cloud of a V-PCC frame. Each block of a tile is assigned to a patch, and
//! each occupied sample is then projected back to its 3D position.

use std::ops::Range;

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::{AtlasFrame, RawPatch, Tile};

use super::colour::ColourRow;
use super::input::{Error, FramePictures};
use super::picture::Picture;
use super::projection::{PatchTransform, add_scaled};
use super::slot::Slots;
use crate::ply::{BufferPool, MAX_POINTS, PlyFile, Writer};

/// Runs of occupied samples that are separated by fewer than this many columns are loaded from the
/// pictures in a single read.
const SHORT_GAP: usize = 64;
/// Where possible, the length of a read is rounded up to a multiple of this many samples, because
/// the vectorized loops are fastest at such lengths.
const LOAD_STEP: usize = 32;

/// A range of consecutive tile columns that belong to one patch, with the transform of that patch.
type Run<'a> = (Range<usize>, &'a PatchTransform);

/// Scratch buffers that hold a segment of the current row of each picture.
#[derive(Default)]
struct RowBuffers {
    samples: Vec<u16>,
    depths: [Vec<u16>; 2],
    colours: [ColourRow; 2],
}

impl RowBuffers {
    /// Replaces the contents of `out` with the parts of `runs` that the occupancy map marks as
    /// occupied. `y` is the atlas row, and `left` is the atlas column at which the tile starts.
    fn find_occupied<'a>(
        &mut self,
        input: &FramePictures,
        (left, y): (usize, usize),
        runs: &[Run<'a>],
        out: &mut Vec<Run<'a>>,
    ) {
        let format = input.format.occupancy;
        let (precision_x, precision_y) = input.precision;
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
            let reduced = first / precision_x..last.div_ceil(precision_x);
            let mut end = reduced.start * precision_x;
            input
                .occupancy
                .first
                .load(y / precision_y, reduced, bits, &mut self.samples);
            for span in self
                .samples
                .chunk_by(|a, b| is_occupied(a) == is_occupied(b))
            {
                let start = end;
                end += span.len() * precision_x;
                if is_occupied(&span[0]) {
                    out.push((start.max(first) - left..end.min(last) - left, projection));
                }
            }
        }
    }

    fn load_maps(&mut self, input: &FramePictures, y: usize, columns: Range<usize>) {
        for (index, map) in std::iter::once(input.first).chain(input.second).enumerate() {
            let depths = &mut self.depths[index];
            map.geometry
                .first
                .load(y, columns.clone(), input.format.geometry_bits, depths);
            self.colours[index].load(map.texture, y, columns.clone());
        }
    }

    /// Writes the points for `columns` of the loaded row segment. `start` is the 3D position that
    /// the first of these columns has at depth 0.
    fn write(
        &mut self,
        maps: usize,
        columns: Range<usize>,
        (start, projection): ([f32; 3], &PatchTransform),
        out: &mut Writer,
    ) {
        let PatchTransform {
            column_step,
            depth_step,
            max_depth,
            ..
        } = *projection;
        let position = move |at: u16, depth: u16| {
            add_scaled(
                add_scaled(start, column_step, at.into()),
                depth_step,
                depth.min(max_depth).into(),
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
        // Most samples of the second map equal those of the first and add no point. The pattern is
        // too irregular for branch prediction, so collect the differing columns without a branch.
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

/// Reconstructs point clouds from V-PCC frames, reusing its buffers from one frame to the next.
#[derive(Default)]
pub struct Reconstructor {
    /// The block-to-patch map of the current tile. Each entry is the patch index plus 1, or 0 if no
    /// patch covers the block.
    block_to_patch: Vec<u16>,
    rows: RowBuffers,
    last_points: usize,
    pool: BufferPool,
}

fn check_count(points: usize) -> Result<(), Error> {
    match points {
        ..=MAX_POINTS => Ok(()),
        _ => Err(Error::TooManyPoints),
    }
}

impl Reconstructor {
    /// Reconstructs the point cloud of one frame and returns it as a binary PLY file.
    ///
    /// `atlas` must come from a [`PatchReader`](rtppro_bitstream::v3c::patches::PatchReader), which
    /// validates the patches.
    pub fn reconstruct(
        &mut self,
        format: &PointCloudFormat,
        atlas: &AtlasFrame,
        pictures: &Slots<Picture>,
    ) -> Result<PlyFile, Error> {
        let input = FramePictures::check(format, atlas, pictures)?;
        let mut out = Writer::new(self.last_points + self.last_points / 8, &self.pool);
        for tile in &atlas.tiles {
            self.write_patches(&input, tile, &mut out)?;
            for patch in &tile.raw_patches {
                self.write_raw_patch(&input, patch, &mut out)?;
            }
        }
        self.last_points = out.points();
        Ok(out.finish())
    }

    /// Builds the block-to-patch map of `tile`, and returns the width of the tile in blocks.
    fn assign_blocks(&mut self, tile: &Tile) -> usize {
        let blocks = |samples: u32| samples.div_ceil(tile.block_size) as usize;
        let width = blocks(tile.rectangle.width);
        self.block_to_patch.clear();
        self.block_to_patch
            .resize(width * blocks(tile.rectangle.height), 0);
        let count = tile.patches.len();
        for step in 0..count {
            let index = if tile.first_patch_precedes {
                count - 1 - step
            } else {
                step
            };
            let rectangle = tile.patches[index].rectangle(tile.block_size);
            let rows = self
                .block_to_patch
                .chunks_exact_mut(width)
                .skip(blocks(rectangle.y));
            for row in rows.take(blocks(rectangle.height)) {
                row[blocks(rectangle.x)..][..blocks(rectangle.width)].fill(index as u16 + 1);
            }
        }
        width
    }

    fn write_patches(
        &mut self,
        input: &FramePictures,
        tile: &Tile,
        out: &mut Writer,
    ) -> Result<(), Error> {
        let width = self.assign_blocks(tile);
        let projection = |patch| PatchTransform::of(patch, tile.block_size);
        let projections: Vec<_> = tile.patches.iter().map(projection).collect();
        let left = tile.rectangle.x as usize;
        let top = tile.rectangle.y as usize;
        let block = tile.block_size as usize;
        let maps = usize::from(input.format.maps);
        let mut runs = Vec::new();
        let mut occupied = Vec::new();
        for (block_row, block_to_patch) in self.block_to_patch.chunks_exact(width).enumerate() {
            runs.clear();
            let mut end = 0;
            for run in block_to_patch.chunk_by(u16::eq) {
                let start = end;
                end += run.len() * block;
                if let Some(projection) = run[0]
                    .checked_sub(1)
                    .map(|at| &projections[usize::from(at)])
                {
                    let patch_columns = &projection.columns;
                    runs.push((
                        start.max(patch_columns.start)..end.min(patch_columns.end),
                        projection,
                    ));
                }
            }
            for y in block_row * block..(block_row + 1) * block {
                if y % block == 0 || (top + y).is_multiple_of(input.precision.1) {
                    self.rows
                        .find_occupied(input, (left, top + y), &runs, &mut occupied);
                }
                for cluster in occupied.chunk_by(|a, b| b.0.start < a.0.end + SHORT_GAP) {
                    let first = cluster[0].0.start;
                    let end = cluster[cluster.len() - 1].0.end;
                    let end = (first + (end - first).next_multiple_of(LOAD_STEP))
                        .min(tile.rectangle.width as usize);
                    self.rows
                        .load_maps(input, top + y, left + first..left + end);
                    for (columns, projection) in
                        cluster.iter().filter(|run| run.1.rows.contains(&y))
                    {
                        let start = add_scaled(projection.origin, projection.row_step, y as f32);
                        let start = add_scaled(start, projection.column_step, columns.start as f32);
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
        input: &FramePictures,
        patch: &RawPatch,
        out: &mut Writer,
    ) -> Result<(), Error> {
        let map = (input.auxiliary.filter(|_| patch.is_auxiliary)).unwrap_or(input.first);
        let rectangle = patch.rectangle;
        let points = patch.points as usize;
        check_count(out.points() + points)?;
        let left = rectangle.x as usize;
        let top = rectangle.y as usize;
        let width = rectangle.width as usize;
        if !rectangle.fits(map.geometry.size) {
            return Err(Error::RawPatch("geometry"));
        } else if map
            .texture
            .is_some_and(|texture| !rectangle.fits(texture.size))
        {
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
