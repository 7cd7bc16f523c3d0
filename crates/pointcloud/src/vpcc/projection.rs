// SPDX-License-Identifier: MPL-2.0

//! Maps the samples of a patch from tile coordinates to 3D positions.

use std::ops::Range;

use rtppro_bitstream::v3c::patches::Patch;

/// The affine transform from a sample of one patch to a 3D point. With the column and row relative
/// to the tile, the point is `origin + column * column_step + row * row_step + depth * depth_step`.
pub struct PatchTransform {
    pub origin: [f32; 3],
    pub column_step: [f32; 3],
    pub row_step: [f32; 3],
    pub depth_step: [f32; 3],
    /// The value to which depth samples are clamped, so that no coordinate becomes negative.
    pub max_depth: u16,
    /// The columns of the tile that the patch covers. This range and `rows` need not be aligned to
    /// blocks, because a patch may fill its last blocks only partly.
    pub columns: Range<usize>,
    pub rows: Range<usize>,
}

impl PatchTransform {
    pub fn of(patch: &Patch, block_size: u32) -> Self {
        let axes = patch.axes();
        let mut origin = [0.0; 3];
        let mut steps = [[0.0; 3]; 2];
        let mut ranges = [0..0, 0..0];
        for local_axis in 0..2 {
            let atlas_axis = local_axis ^ usize::from(patch.is_transposed());
            let start = patch.position[atlas_axis];
            let size = patch.size[local_axis];
            let end = start + size.next_multiple_of(block_size);
            let (zero, step, range) = if patch.is_reversed()[local_axis] {
                (end - 1, -1.0, end - size..end)
            } else {
                (start, 1.0, start..start + size)
            };
            origin[axes[local_axis]] = patch.offset[local_axis] as f32 - step * zero as f32;
            steps[atlas_axis][axes[local_axis]] = step;
            ranges[atlas_axis] = range.start as usize..range.end as usize;
        }
        origin[axes[2]] = patch.offset[2] as f32;
        let mut depth_step = [0.0; 3];
        let mut max_depth = u16::MAX;
        depth_step[axes[2]] = 1.0;
        if patch.depth_goes_down() {
            depth_step[axes[2]] = -1.0;
            max_depth = patch.offset[2].try_into().unwrap_or(u16::MAX);
        }
        let [columns, rows] = ranges;
        Self {
            origin,
            column_step: steps[0],
            row_step: steps[1],
            depth_step,
            max_depth,
            columns,
            rows,
        }
    }
}

/// Returns `from + step * count`.
#[inline]
pub fn add_scaled(from: [f32; 3], step: [f32; 3], count: f32) -> [f32; 3] {
    [
        from[0] + step[0] * count,
        from[1] + step[1] * count,
        from[2] + step[2] * count,
    ]
}
