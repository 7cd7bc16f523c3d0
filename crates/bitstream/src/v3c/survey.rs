// SPDX-License-Identifier: MPL-2.0

//! Scans V-PCC atlas frames before they are sent, to find the area that each tile occupies in the
//! video pictures and its bounding box in 3D space.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::patches::{PatchError, PatchReader};
use super::{Content, HeaderField, Profile, Rectangle, TimedUnit};

/// Margin added to the depth range of each patch, because lossy geometry video can move a point
/// beyond the signalled range.
const DEPTH_MARGIN: u32 = 16;
/// Number of distinct rectangles per tile beyond which the atlas is marked as uncertain.
const MAX_RECTANGLES: usize = 16;

/// An axis-aligned 3D bounding box, as ranges of x, y and z.
pub type BoundingBox = [RangeInclusive<u32>; 3];

/// The 2D and 3D regions that one tile has covered in the current group of frames.
#[derive(Debug, Clone, Default)]
pub struct TileBounds {
    /// The bounding box of the tile's points, or `None` if the tile has had no patches.
    pub extent: Option<BoundingBox>,
    /// The distinct rectangles that the tile has occupied in the atlas.
    pub rectangles: Vec<Rectangle>,
}

/// The size and tile bounds of one atlas, accumulated since the start of the current group of
/// frames.
#[derive(Debug, Clone, Default)]
pub struct AtlasBounds {
    pub size: (u32, u32),
    pub tiles: BTreeMap<u16, TileBounds>,
    /// Set if the recorded bounds may be incomplete: a frame could not be parsed, the atlas size
    /// changed, or a tile had too many different rectangles.
    pub may_be_incomplete: bool,
}

/// Collects the 2D and 3D bounds of the tiles of every atlas in a V-PCC stream.
#[derive(Debug, Default)]
pub struct TileBoundsScanner {
    readers: BTreeMap<u8, PatchReader>,
    /// The collected bounds, keyed by atlas id.
    pub atlases: BTreeMap<u8, AtlasBounds>,
}

impl TileBoundsScanner {
    fn read_frame(&mut self, id: u8, item: &TimedUnit) -> Result<(), PatchError> {
        match item.vps.as_deref().map(Profile::parse).transpose()? {
            Some(profile) if profile.toolset < 64 => {}
            _ => {
                return Err(PatchError::Unsupported(
                    "MIV or V-DMC, whose patches do not signal their 3D position",
                ));
            }
        }
        let Some(frame) = self.readers.entry(id).or_default().read(&item.data)? else {
            return Ok(());
        };
        let atlas = self.atlases.entry(id).or_default();
        atlas.may_be_incomplete |= !atlas.tiles.is_empty() && atlas.size != frame.size;
        atlas.size = frame.size;
        for tile in &frame.tiles {
            let bounds = atlas.tiles.entry(tile.id).or_default();
            let union = |a: BoundingBox, b: BoundingBox| {
                [0, 1, 2].map(|axis| {
                    *a[axis].start().min(b[axis].start())..=*a[axis].end().max(b[axis].end())
                })
            };
            bounds.extent = bounds
                .extent
                .take()
                .into_iter()
                .chain(tile.bounds(DEPTH_MARGIN))
                .reduce(union);
            if !bounds.rectangles.contains(&tile.rectangle) {
                bounds.rectangles.truncate(MAX_RECTANGLES);
                bounds.rectangles.push(tile.rectangle);
                atlas.may_be_incomplete |= bounds.rectangles.len() > MAX_RECTANGLES;
            }
        }
        Ok(())
    }

    /// Updates the bounds from the atlas frames among `items`, the next access units to be sent. If
    /// a frame cannot be parsed, the remaining frames are still scanned and the first error is
    /// returned.
    pub fn read(&mut self, items: &[TimedUnit]) -> Result<(), PatchError> {
        if items
            .first()
            .is_some_and(|first| first.content == Content::Vps)
        {
            self.atlases.clear();
        }
        let mut result = Ok(());
        for item in items.iter().filter(|item| item.content == Content::Atlas) {
            let id = item.header.get(HeaderField::AtlasId).unwrap_or(0);
            result = result.and(
                self.read_frame(id, item)
                    .inspect_err(|_| self.atlases.entry(id).or_default().may_be_incomplete = true),
            );
        }
        result
    }
}
