// SPDX-License-Identifier: MPL-2.0

//! Where the offsets of patches whose depth goes down are counted from.
//!
//! The reference software counted them down from the top of the coordinate range until May 2023,
//! and up from 0 since. Nothing in a stream says which it has.

use std::sync::Arc;

use super::model::{AtlasFrame, Patch};

/// How far a patch's plane may be from the cloud: the coarsest quantizer that encoders use.
const MARGIN: u32 = 64;
/// How many patches must be out of place before a stream is taken to count from the top.
const EVIDENCE: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DepthOrigin {
    Zero,
    Top,
}

fn patches(frame: &AtlasFrame) -> impl Iterator<Item = &Patch> {
    frame.tiles.iter().flat_map(|tile| &tile.patches)
}

fn from_top(patch: &Patch, coordinate_bits: u32) -> u32 {
    (1u32 << coordinate_bits).saturating_sub(patch.offset[2])
}

/// Whether the frame makes sense only if it counts from the top. The sides of the patches show
/// where the cloud is either way, and the planes of the others must be near that.
pub fn counts_from_top(frame: &AtlasFrame) -> bool {
    let mut low = [u32::MAX; 3];
    let mut high = [0; 3];
    for patch in patches(frame) {
        for (own, axis) in patch.axes().into_iter().enumerate().take(2) {
            low[axis] = low[axis].min(patch.offset[own].saturating_sub(MARGIN));
            high[axis] = high[axis].max(patch.offset[own] + patch.size[own] + MARGIN);
        }
    }
    let misplaced = |plane: &dyn Fn(&Patch) -> u32| {
        let is_near =
            |patch: &Patch| (low[patch.axes()[2]]..=high[patch.axes()[2]]).contains(&plane(patch));
        patches(frame)
            .filter(|patch| patch.depth_goes_down() && !is_near(patch))
            .count()
    };
    misplaced(&|patch| patch.offset[2]) >= EVIDENCE
        && misplaced(&|patch| from_top(patch, frame.coordinate_bits)) == 0
}

/// Turns offsets from the top into offsets from 0.
pub fn count_from_zero(frame: &mut AtlasFrame) {
    let patches = frame
        .tiles
        .iter_mut()
        .flat_map(|tile| &mut Arc::make_mut(tile).patches);
    for patch in patches.filter(|patch| patch.depth_goes_down()) {
        patch.offset[2] = from_top(patch, frame.coordinate_bits);
    }
}
