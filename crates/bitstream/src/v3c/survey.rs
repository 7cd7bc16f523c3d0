// SPDX-License-Identifier: MPL-2.0

//! Where the tiles of V-PCC atlases are, in the videos and in space, before their frames are sent.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::patches::{PatchError, PatchReader};
use super::{Content, HeaderField, Item, Profile, Rectangle};

/// How far lossy geometry video may put a point beyond the depth that its patch states.
const DEPTH_ERROR: u32 = 16;
const MAX_RECTANGLES: usize = 16;

pub type Extent = [RangeInclusive<u32>; 3];

#[derive(Debug, Clone, Default)]
pub struct TilePlace {
    /// `None` if it has no patch.
    pub extent: Option<Extent>,
    pub rectangles: Vec<Rectangle>,
}

/// What an atlas has had since its group of frames began.
#[derive(Debug, Clone, Default)]
pub struct AtlasPlaces {
    pub size: (u32, u32),
    pub tiles: BTreeMap<u16, TilePlace>,
    /// Some of its frames could not be read, so it may have more.
    pub is_uncertain: bool,
}

#[derive(Debug, Default)]
pub struct Survey {
    readers: BTreeMap<u8, PatchReader>,
    pub atlases: BTreeMap<u8, AtlasPlaces>,
}

impl Survey {
    fn read_frame(&mut self, id: u8, item: &Item) -> Result<(), PatchError> {
        match item.vps.as_deref().map(Profile::parse).transpose()? {
            Some(profile) if profile.toolset < 64 => {}
            _ => {
                return Err(PatchError::Unsupported(
                    "MIV or V-DMC, whose patches do not say where they are in space",
                ));
            }
        }
        let Some(frame) = self.readers.entry(id).or_default().read(&item.data)? else {
            return Ok(());
        };
        let atlas = self.atlases.entry(id).or_default();
        atlas.is_uncertain |= !atlas.tiles.is_empty() && atlas.size != frame.size;
        atlas.size = frame.size;
        for tile in &frame.tiles {
            let place = atlas.tiles.entry(tile.id).or_default();
            let union = |a: Extent, b: Extent| {
                [0, 1, 2].map(|axis| {
                    *a[axis].start().min(b[axis].start())..=*a[axis].end().max(b[axis].end())
                })
            };
            place.extent = place
                .extent
                .take()
                .into_iter()
                .chain(tile.bounds(DEPTH_ERROR))
                .reduce(union);
            if !place.rectangles.contains(&tile.rectangle) {
                place.rectangles.truncate(MAX_RECTANGLES);
                place.rectangles.push(tile.rectangle);
                atlas.is_uncertain |= place.rectangles.len() > MAX_RECTANGLES;
            }
        }
        Ok(())
    }

    /// Takes the items that are next to be sent. The error is that of the first frame that is not read.
    pub fn read(&mut self, items: &[Item]) -> Result<(), PatchError> {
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
                    .inspect_err(|_| self.atlases.entry(id).or_default().is_uncertain = true),
            );
        }
        result
    }
}
