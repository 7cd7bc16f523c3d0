// SPDX-License-Identifier: MPL-2.0

//! Where a patch's samples lie in space.

use std::ops::Range;

use rtppro_bitstream::v3c::patches::Patch;

/// Takes a tile's samples to points: `origin` plus each step times the column, row and depth.
pub struct Projection {
    pub origin: [f32; 3],
    pub across: [f32; 3],
    pub down: [f32; 3],
    pub inward: [f32; 3],
    /// No coordinate goes below 0.
    pub deepest: u16,
    /// A patch may end within its last blocks.
    pub columns: Range<usize>,
    pub rows: Range<usize>,
}

impl Projection {
    pub fn of(patch: &Patch, block_size: u32) -> Self {
        let axes = patch.axes();
        let mut origin = [0.0; 3];
        let mut steps = [[0.0; 3]; 2];
        let mut ranges = [0..0, 0..0];
        for own in 0..2 {
            let side = own ^ usize::from(patch.is_transposed());
            let start = patch.position[side];
            let size = patch.size[own];
            let end = start + size.next_multiple_of(block_size);
            let (zero, step, range) = if patch.is_reversed()[own] {
                (end - 1, -1.0, end - size..end)
            } else {
                (start, 1.0, start..start + size)
            };
            origin[axes[own]] = patch.offset[own] as f32 - step * zero as f32;
            steps[side][axes[own]] = step;
            ranges[side] = range.start as usize..range.end as usize;
        }
        origin[axes[2]] = patch.offset[2] as f32;
        let mut inward = [0.0; 3];
        let mut deepest = u16::MAX;
        inward[axes[2]] = 1.0;
        if patch.depth_goes_down() {
            inward[axes[2]] = -1.0;
            deepest = patch.offset[2].try_into().unwrap_or(u16::MAX);
        }
        let [columns, rows] = ranges;
        Self {
            origin,
            across: steps[0],
            down: steps[1],
            inward,
            deepest,
            columns,
            rows,
        }
    }
}

#[inline]
pub fn moved(from: [f32; 3], step: [f32; 3], count: f32) -> [f32; 3] {
    [
        from[0] + step[0] * count,
        from[1] + step[1] * count,
        from[2] + step[2] * count,
    ]
}
