// SPDX-License-Identifier: MPL-2.0

//! Parses atlas parameter sets, and atlas tile headers as far as the tile id and the frame order
//! count.

use std::collections::BTreeMap;

use super::tiles::{Rectangle, TileIds, TileLayout, read_auxiliary_rows};
use crate::bits::SyntaxReader;
use crate::nal::{CodedHeader, OrderCount};
use crate::time::Rate;
use crate::vdmc::AtlasExtension;
use crate::{Error, Result};

const ASPS: &str = "atlas sequence parameter set";
const AFPS: &str = "atlas frame parameter set";
const CASPS: &str = "common atlas sequence parameter set";
const MAX_SET_ID: u32 = 63;
/// Maximum number of reference lists, and also the maximum number of entries in one list.
const MAX_REFERENCES: u32 = 64;
const ASPS_VDMC_EXTENSION: u32 = 0x20;
const AFPS_VDMC_EXTENSION: u32 = 0x40;
const CASPS_MIV_EXTENSION: u32 = 0x80;

/// An atlas reference list. Each short-term entry holds the order count of the previous entry (for
/// the first, of the current frame) minus its own. A long-term entry is `None`.
pub(super) type ReferenceList = Vec<Option<i64>>;

/// The fields of an atlas sequence parameter set (ASPS) that this crate uses.
#[derive(Debug)]
pub(super) struct AtlasSequenceParameterSet {
    pub size: (u32, u32),
    pub geometry_3d_bits: u32,
    pub geometry_2d_bits: u32,
    pub order_bits: u32,
    pub long_term_references: bool,
    pub reference_lists: Vec<ReferenceList>,
    pub eight_orientations: bool,
    pub projections: u64,
    pub quantized_depth: bool,
    pub has_depth_range: bool,
    pub first_patch_precedes: bool,
    pub log2_block_size: u32,
    pub quantized_size: bool,
    pub maps: u32,
    pub pixel_interleaving: bool,
    pub raw_patches: bool,
    pub eom_patches: bool,
    pub local_reconstruction: bool,
    auxiliary_video: bool,
    frame_rate: Option<Rate>,
    vdmc: Option<AtlasExtension>,
}

/// The fields of an atlas frame parameter set (AFPS) that this crate uses.
#[derive(Debug)]
pub(super) struct AtlasFrameParameterSet {
    sequence_set: u32,
    tiles: TileIds,
    /// The explicitly signalled tile ids, in tile order. Empty if the ids are implicit.
    pub listed_ids: Vec<u16>,
    pub layout: TileLayout,
    /// The rectangle of each tile in the auxiliary video. Empty if there is no auxiliary video.
    pub auxiliary_rows: Vec<Rectangle>,
    has_output_flag: bool,
    pub default_references: u64,
    pub level_of_detail: bool,
    pub explicit_raw_offsets: bool,
}

/// The first part of an atlas tile header, up to and including the frame order count, together with
/// the parameter sets that the header refers to.
pub(super) struct TileHeaderPrefix<'a> {
    pub sequence: &'a AtlasSequenceParameterSet,
    pub frame: &'a AtlasFrameParameterSet,
    pub id: u16,
    /// The bit positions of the tile id within the header.
    pub id_bits: std::ops::Range<u64>,
    pub tile_type: u32,
    pub order: OrderCount,
}

/// The active parameter sets of one atlas, or of the common atlas. They are needed to parse the
/// headers of its coded NAL units.
#[derive(Debug, Default)]
pub struct AtlasParameterSets {
    sequence: BTreeMap<u32, AtlasSequenceParameterSet>,
    frame: BTreeMap<u32, AtlasFrameParameterSet>,
    /// The bit width of the frame order count, keyed by the id of the common atlas sequence
    /// parameter set.
    common: BTreeMap<u32, u32>,
    frame_rate: Option<Rate>,
}

impl AtlasParameterSets {
    pub fn frame_rate(&self) -> Option<Rate> {
        self.frame_rate
    }

    /// Parses the `body` of a NAL unit of type `kind`. Stores a parameter set, and returns the
    /// header of a coded tile or common atlas frame.
    ///
    /// If a parameter set fails to parse, the stored set with the same id is removed too, so that
    /// later headers are not parsed with outdated parameters.
    pub fn read(&mut self, kind: u8, body: &[u8]) -> Result<Option<CodedHeader>> {
        match kind {
            ..=35 => return self.tile_header(kind, body).map(Some),
            36 => {
                let mut bits = SyntaxReader::new(body, ASPS);
                let id = bits.ue_up_to(MAX_SET_ID, "ASPS id")?;
                self.sequence.remove(&id);
                let set = read_sequence_set(&mut bits)?;
                self.frame_rate = set.frame_rate.or(self.frame_rate);
                self.sequence.insert(id, set);
            }
            37 => {
                let mut bits = SyntaxReader::new(body, AFPS);
                let id = bits.ue_up_to(MAX_SET_ID, "AFPS id")?;
                self.frame.remove(&id);
                let set = self.read_frame_set(&mut bits)?;
                self.frame.insert(id, set);
            }
            48 => self.read_common_set(&mut SyntaxReader::new(body, CASPS))?,
            49 | 50 => {
                let mut bits = SyntaxReader::new(body, "common atlas frame");
                let width = self.common.get(&bits.u(4)?).ok_or(Error::Missing(CASPS))?;
                return Ok(Some(CodedHeader {
                    id: 0,
                    order: Some(OrderCount::read(&mut bits, *width)?),
                    parts: 1,
                    is_predicted: false,
                }));
            }
            _ => {}
        }
        Ok(None)
    }

    fn sequence_set(&self, id: u32) -> Result<&AtlasSequenceParameterSet> {
        self.sequence.get(&id).ok_or(Error::Missing(ASPS))
    }

    pub(super) fn tile_header_prefix(
        &self,
        kind: u8,
        bits: &mut SyntaxReader,
    ) -> Result<TileHeaderPrefix<'_>> {
        bits.skip(u64::from((16..=29).contains(&kind)))?;
        let frame = self.frame.get(&bits.ue()?).ok_or(Error::Missing(AFPS))?;
        let sequence = self.sequence_set(frame.sequence_set)?;
        bits.skip_ue(1)?;
        let id_bits = bits.position()..bits.position() + u64::from(frame.tiles.bits);
        let id = bits.u(frame.tiles.bits)? as u16;
        let tile_type = bits.ue()?;
        bits.skip(frame.has_output_flag.into())?;
        Ok(TileHeaderPrefix {
            sequence,
            frame,
            id,
            id_bits,
            tile_type,
            order: OrderCount::read(bits, sequence.order_bits)?,
        })
    }

    fn tile_header(&self, kind: u8, body: &[u8]) -> Result<CodedHeader> {
        let start =
            self.tile_header_prefix(kind, &mut SyntaxReader::new(body, "atlas tile header"))?;
        Ok(CodedHeader {
            id: start.id,
            order: Some(start.order),
            parts: start.frame.tiles.count as usize,
            is_predicted: false,
        })
    }

    fn read_frame_set(&self, bits: &mut SyntaxReader) -> Result<AtlasFrameParameterSet> {
        let sequence_set = bits.ue()?;
        let sequence = self.sequence_set(sequence_set)?;
        let layout = if bits.flag()? {
            TileLayout::single(sequence.size)
        } else {
            TileLayout::read(bits, sequence.size)?
        };
        let auxiliary_rows = if sequence.auxiliary_video {
            read_auxiliary_rows(bits, layout.count)?
        } else {
            Vec::new()
        };
        let (mut tiles, listed_ids) = TileIds::read_with_list(bits, layout.count, 0)?;
        let has_output_flag = bits.flag()?;
        let default_references = u64::from(bits.ue()?) + 1;
        bits.skip_ue(1)?;
        let level_of_detail = bits.flag()?;
        let explicit_raw_offsets = bits.flag()?;
        match (extension_flags(bits)?, &sequence.vdmc) {
            (AFPS_VDMC_EXTENSION, Some(vdmc)) => tiles = vdmc.add_attribute_tiles(bits, tiles)?,
            (flags, _) if flags & AFPS_VDMC_EXTENSION == 0 => {}
            _ => return Err(Error::Missing("V-DMC extension of the ASPS")),
        }
        Ok(AtlasFrameParameterSet {
            sequence_set,
            tiles,
            listed_ids,
            layout,
            auxiliary_rows,
            has_output_flag,
            default_references,
            level_of_detail,
            explicit_raw_offsets,
        })
    }

    fn read_common_set(&mut self, bits: &mut SyntaxReader) -> Result<()> {
        let id = bits.u(4)?;
        self.common.remove(&id);
        self.common.insert(id, OrderCount::read_width(bits)?);
        if extension_flags(bits)? & CASPS_MIV_EXTENSION != 0 {
            bits.skip(2)?;
            if bits.flag()? {
                self.frame_rate = read_timing(bits)?.or(self.frame_rate);
            }
        }
        Ok(())
    }
}

fn extension_flags(bits: &mut SyntaxReader) -> Result<u32> {
    if bits.flag()? { bits.u(8) } else { Ok(0) }
}

/// Reads the timing information at the start of the VUI, and returns the frame rate if present.
fn read_timing(bits: &mut SyntaxReader) -> Result<Option<Rate>> {
    if !bits.flag()? {
        return Ok(None);
    }
    let units_in_tick = bits.u(32)?;
    Ok(Rate::new(bits.u(32)?, units_in_tick))
}

fn read_sequence_set(bits: &mut SyntaxReader) -> Result<AtlasSequenceParameterSet> {
    let size = (bits.ue()?, bits.ue()?);
    let geometry_3d_bits = bits.u(5)? + 1;
    let geometry_2d_bits = bits.u(5)? + 1;
    let order_bits = OrderCount::read_width(bits)?;
    bits.skip_ue(1)?;
    let long_term_references = bits.flag()?;
    let reference_lists = (0..bits.ue_up_to(MAX_REFERENCES, "number of reference lists")?)
        .map(|_| read_reference_list(bits, long_term_references, order_bits))
        .collect::<Result<_>>()?;
    let eight_orientations = bits.flag()?;
    let projections = if bits.flag()? {
        u64::from(bits.ue()?) + 1
    } else {
        6
    };
    let quantized_depth = bits.flag()?;
    let has_depth_range = bits.flag()?;
    let first_patch_precedes = bits.flag()?;
    let log2_block_size = bits.u(3)?;
    let quantized_size = bits.flag()?;

    let maps = bits.u(4)? + 1;
    let pixel_interleaving = bits.flag()?;
    if pixel_interleaving {
        bits.skip(maps.into())?;
    }
    let raw_patches = bits.flag()?;
    let eom_patches = bits.flag()?;
    if eom_patches && maps == 1 {
        bits.skip(4)?;
    }
    let auxiliary_video = (raw_patches || eom_patches) && bits.flag()?;
    let local_reconstruction = bits.flag()?;
    if local_reconstruction {
        for _ in 0..maps {
            if bits.flag()? {
                let modes = u64::from(bits.u(4)?) + 1;
                bits.skip(6 * modes + 6)?;
            }
        }
    }

    let mut set = AtlasSequenceParameterSet {
        size,
        geometry_3d_bits,
        geometry_2d_bits,
        order_bits,
        long_term_references,
        reference_lists,
        eight_orientations,
        projections,
        quantized_depth,
        has_depth_range,
        first_patch_precedes,
        log2_block_size,
        quantized_size,
        maps,
        pixel_interleaving,
        raw_patches,
        eom_patches,
        local_reconstruction,
        auxiliary_video,
        frame_rate: None,
        vdmc: None,
    };
    if bits.flag()? {
        set.frame_rate = read_timing(bits)?;
    } else if extension_flags(bits)? == ASPS_VDMC_EXTENSION {
        set.vdmc = Some(AtlasExtension::read(bits)?);
    }
    Ok(set)
}

pub(super) fn read_reference_list(
    bits: &mut SyntaxReader,
    long_term: bool,
    order_bits: u32,
) -> Result<ReferenceList> {
    let entries = bits.ue_up_to(MAX_REFERENCES, "number of reference frames")?;
    let entry = |_| {
        if long_term && !bits.flag()? {
            return bits.skip(order_bits.into()).map(|()| None);
        }
        let distance = i64::from(bits.ue()?);
        let is_earlier = distance == 0 || bits.flag()?;
        Ok(Some(if is_earlier { distance } else { -distance }))
    };
    (0..entries).map(entry).collect()
}
