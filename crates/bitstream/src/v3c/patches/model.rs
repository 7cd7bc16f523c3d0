// SPDX-License-Identifier: MPL-2.0

//! Atlas frames, with every prediction and quantizer resolved.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::v3c::Rectangle;

/// A part of the surface, projected along an axis. Its own coordinates are u and v.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Patch {
    /// Of its first block, in samples from the tile's corner.
    pub position: [u32; 2],
    /// Along u and v, in samples. It need not be a whole number of blocks.
    pub size: [u32; 2],
    /// Along u, v and the normal.
    pub offset: [u32; 3],
    /// The greatest depth that the encoder saw. Lossy video may exceed it.
    pub depth_range: u32,
    /// 0 to 2: depth goes up x, y or z. 3 to 5: it goes down.
    pub projection: u8,
    /// 0 to 7.
    pub orientation: u8,
}

impl Patch {
    /// Which of x, y and z are u, v and the normal.
    pub fn axes(&self) -> [usize; 3] {
        [[2, 1, 0], [2, 0, 1], [0, 1, 2]][usize::from(self.projection % 3)]
    }

    pub fn depth_goes_down(&self) -> bool {
        self.projection >= 3
    }

    /// Whether u runs down the atlas and v across it.
    pub fn is_transposed(&self) -> bool {
        matches!(self.orientation, 1 | 2 | 4 | 6)
    }

    /// Whether u and v each run against their axis of the atlas.
    pub fn is_reversed(&self) -> [bool; 2] {
        [
            matches!(self.orientation, 3..=6),
            matches!(self.orientation, 2 | 3 | 6 | 7),
        ]
    }

    /// The whole blocks that it covers, in samples from the tile's corner.
    pub fn rectangle(&self, block_size: u32) -> Rectangle {
        let [u, v] = self.size.map(|side| side.next_multiple_of(block_size));
        let (width, height) = if self.is_transposed() { (v, u) } else { (u, v) };
        Rectangle {
            x: self.position[0],
            y: self.position[1],
            width,
            height,
        }
    }
}

/// Points whose coordinates are themselves samples: every x, then every y, then every z.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RawPatch {
    pub is_auxiliary: bool,
    /// From the corner of the picture, not of the tile.
    pub rectangle: Rectangle,
    /// Along x, y and z.
    pub offset: [u32; 3],
    pub points: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tile {
    pub id: u16,
    /// Where it is in the atlas.
    pub rectangle: Rectangle,
    /// Where it is in the auxiliary video; of no height if it is not in that.
    pub auxiliary_rectangle: Rectangle,
    pub block_size: u32,
    /// A block under several patches belongs to the first of them, and not to the last.
    pub first_patch_precedes: bool,
    /// The nominal bit depth of a geometry sample.
    pub depth_bits: u32,
    pub patches: Vec<Patch>,
    pub raw_patches: Vec<RawPatch>,
}

impl Tile {
    pub fn patch_count(&self) -> usize {
        self.patches.len() + self.raw_patches.len()
    }

    /// The x, y and z of its points, if no depth exceeds its patch's range by more than
    /// `depth_error`. With `u32::MAX` that holds for any video. `None` without patches.
    pub fn bounds(&self, depth_error: u32) -> Option<[RangeInclusive<u32>; 3]> {
        let deepest = (1 << self.depth_bits) - 1;
        let projected = self.patches.iter().map(|patch| {
            let depth = patch.depth_range.saturating_add(depth_error).min(deepest);
            let [u, v, normal] = patch.offset;
            let [along_u, along_v, along_normal] = patch.axes();
            let mut ends = [(0, 0); 3];
            ends[along_u] = (u, u + patch.size[0] - 1);
            ends[along_v] = (v, v + patch.size[1] - 1);
            ends[along_normal] = if patch.depth_goes_down() {
                (normal.saturating_sub(depth), normal)
            } else {
                (normal, normal + depth)
            };
            ends
        });
        let raw =
            (self.raw_patches.iter()).map(|patch| patch.offset.map(|low| (low, low + deepest)));
        let union = projected.chain(raw).reduce(|a, b| {
            [0, 1, 2].map(|axis| (a[axis].0.min(b[axis].0), a[axis].1.max(b[axis].1)))
        });
        Some(union?.map(|(low, high)| low..=high))
    }
}

/// The tiles that an access unit has, which need not be all of the frame's.
#[derive(Debug, Clone, Default)]
pub struct AtlasFrame {
    pub size: (u32, u32),
    pub maps: u32,
    pub coordinate_bits: u32,
    pub tiles: Vec<Arc<Tile>>,
}
