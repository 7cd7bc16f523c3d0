// SPDX-License-Identifier: MPL-2.0

//! Follows an atlas from frame to frame, for the patches that are predicted.

use std::collections::VecDeque;
use std::sync::Arc;

use super::error::{PatchError, Result};
use super::model::{AtlasFrame, Tile};
use super::origin::{DepthOrigin, count_from_zero, counts_from_top};
use super::syntax::read_tile;
use super::{MAX_PATCHES, MAX_TILES};
use crate::Error;
use crate::bits::Bits;
use crate::nal::{HEADER_LEN, LENGTH_LEN, NalHeader, OrderCounter, Units};
use crate::v3c::AtlasSets;

/// How many frames are kept for reference.
const KEPT_FRAMES: usize = 16;

#[derive(Debug, Default)]
pub struct PatchReader {
    /// `None` while nothing has shown that it is not `Zero`.
    origin: Option<DepthOrigin>,
    sets: AtlasSets,
    counter: OrderCounter,
    /// The newest first, each with its order count.
    kept: VecDeque<(i64, Vec<Arc<Tile>>)>,
}

/// The access unit that is being read.
#[derive(Default)]
struct Current {
    frame: AtlasFrame,
    order: Option<i64>,
    /// No later frame refers to one before it.
    refreshes: bool,
    patches: usize,
    area: u64,
}

impl PatchReader {
    /// Without an `origin` the patches are judged. Frames come out counted from 0 either way.
    pub fn new(origin: Option<DepthOrigin>) -> Self {
        Self {
            origin,
            ..Self::default()
        }
    }

    /// Takes each access unit in decoding order, with its NAL units behind 4-byte lengths.
    /// `None` if it has no tile.
    ///
    /// After an error the frame's good tiles still serve as references.
    pub fn read(&mut self, access_unit: &[u8]) -> Result<Option<AtlasFrame>> {
        let mut current = Current::default();
        let mut result = Ok(());
        for unit in Units::new(access_unit, LENGTH_LEN) {
            result = result.and(self.read_unit(unit, &mut current));
        }
        if current.refreshes {
            self.kept.clear();
        }
        if let Some(order) = current.order {
            self.kept.truncate(KEPT_FRAMES - 1);
            self.kept.push_front((order, current.frame.tiles.clone()));
        }
        result?;
        if self.origin.is_none() && counts_from_top(&current.frame) {
            self.origin = Some(DepthOrigin::Top);
        }
        if self.origin == Some(DepthOrigin::Top) {
            count_from_zero(&mut current.frame);
        }
        Ok(current.order.map(|_| current.frame))
    }

    fn read_unit(&mut self, unit: &[u8], current: &mut Current) -> Result<()> {
        let kind = NalHeader::parse(unit)?.kind();
        let body = &unit[HEADER_LEN..];
        match kind {
            ..=11 | 16..=27 => {
                current.refreshes |= (16..=25).contains(&kind);
                self.read_tile(kind, body, current)
            }
            36 | 37 => Ok(self.sets.read(kind, body).map(drop)?),
            _ => Ok(()),
        }
    }

    fn read_tile(&mut self, kind: u8, body: &[u8], current: &mut Current) -> Result<()> {
        let mut bits = Bits::new(body, "atlas tile");
        let start = self.sets.tile_start(kind, &mut bits)?;
        let order = *(current.order).get_or_insert_with(|| self.counter.next(start.order));
        let frame = &mut current.frame;
        if frame.tiles.len() == MAX_TILES {
            return Err(Error::TooLarge {
                what: "the number of tiles in a point cloud frame",
                limit: MAX_TILES,
            }
            .into());
        }
        let format = (
            start.sequence.size,
            start.sequence.maps,
            start.sequence.geometry_3d_bits,
        );
        if !frame.tiles.is_empty() && format != (frame.size, frame.maps, frame.coordinate_bits) {
            return Err(PatchError::Inconsistent(
                "the tiles of a frame disagree on its format",
            ));
        }
        (frame.size, frame.maps, frame.coordinate_bits) = format;

        let references = |distance: i64| {
            let (_, tiles) = self.kept.iter().find(|kept| kept.0 == order - distance)?;
            let tile = tiles.iter().find(|tile| tile.id == start.id)?;
            Some(&tile.patches[..])
        };
        let tile = read_tile(
            bits,
            body,
            &start,
            &references,
            MAX_PATCHES - current.patches,
        )?;
        current.area += tile.rectangle.area();
        if current.area > u64::from(frame.size.0) * u64::from(frame.size.1) {
            return Err(PatchError::Inconsistent("the tiles of a frame overlap"));
        }
        current.patches += tile.patch_count();
        frame.tiles.push(Arc::new(tile));
        Ok(())
    }
}
