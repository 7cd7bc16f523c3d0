// SPDX-License-Identifier: MPL-2.0

//! Atlas parameter sets and tile headers, up to the tile id and the frame order count.

use std::collections::BTreeMap;

use super::{TileIds, read_tile_count};
use crate::bitstream::bits::Bits;
use crate::bitstream::nal::{CodedHeader, OrderCount};
use crate::bitstream::time::Rate;
use crate::bitstream::vdmc::AtlasExtension;
use crate::bitstream::{Error, Result};

const ASPS: &str = "atlas sequence parameter set";
const AFPS: &str = "atlas frame parameter set";
const CASPS: &str = "common atlas sequence parameter set";
const MAX_SET_ID: u32 = 63;
const ASPS_VDMC_EXTENSION: u32 = 0x20;
const AFPS_VDMC_EXTENSION: u32 = 0x40;
const CASPS_MIV_EXTENSION: u32 = 0x80;

#[derive(Debug)]
struct SequenceSet {
    size: (u32, u32),
    order_bits: u32,
    auxiliary_video: bool,
    frame_rate: Option<Rate>,
    vdmc: Option<AtlasExtension>,
}

#[derive(Debug, Clone, Copy)]
struct FrameSet {
    sequence_set: u32,
    tiles: TileIds,
    has_output_flag: bool,
}

/// The parameter sets of one atlas, or of the common atlas.
#[derive(Debug, Default)]
pub struct AtlasSets {
    sequence: BTreeMap<u32, SequenceSet>,
    frame: BTreeMap<u32, FrameSet>,
    /// The width of the order count.
    common: BTreeMap<u32, u32>,
    frame_rate: Option<Rate>,
}

impl AtlasSets {
    pub fn frame_rate(&self) -> Option<Rate> {
        self.frame_rate
    }

    /// A set that cannot be read takes the one it replaces with it, so no header is misread.
    pub fn read(&mut self, kind: u8, body: &[u8]) -> Result<Option<CodedHeader>> {
        match kind {
            ..=35 => return self.tile_header(kind, body).map(Some),
            36 => {
                let mut bits = Bits::new(body, ASPS);
                let id = bits.ue_up_to(MAX_SET_ID, "ASPS id")?;
                self.sequence.remove(&id);
                let set = read_sequence_set(&mut bits)?;
                self.frame_rate = set.frame_rate.or(self.frame_rate);
                self.sequence.insert(id, set);
            }
            37 => {
                let mut bits = Bits::new(body, AFPS);
                let id = bits.ue_up_to(MAX_SET_ID, "AFPS id")?;
                self.frame.remove(&id);
                let set = self.read_frame_set(&mut bits)?;
                self.frame.insert(id, set);
            }
            48 => self.read_common_set(&mut Bits::new(body, CASPS))?,
            49 | 50 => {
                let mut bits = Bits::new(body, "common atlas frame");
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

    fn sequence_set(&self, id: u32) -> Result<&SequenceSet> {
        self.sequence.get(&id).ok_or(Error::Missing(ASPS))
    }

    fn tile_header(&self, kind: u8, body: &[u8]) -> Result<CodedHeader> {
        let mut bits = Bits::new(body, "atlas tile header");
        bits.skip(u64::from((16..=29).contains(&kind)))?;
        let set = self.frame.get(&bits.ue()?).ok_or(Error::Missing(AFPS))?;
        let order_bits = self.sequence_set(set.sequence_set)?.order_bits;
        bits.skip_ue(1)?;
        let id = bits.u(set.tiles.bits)? as u16;
        bits.skip_ue(1)?;
        bits.skip(set.has_output_flag.into())?;
        Ok(CodedHeader {
            id,
            order: Some(OrderCount::read(&mut bits, order_bits)?),
            parts: set.tiles.count as usize,
            is_predicted: false,
        })
    }

    fn read_frame_set(&self, bits: &mut Bits) -> Result<FrameSet> {
        let sequence_set = bits.ue()?;
        let sequence = self.sequence_set(sequence_set)?;
        let count = match bits.flag()? {
            true => 1,
            false => read_tile_count(bits, sequence.size)?,
        };
        if sequence.auxiliary_video {
            bits.skip_ue(count + 1)?;
        }
        let mut tiles = TileIds::read(bits, count, 0)?;
        let has_output_flag = bits.flag()?;
        bits.skip_ue(2)?;
        bits.skip(2)?;
        match (extension_flags(bits)?, &sequence.vdmc) {
            (AFPS_VDMC_EXTENSION, Some(vdmc)) => tiles = vdmc.add_attribute_tiles(bits, tiles)?,
            (flags, _) if flags & AFPS_VDMC_EXTENSION == 0 => {}
            _ => return Err(Error::Missing("V-DMC extension of the ASPS")),
        }
        Ok(FrameSet {
            sequence_set,
            tiles,
            has_output_flag,
        })
    }

    fn read_common_set(&mut self, bits: &mut Bits) -> Result<()> {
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

fn extension_flags(bits: &mut Bits) -> Result<u32> {
    if bits.flag()? { bits.u(8) } else { Ok(0) }
}

/// Reads the start of the VUI.
fn read_timing(bits: &mut Bits) -> Result<Option<Rate>> {
    if !bits.flag()? {
        return Ok(None);
    }
    let units_in_tick = bits.u(32)?;
    Ok(Rate::new(bits.u(32)?, units_in_tick))
}

fn read_sequence_set(bits: &mut Bits) -> Result<SequenceSet> {
    let size = (bits.ue()?, bits.ue()?);
    bits.skip(10)?;
    let order_bits = OrderCount::read_width(bits)?;
    bits.skip_ue(1)?;
    skip_reference_lists(bits, order_bits)?;
    bits.skip(1)?;
    if bits.flag()? {
        bits.skip_ue(1)?;
    }
    bits.skip(7)?;

    let maps = bits.u(4)? + 1;
    bits.skip_if_flag(maps.into())?;
    let (raw_patches, eom_patches) = (bits.flag()?, bits.flag()?);
    if eom_patches && maps == 1 {
        bits.skip(4)?;
    }
    let auxiliary_video = (raw_patches || eom_patches) && bits.flag()?;
    if bits.flag()? {
        for _ in 0..maps {
            if bits.flag()? {
                let modes = u64::from(bits.u(4)?) + 1;
                bits.skip(6 * modes + 6)?;
            }
        }
    }

    let mut set = SequenceSet {
        size,
        order_bits,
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

fn skip_reference_lists(bits: &mut Bits, order_bits: u32) -> Result<()> {
    let long_term = bits.flag()?;
    for _list in 0..bits.ue()? {
        for _entry in 0..bits.ue()? {
            let short_term = !long_term || bits.flag()?;
            let more = match short_term {
                true => u32::from(bits.ue()? > 0),
                false => order_bits,
            };
            bits.skip(more.into())?;
        }
    }
    Ok(())
}
