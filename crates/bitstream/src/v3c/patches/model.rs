// SPDX-License-Identifier: MPL-2.0

//! Decoded V-PCC atlas frames, tiles and patches, after inter prediction and dequantization.

use std::ops::RangeInclusive;
use std::sync::Arc;

use crate::v3c::Rectangle;

/// A region of the point cloud's surface, projected onto a plane along the x, y or z axis. The
/// patch's local coordinates in that plane are u (tangent) and v (bitangent).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Patch {
    /// The position of the patch's top-left block, in samples from the top-left corner of the tile.
    pub position: [u32; 2],
    /// The size along u and v, in samples. It need not be a multiple of the block size.
    pub size: [u32; 2],
    /// The 3D offset of the patch along u, v and the normal axis.
    pub offset: [u32; 3],
    /// The maximum depth in the patch, as signalled by the encoder. Depths decoded from lossy
    /// geometry video may exceed this value.
    pub depth_range: u32,
    /// The projection plane. For 0 to 2, depth is added to x, y or z respectively. For 3 to 5,
    /// depth is subtracted from x, y or z.
    pub projection: u8,
    /// The orientation index, 0 to 7, which selects how the patch is rotated or mirrored in the
    /// atlas.
    pub orientation: u8,
}

impl Patch {
    /// Returns the 3D axes (0 for x, 1 for y, 2 for z) that correspond to u, v and the normal.
    pub fn axes(&self) -> [usize; 3] {
        [[2, 1, 0], [2, 0, 1], [0, 1, 2]][usize::from(self.projection % 3)]
    }

    /// Whether depth is subtracted from the offset along the normal axis, instead of added to it.
    pub fn depth_goes_down(&self) -> bool {
        self.projection >= 3
    }

    /// Whether u is vertical and v is horizontal in the atlas.
    pub fn is_transposed(&self) -> bool {
        matches!(self.orientation, 1 | 2 | 4 | 6)
    }

    /// Returns, for u and for v, whether that coordinate decreases as the atlas coordinate
    /// increases.
    pub fn is_reversed(&self) -> [bool; 2] {
        [
            matches!(self.orientation, 3..=6),
            matches!(self.orientation, 2 | 3 | 6 | 7),
        ]
    }

    /// Returns the area that the patch covers, rounded up to whole blocks, in samples relative to
    /// the top-left corner of the tile.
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

/// A patch of points that are not projected. Their coordinates are stored directly as geometry
/// samples: first all x values, then all y values, then all z values.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RawPatch {
    pub is_auxiliary: bool,
    /// The area that holds the samples, relative to the corner of the picture and not of the tile.
    pub rectangle: Rectangle,
    /// The offset that is added to the x, y and z of every point.
    pub offset: [u32; 3],
    pub points: u32,
}

/// A decoded atlas tile with its patches.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tile {
    pub id: u16,
    /// The area of the tile in the atlas.
    pub rectangle: Rectangle,
    /// The area of the tile in the auxiliary video. The height is 0 if the tile has no auxiliary
    /// data.
    pub auxiliary_rectangle: Rectangle,
    pub block_size: u32,
    /// If set, a block that several patches cover belongs to the first of those patches. Otherwise
    /// the block belongs to the last.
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

    /// Returns the bounding box of the tile's points as x, y and z ranges, or `None` if the tile
    /// has no patches.
    ///
    /// The box assumes that no decoded depth exceeds the depth range of its patch by more than
    /// `depth_error`. Pass `u32::MAX` to get a box that is valid for any geometry video.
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

/// A decoded atlas frame. It holds the tiles that were present in the access unit, which may be
/// only some of the frame's tiles.
#[derive(Debug, Clone, Default)]
pub struct AtlasFrame {
    pub size: (u32, u32),
    pub maps: u32,
    pub coordinate_bits: u32,
    pub tiles: Vec<Arc<Tile>>,
}
