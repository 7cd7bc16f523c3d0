// SPDX-License-Identifier: MPL-2.0

//! Detects and converts the two conventions for the depth offset of patches that project in the
//! negative direction of an axis.
//!
//! Until May 2023, the V-PCC reference software measured these offsets down from the top of the
//! coordinate range. Later versions measure them up from 0. The bitstream does not signal which
//! convention it uses.

use std::sync::Arc;

use super::model::{AtlasFrame, Patch};

/// Maximum expected distance between the projection plane of a patch and the point cloud. This is
/// the coarsest quantization step that encoders use for the offset.
const MARGIN: u32 = 64;
/// Minimum number of patches that must lie outside the point cloud before the offsets of a stream
/// are assumed to be measured from the top.
const MIN_MISPLACED_PATCHES: usize = 4;

/// The origin of the depth offset of patches that project in the negative direction of an axis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DepthOrigin {
    /// Offsets are measured up from 0.
    Zero,
    /// Offsets are measured down from the top of the coordinate range.
    Top,
}

fn patches(frame: &AtlasFrame) -> impl Iterator<Item = &Patch> {
    frame.tiles.iter().flat_map(|tile| &tile.patches)
}

fn from_top(patch: &Patch, coordinate_bits: u32) -> u32 {
    (1u32 << coordinate_bits).saturating_sub(patch.offset[2])
}

/// Whether the frame is plausible only if its depth offsets are measured from the top.
///
/// The u and v ranges of the patches give a bounding box of the point cloud that does not depend on
/// the convention. The projection planes of the negative-direction patches must lie near that box.
pub fn has_offsets_from_top(frame: &AtlasFrame) -> bool {
    let mut low = [u32::MAX; 3];
    let mut high = [0; 3];
    for patch in patches(frame) {
        for (local_axis, axis) in patch.axes().into_iter().enumerate().take(2) {
            low[axis] = low[axis].min(patch.offset[local_axis].saturating_sub(MARGIN));
            high[axis] = high[axis].max(patch.offset[local_axis] + patch.size[local_axis] + MARGIN);
        }
    }
    let misplaced = |plane: &dyn Fn(&Patch) -> u32| {
        let is_near =
            |patch: &Patch| (low[patch.axes()[2]]..=high[patch.axes()[2]]).contains(&plane(patch));
        patches(frame)
            .filter(|patch| patch.depth_goes_down() && !is_near(patch))
            .count()
    };
    misplaced(&|patch| patch.offset[2]) >= MIN_MISPLACED_PATCHES
        && misplaced(&|patch| from_top(patch, frame.coordinate_bits)) == 0
}

/// Converts the frame's depth offsets from the `Top` convention to the `Zero` convention.
pub fn convert_to_offsets_from_zero(frame: &mut AtlasFrame) {
    let patches = frame
        .tiles
        .iter_mut()
        .flat_map(|tile| &mut Arc::make_mut(tile).patches);
    for patch in patches.filter(|patch| patch.depth_goes_down()) {
        patch.offset[2] = from_top(patch, frame.coordinate_bits);
    }
}
