// SPDX-License-Identifier: MPL-2.0

//! Decodes the frames of an atlas in sequence, and keeps the reference frames that inter-predicted
//! patches need.

use std::collections::VecDeque;
use std::sync::Arc;

use super::error::{PatchError, Result};
use super::model::{AtlasFrame, Tile};
use super::origin::{DepthOrigin, convert_to_offsets_from_zero, has_offsets_from_top};
use super::syntax::read_tile;
use super::{MAX_PATCHES, MAX_TILES};
use crate::Error;
use crate::bits::SyntaxReader;
use crate::nal::{HEADER_LEN, LENGTH_LEN, NalHeader, OrderCounter, Units};
use crate::v3c::AtlasParameterSets;

/// The number of decoded atlas frames that are kept as references for inter prediction.
const MAX_REFERENCE_FRAMES: usize = 16;

/// Decodes the access units of one V-PCC atlas into tiles and patches.
#[derive(Debug, Default)]
pub struct PatchReader {
    /// The stream's convention for depth offsets. `None` means that it is still being detected, and
    /// is treated as `Zero` until a frame shows otherwise.
    origin: Option<DepthOrigin>,
    sets: AtlasParameterSets,
    counter: OrderCounter,
    /// The reference frames, newest first, each as its order count and its tiles.
    reference_frames: VecDeque<(i64, Vec<Arc<Tile>>)>,
}

/// The decoding state of the current access unit.
#[derive(Default)]
struct FrameInProgress {
    frame: AtlasFrame,
    order: Option<i64>,
    /// Set if later frames cannot refer to any frame before this one, so that the stored reference
    /// frames can be dropped.
    clears_references: bool,
    patches: usize,
    area: u64,
}

impl PatchReader {
    /// Creates a reader. If `origin` is `None`, the convention for depth offsets is detected from
    /// the patches. The offsets in the returned frames are always measured from 0.
    pub fn new(origin: Option<DepthOrigin>) -> Self {
        Self {
            origin,
            ..Self::default()
        }
    }

    /// Decodes an access unit whose NAL units have 4-byte length prefixes. Call this for every
    /// access unit, in decoding order. Returns `None` if the access unit has no tiles.
    ///
    /// If an error is returned, the tiles that did decode are still kept as references.
    pub fn read(&mut self, access_unit: &[u8]) -> Result<Option<AtlasFrame>> {
        let mut current = FrameInProgress::default();
        let mut result = Ok(());
        for unit in Units::new(access_unit, LENGTH_LEN) {
            result = result.and(self.read_unit(unit, &mut current));
        }
        if current.clears_references {
            self.reference_frames.clear();
        }
        if let Some(order) = current.order {
            self.reference_frames.truncate(MAX_REFERENCE_FRAMES - 1);
            self.reference_frames
                .push_front((order, current.frame.tiles.clone()));
        }
        result?;
        if self.origin.is_none() && has_offsets_from_top(&current.frame) {
            self.origin = Some(DepthOrigin::Top);
        }
        if self.origin == Some(DepthOrigin::Top) {
            convert_to_offsets_from_zero(&mut current.frame);
        }
        Ok(current.order.map(|_| current.frame))
    }

    fn read_unit(&mut self, unit: &[u8], current: &mut FrameInProgress) -> Result<()> {
        let kind = NalHeader::parse(unit)?.kind();
        let body = &unit[HEADER_LEN..];
        match kind {
            ..=11 | 16..=27 => {
                current.clears_references |= (16..=25).contains(&kind);
                self.read_tile(kind, body, current)
            }
            36 | 37 => Ok(self.sets.read(kind, body).map(drop)?),
            _ => Ok(()),
        }
    }

    fn read_tile(&mut self, kind: u8, body: &[u8], current: &mut FrameInProgress) -> Result<()> {
        let mut bits = SyntaxReader::new(body, "atlas tile");
        let start = self.sets.tile_header_prefix(kind, &mut bits)?;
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
            let (_, tiles) = self
                .reference_frames
                .iter()
                .find(|frame| frame.0 == order - distance)?;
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
