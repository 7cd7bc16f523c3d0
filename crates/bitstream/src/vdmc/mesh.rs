// SPDX-License-Identifier: MPL-2.0

//! Parsing of basemesh and displacement parameter sets and headers, as far as needed to read the ID
//! and order count of a coded NAL unit.

use std::collections::BTreeMap;

use crate::bits::{SyntaxReader, ceil_log2};
use crate::nal::{CodedHeader, OrderCount, Syntax};
use crate::{Error, Result};

const SPS: &str = "V-DMC sequence parameter set";
const FPS: &str = "V-DMC frame parameter set";
const MAX_SET_ID: u32 = 63;
/// The coding type of an intra-coded submesh or displacement unit.
const INTRA: u32 = 1;
/// The maximum width of a submesh or displacement ID. The ID field in RTP packets has 16 bits.
const MAX_ID_BITS: u32 = 16;

/// The ID, profile, tier and level from a basemesh or displacement sequence parameter set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MeshProfile {
    pub set_id: u8,
    pub tier: u8,
    /// The profile of a basemesh, or the toolset of a displacement stream.
    pub profile: u8,
    pub level: u8,
}

/// The fields of a frame parameter set that are needed to parse the header of a coded NAL unit.
#[derive(Debug, Clone, Copy)]
struct FrameParameterSet {
    sequence_set: u32,
    /// The number of submeshes or displacement units in a frame.
    parts: u32,
    id_bits: u32,
    has_output_flag: bool,
}

/// The parameter sets received so far in a basemesh or displacement stream.
#[derive(Debug, Default)]
pub struct MeshParameterSets {
    /// The number of order count LSBs, by sequence parameter set ID.
    sequence: BTreeMap<u32, u32>,
    frame: BTreeMap<u32, FrameParameterSet>,
    profile: Option<MeshProfile>,
}

impl MeshParameterSets {
    /// Returns the profile, tier and level of the most recent sequence parameter set.
    pub fn profile(&self) -> Option<MeshProfile> {
        self.profile
    }

    /// Parses the `body` of a NAL unit of type `kind`. Stores a parameter set, or returns the
    /// header of a coded unit.
    pub fn read(&mut self, syntax: Syntax, kind: u8, body: &[u8]) -> Result<Option<CodedHeader>> {
        let basemesh = syntax == Syntax::Basemesh;
        match kind {
            ..=29 => return self.coded_header(kind, body).map(Some),
            30 => self.read_sequence_set(basemesh, &mut SyntaxReader::new(body, SPS))?,
            31 => self.read_frame_set(basemesh, &mut SyntaxReader::new(body, FPS))?,
            _ => {}
        }
        Ok(None)
    }

    fn coded_header(&self, kind: u8, body: &[u8]) -> Result<CodedHeader> {
        let mut bits = SyntaxReader::new(body, "V-DMC data unit header");
        bits.skip(u64::from(kind >= 16))?;
        let set = self.frame.get(&bits.ue()?).ok_or(Error::Missing(FPS))?;
        let id = bits.u(set.id_bits)? as u16;
        let is_predicted = bits.ue()? != INTRA;
        bits.skip(set.has_output_flag.into())?;
        let width = self.sequence.get(&set.sequence_set);
        Ok(CodedHeader {
            id,
            order: width
                .map(|&width| OrderCount::read(&mut bits, width))
                .transpose()?,
            parts: set.parts as usize,
            is_predicted,
        })
    }

    fn read_sequence_set(&mut self, basemesh: bool, bits: &mut SyntaxReader) -> Result<()> {
        let set_id = bits.byte(4)?;
        self.sequence.remove(&set_id.into());
        let sub_layers = bits.u(3)? + 1;
        bits.skip(basemesh.into())?;
        let tier = bits.byte(1)?;
        let profile = bits.byte(if basemesh { 7 } else { 8 })?;
        bits.skip(32)?;
        let level = bits.byte(8)?;

        for _ in 0..if basemesh { sub_layers } else { 0 } {
            let present = bits.u(2)?.count_ones();
            bits.skip(8 * u64::from(present))?;
        }
        let sub_profiles = u64::from(bits.u(6)?);
        let width = if bits.flag()? { 64 } else { 32 };
        bits.skip(sub_profiles * width)?;
        if bits.flag()? {
            bits.skip(8)?;
            let reserved_bytes = bits.u(8)?;
            bits.skip(8 * u64::from(reserved_bytes))?;
        }
        if basemesh {
            bits.skip(22)?;
            let attributes = bits.u(7)?;
            bits.skip(23 * u64::from(attributes))?;
        } else {
            bits.skip(1)?;
        }

        self.sequence
            .insert(set_id.into(), OrderCount::read_width(bits)?);
        self.profile = Some(MeshProfile {
            set_id,
            tier,
            profile,
            level,
        });
        Ok(())
    }

    fn read_frame_set(&mut self, basemesh: bool, bits: &mut SyntaxReader) -> Result<()> {
        let sequence_set = bits.ue()?;
        let id = bits.ue_up_to(MAX_SET_ID, "V-DMC frame parameter set id")?;
        self.frame.remove(&id);
        let parts = if basemesh {
            bits.u(6)? + 1
        } else if bits.flag()? {
            1
        } else {
            bits.ue_up_to((1 << MAX_ID_BITS) - 2, "displacement count")? + 2
        };
        let mut id_bits = ceil_log2(parts.into());
        if bits.flag()? {
            id_bits += bits.ue_up_to(MAX_ID_BITS - id_bits, "V-DMC id width")?;
            bits.skip(u64::from(parts) * u64::from(id_bits))?;
        }
        let set = FrameParameterSet {
            sequence_set,
            parts,
            id_bits,
            has_output_flag: bits.flag()?,
        };
        self.frame.insert(id, set);
        Ok(())
    }
}
