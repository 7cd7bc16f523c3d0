// SPDX-License-Identifier: MPL-2.0

//! The patch data units of one tile.

use super::error::{PatchError, Result};
use super::header::{TileHeader, TileType, read_alignment};
use super::model::{Patch, RawPatch, Tile};
use super::{MAX_COVER, MAX_PATCHES, MAX_SIDE};
use crate::Error;
use crate::bits::{Bits, ceil_log2};
use crate::v3c::Rectangle;
use crate::v3c::atlas::TileStart;

const END: u32 = 14;
const LAST_AXIAL_PROJECTION: u32 = 5;
const REFERENCE: &str = "patch that another is predicted from";

/// Gives the patches of this tile in the frame whose order count is that much lower.
pub type References<'a> = &'a dyn Fn(i64) -> Option<&'a [Patch]>;

struct Parser<'a> {
    bits: Bits<'a>,
    start: &'a TileStart<'a>,
    header: TileHeader,
    references: References<'a>,
    tile: Tile,
    /// The index that the next inter patch counts its reference from.
    predictor: i64,
    covered: u64,
    /// Damage can look like any tool, so this counts only if the rest of the tile is well formed.
    unsupported: Option<&'static str>,
}

fn within(value: i64, low: u32, high: u32, what: &'static str) -> Result<u32> {
    (u32::try_from(value).ok())
        .filter(|value| (low..=high).contains(value))
        .ok_or(Error::Invalid(what, value.unsigned_abs()).into())
}

fn empty_tile(start: &TileStart) -> Result<Tile> {
    let TileStart {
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

/// Reads what follows `start` in a NAL unit's `body`. The frame has room for `room` more patches.
pub fn read_tile<'a>(
    mut bits: Bits<'a>,
    body: &[u8],
    start: &'a TileStart,
    references: References<'a>,
    room: usize,
) -> Result<Tile> {
    let mut parser = Parser {
        header: TileHeader::read(&mut bits, start)?,
        bits,
        start,
        references,
        tile: empty_tile(start)?,
        predictor: 0,
        covered: 0,
        unsupported: None,
    };
    match parser.header.tile_type {
        TileType::Skip => parser.unsupported = Some("skip tiles"),
        _ => parser.read_patches(room)?,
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

impl Parser<'_> {
    fn read_patches(&mut self, room: usize) -> Result<()> {
        let is_predicted = self.header.tile_type == TileType::Predicted;
        for _ in 0..=room {
            match (is_predicted, self.bits.ue()?) {
                (_, END) => return Ok(()),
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

    fn pair(
        &mut self,
        read: impl Fn(&mut Bits) -> std::result::Result<i64, Error>,
    ) -> Result<[i64; 2]> {
        Ok([read(&mut self.bits)?, read(&mut self.bits)?])
    }

    /// Reads a position and a size as intra and raw patches have them.
    fn read_place(&mut self) -> Result<([i64; 2], [i64; 2])> {
        let position = self.pair(|bits| Ok(bits.ue()?.into()))?;
        Ok((position, self.pair(|bits| Ok(i64::from(bits.ue()?) + 1))?))
    }

    fn read_intra_patch(&mut self) -> Result<()> {
        let sequence = self.start.sequence;
        let (position, size) = self.read_place()?;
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
        self.add(patch, position, size, offset.map(i64::from), range.into())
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
        let position = self.pair(|bits| bits.se())?;
        let size = self.pair(|bits| bits.se())?;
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
        self.add(reference, position, size, offset, range)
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

    /// Adds the patch that differs from `base` by these coded values.
    fn add(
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
            patch.position[axis] = within(moved, 0, MAX_SIDE, "patch position")?;
            let grown = i64::from(base.size[axis]) + size[axis] * i64::from(header.size_step[axis]);
            patch.size[axis] = within(grown, 1, MAX_SIDE, "patch size")?;
            let moved = i64::from(base.offset[axis]) + offset[axis];
            patch.offset[axis] = within(moved, 0, highest, "patch offset")?;
        }
        let steps = i64::from(base.offset[2] >> header.depth_shift) + offset[2];
        patch.offset[2] = within(steps << header.depth_shift, 0, highest + 1, "patch offset")?;
        // No point depends on the range, so one that is out of bounds does not cost the frame.
        let deepest = (1 << sequence.geometry_2d_bits) - 1;
        let steps = i64::from(base.depth_range.div_ceil(1 << header.range_shift)) + range;
        patch.depth_range = if sequence.has_depth_range {
            (steps << header.range_shift).clamp(0, deepest) as u32
        } else {
            deepest as u32
        };
        self.cover(patch.rectangle(self.tile.block_size), self.tile.rectangle)?;
        self.tile.patches.push(patch);
        Ok(())
    }

    fn cover(&mut self, patch: Rectangle, tile: Rectangle) -> Result<()> {
        if !patch.fits((tile.width, tile.height)) {
            return Err(PatchError::Inconsistent("a patch lies outside its tile"));
        }
        self.covered += patch.area();
        if self.covered > MAX_COVER * self.tile.rectangle.area() {
            return Err(Error::TooLarge {
                what: "the number of times that patches cover their tile",
                limit: MAX_COVER as usize,
            }
            .into());
        }
        Ok(())
    }

    fn read_raw_patch(&mut self) -> Result<()> {
        let is_auxiliary = self.tile.auxiliary_rectangle.height > 0 && self.bits.flag()?;
        let (position, size) = self.read_place()?;
        let samples = |blocks: i64| {
            let samples = blocks * i64::from(self.tile.block_size);
            within(samples, 0, MAX_SIDE, "raw patch position or size")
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
        self.cover(rectangle, tile)?;
        rectangle.x += tile.x;
        rectangle.y = rectangle.y.saturating_add(tile.y);
        let mut offset = [0; 3];
        for value in &mut offset {
            *value = self.bits.u(self.header.raw_offset_bits)? << self.header.raw_offset_shift;
        }
        let points = i64::from(self.bits.ue()?) + 1;
        let room = (rectangle.area() / 3) as u32;
        self.tile.raw_patches.push(RawPatch {
            is_auxiliary,
            rectangle,
            offset,
            points: within(points, 1, room, "number of points in a raw patch")?,
        });
        Ok(())
    }
}
