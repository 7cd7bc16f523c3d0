// SPDX-License-Identifier: MPL-2.0

//! Parses the patch data units of one atlas tile.

use super::error::{PatchError, Result};
use super::header::{TileHeader, TileType, read_alignment};
use super::model::{Patch, RawPatch, Tile};
use super::{MAX_PATCH_AREA_RATIO, MAX_PATCHES, MAX_SIDE};
use crate::Error;
use crate::bits::{SyntaxReader, ceil_log2};
use crate::v3c::Rectangle;
use crate::v3c::atlas::TileHeaderPrefix;

/// The patch mode that ends the list of patches in a tile.
const END_PATCH_MODE: u32 = 14;
const LAST_AXIAL_PROJECTION: u32 = 5;
const REFERENCE: &str = "reference patch that an inter patch is predicted from";

/// A callback that looks up reference patches. Given an order count difference, it returns the
/// patches of the same tile in the frame whose order count is that much lower than the current
/// frame's.
pub type ReferenceLookup<'a> = &'a dyn Fn(i64) -> Option<&'a [Patch]>;

/// The state for parsing the patches of one tile.
struct TileParser<'a> {
    bits: SyntaxReader<'a>,
    start: &'a TileHeaderPrefix<'a>,
    header: TileHeader,
    references: ReferenceLookup<'a>,
    tile: Tile,
    /// The predicted reference patch index. The next inter patch codes its reference index as a
    /// difference from this value.
    predictor: i64,
    /// The total area of the patches parsed so far, in samples.
    patch_area: u64,
    /// The name of an unsupported coding tool that the tile uses. Corrupt data can look like any
    /// tool, so the tool is reported only if the rest of the tile parses correctly.
    unsupported: Option<&'static str>,
}

/// Checks that `value` is in `low..=high`. `what` names the field in the error.
fn check_range(value: i64, low: u32, high: u32, what: &'static str) -> Result<u32> {
    (u32::try_from(value).ok())
        .filter(|value| (low..=high).contains(value))
        .ok_or(Error::Invalid(what, value.unsigned_abs()).into())
}

fn empty_tile(start: &TileHeaderPrefix) -> Result<Tile> {
    let TileHeaderPrefix {
        sequence, frame, ..
    } = start;
    let index = match frame.listed_ids[..] {
        [] => Some(usize::from(start.id)),
        _ => frame.listed_ids.iter().position(|&id| id == start.id),
    };
    let index = index.filter(|&index| (index as u64) < frame.layout.count);
    let index = index.ok_or(Error::Invalid("tile id", start.id.into()))?;
    let rectangle = (frame.layout.rectangle(index)).filter(|tile| tile.fits(sequence.size));
    Ok(Tile {
        id: start.id,
        rectangle: rectangle.ok_or(PatchError::Inconsistent("a tile lies outside the atlas"))?,
        auxiliary_rectangle: frame.auxiliary_rows.get(index).copied().unwrap_or_default(),
        block_size: 1 << sequence.log2_block_size,
        first_patch_precedes: sequence.first_patch_precedes,
        depth_bits: sequence.geometry_2d_bits,
        ..Tile::default()
    })
}

/// Parses the rest of the tile whose header begins with `start`. `bits` reads from `body`, the
/// payload of the NAL unit. Fails if the tile has more than `max_patches` patches.
pub fn read_tile<'a>(
    mut bits: SyntaxReader<'a>,
    body: &[u8],
    start: &'a TileHeaderPrefix,
    references: ReferenceLookup<'a>,
    max_patches: usize,
) -> Result<Tile> {
    let mut parser = TileParser {
        header: TileHeader::read(&mut bits, start)?,
        bits,
        start,
        references,
        tile: empty_tile(start)?,
        predictor: 0,
        patch_area: 0,
        unsupported: None,
    };
    match parser.header.tile_type {
        TileType::Skip => parser.unsupported = Some("skip tiles"),
        _ => parser.read_patches(max_patches)?,
    }
    read_alignment(&mut parser.bits)?;
    if body
        .iter()
        .skip(parser.bits.byte_len())
        .any(|&byte| byte != 0)
    {
        return Err(PatchError::Inconsistent(
            "an atlas tile has data after its last patch",
        ));
    }
    match parser.unsupported {
        Some(tool) => Err(PatchError::Unsupported(tool)),
        None => Ok(parser.tile),
    }
}

impl TileParser<'_> {
    fn read_patches(&mut self, max_patches: usize) -> Result<()> {
        let is_predicted = self.header.tile_type == TileType::Predicted;
        for _ in 0..=max_patches {
            match (is_predicted, self.bits.ue()?) {
                (_, END_PATCH_MODE) => return Ok(()),
                (true, 0) => self.unsupported = Some("skip patches"),
                (true, 1) => self.skip_merge_patch()?,
                (true, 2) => self.read_inter_patch()?,
                (true, 3) | (false, 0) => self.read_intra_patch()?,
                (true, 4) | (false, 1) if self.start.sequence.raw_patches => {
                    self.read_raw_patch()?
                }
                (_, mode) => return Err(Error::Invalid("patch mode", mode.into()).into()),
            }
        }
        Err(Error::TooLarge {
            what: "the number of patches in a frame",
            limit: MAX_PATCHES,
        }
        .into())
    }

    fn read_pair(
        &mut self,
        read: impl Fn(&mut SyntaxReader) -> std::result::Result<i64, Error>,
    ) -> Result<[i64; 2]> {
        Ok([read(&mut self.bits)?, read(&mut self.bits)?])
    }

    /// Reads the 2D position and size fields that intra patches and raw patches have in common.
    fn read_position_and_size(&mut self) -> Result<([i64; 2], [i64; 2])> {
        let position = self.read_pair(|bits| Ok(bits.ue()?.into()))?;
        Ok((
            position,
            self.read_pair(|bits| Ok(i64::from(bits.ue()?) + 1))?,
        ))
    }

    fn read_intra_patch(&mut self) -> Result<()> {
        let sequence = self.start.sequence;
        let (position, size) = self.read_position_and_size()?;
        let bits = &mut self.bits;
        let width = sequence.geometry_3d_bits;
        let offset = [
            bits.u(width)?,
            bits.u(width)?,
            bits.u(width - self.header.depth_shift)?,
        ];
        let mut patch = Patch::default();
        let mut range = 0;
        if sequence.has_depth_range {
            let width = width.min(sequence.geometry_2d_bits);
            range = bits.u(width.saturating_sub(self.header.range_shift))?;
        }
        match bits.u(ceil_log2(sequence.projections))? {
            id if u64::from(id) >= sequence.projections => {
                return Err(Error::Invalid("projection id", id.into()).into());
            }
            id @ ..=LAST_AXIAL_PROJECTION => patch.projection = id as u8,
            _ => self.unsupported = Some("45-degree projection"),
        }
        patch.orientation = bits.byte(if sequence.eight_orientations { 3 } else { 1 })?;
        if self.start.frame.level_of_detail && bits.flag()? {
            bits.skip_ue(2)?;
            self.unsupported = Some("level of detail scaling");
        }
        self.add_patch(patch, position, size, offset.map(i64::from), range.into())
    }

    fn read_reference_index(&mut self) -> Result<usize> {
        match self.header.references.len() {
            ..=1 => Ok(0),
            _ => Ok(self.bits.ue()? as usize),
        }
    }

    fn read_inter_patch(&mut self) -> Result<()> {
        let frame = self.read_reference_index()?;
        let index = self.predictor + self.bits.se()?;
        self.predictor = index + 1;
        let position = self.read_pair(|bits| bits.se())?;
        let size = self.read_pair(|bits| bits.se())?;
        let offset = [self.bits.se()?, self.bits.se()?, self.bits.se()?];
        let range = if self.start.sequence.has_depth_range {
            self.bits.se()?
        } else {
            0
        };
        let distance = self.header.references.get(frame);
        let Some(distance) = *distance.ok_or(Error::Missing(REFERENCE))? else {
            self.unsupported = Some("long-term reference atlas frames");
            return Ok(());
        };
        let reference = (self.references)(distance)
            .and_then(|patches| patches.get(usize::try_from(index).ok()?));
        let reference = *reference.ok_or(Error::Missing(REFERENCE))?;
        self.add_patch(reference, position, size, offset, range)
    }

    fn skip_merge_patch(&mut self) -> Result<()> {
        self.unsupported = Some("merge patches");
        self.read_reference_index()?;
        if self.bits.flag()? {
            self.bits.skip_ue(4)?;
        } else if self.bits.flag()? {
            self.bits
                .skip_ue(3 + u64::from(self.start.sequence.has_depth_range))?;
        }
        Ok(())
    }

    /// Dequantizes the coded differences, applies them to `base`, and appends the resulting patch
    /// to the tile. For an intra patch, the position, size, offset and depth range of `base` are
    /// zero.
    fn add_patch(
        &mut self,
        base: Patch,
        position: [i64; 2],
        size: [i64; 2],
        offset: [i64; 3],
        range: i64,
    ) -> Result<()> {
        let sequence = self.start.sequence;
        let header = &self.header;
        let mut patch = base;
        let highest = (1 << sequence.geometry_3d_bits) - 1;
        for axis in 0..2 {
            let moved =
                i64::from(base.position[axis]) + position[axis] * i64::from(self.tile.block_size);
            patch.position[axis] = check_range(moved, 0, MAX_SIDE, "patch position")?;
            let grown = i64::from(base.size[axis]) + size[axis] * i64::from(header.size_step[axis]);
            patch.size[axis] = check_range(grown, 1, MAX_SIDE, "patch size")?;
            let moved = i64::from(base.offset[axis]) + offset[axis];
            patch.offset[axis] = check_range(moved, 0, highest, "patch offset")?;
        }
        let steps = i64::from(base.offset[2] >> header.depth_shift) + offset[2];
        patch.offset[2] = check_range(steps << header.depth_shift, 0, highest + 1, "patch offset")?;
        // Reconstruction does not use the depth range, so clamp an invalid range instead of
        // rejecting the frame.
        let deepest = (1 << sequence.geometry_2d_bits) - 1;
        let steps = i64::from(base.depth_range.div_ceil(1 << header.range_shift)) + range;
        patch.depth_range = if sequence.has_depth_range {
            (steps << header.range_shift).clamp(0, deepest) as u32
        } else {
            deepest as u32
        };
        self.check_patch_area(patch.rectangle(self.tile.block_size), self.tile.rectangle)?;
        self.tile.patches.push(patch);
        Ok(())
    }

    /// Checks that `patch` lies inside `tile`, and counts its area towards the limit on total patch
    /// area.
    fn check_patch_area(&mut self, patch: Rectangle, tile: Rectangle) -> Result<()> {
        if !patch.fits((tile.width, tile.height)) {
            return Err(PatchError::Inconsistent("a patch lies outside its tile"));
        }
        self.patch_area += patch.area();
        if self.patch_area > MAX_PATCH_AREA_RATIO * self.tile.rectangle.area() {
            return Err(Error::TooLarge {
                what: "the number of times that patches cover their tile",
                limit: MAX_PATCH_AREA_RATIO as usize,
            }
            .into());
        }
        Ok(())
    }

    fn read_raw_patch(&mut self) -> Result<()> {
        let is_auxiliary = self.tile.auxiliary_rectangle.height > 0 && self.bits.flag()?;
        let (position, size) = self.read_position_and_size()?;
        let samples = |blocks: i64| {
            let samples = blocks * i64::from(self.tile.block_size);
            check_range(samples, 0, MAX_SIDE, "raw patch position or size")
        };
        let mut rectangle = Rectangle {
            x: samples(position[0])?,
            y: samples(position[1])?,
            width: samples(size[0])?,
            height: samples(size[1])?,
        };
        let tile = if is_auxiliary {
            self.tile.auxiliary_rectangle
        } else {
            self.tile.rectangle
        };
        self.check_patch_area(rectangle, tile)?;
        rectangle.x += tile.x;
        rectangle.y = rectangle.y.saturating_add(tile.y);
        let mut offset = [0; 3];
        for value in &mut offset {
            *value = self.bits.u(self.header.raw_offset_bits)? << self.header.raw_offset_shift;
        }
        let points = i64::from(self.bits.ue()?) + 1;
        let max_points = (rectangle.area() / 3) as u32;
        self.tile.raw_patches.push(RawPatch {
            is_auxiliary,
            rectangle,
            offset,
            points: check_range(points, 1, max_points, "number of points in a raw patch")?,
        });
        Ok(())
    }
}
