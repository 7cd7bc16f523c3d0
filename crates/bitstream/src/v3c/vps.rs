// SPDX-License-Identifier: MPL-2.0

//! The V3C parameter set (VPS).

use super::unit::{ATTRIBUTE, GEOMETRY, HeaderField, OCCUPANCY, UnitHeader};
use crate::bits::Bits;
use crate::video::Codec;
use crate::{Error, Result};

pub(super) const STRUCTURE: &str = "V3C parameter set";
const TEXTURE: u32 = 0;

/// Profile, tier and level.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Profile {
    pub tier: u8,
    pub codec_group: u8,
    pub toolset: u8,
    pub reconstruction: u8,
    pub level: u8,
}

impl Profile {
    /// Reads the start of a VPS.
    pub fn parse(vps: &[u8]) -> Result<Self> {
        Self::read(&mut Bits::new(vps, STRUCTURE))
    }

    pub(super) fn read(bits: &mut Bits) -> Result<Self> {
        let tier = bits.byte(1)?;
        let codec_group = bits.byte(7)?;
        let toolset = bits.byte(8)?;
        let reconstruction = bits.byte(8)?;
        bits.skip(32)?;
        let level = bits.byte(8)?;
        let sub_profiles = u64::from(bits.u(6)?);
        let width = if bits.flag()? { 64 } else { 32 };
        bits.skip(sub_profiles * width)?;
        if bits.flag()? {
            bits.skip(32)?;
            let reserved_bytes = bits.u(8)?;
            bits.skip(8 * u64::from(reserved_bytes))?;
        }
        Ok(Self {
            tier,
            codec_group,
            toolset,
            reconstruction,
            level,
        })
    }

    pub fn is_miv(self) -> bool {
        (64..128).contains(&self.toolset)
    }

    /// `None` if an SEI message names the codec.
    pub fn video_codec(self) -> Option<Codec> {
        // V-DMC uses the high bits for its mesh codecs.
        let mask = if self.toolset >= 128 { 0x0f } else { 0x7f };
        match self.codec_group & mask {
            0 => Some(Codec::H264),
            1 | 2 | 4 => Some(Codec::H265),
            3 => Some(Codec::H266),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Atlas {
    id: u8,
    size: (u32, u32),
    maps: u32,
    stream_per_map: bool,
    auxiliary: bool,
    occupancy: bool,
    geometry: bool,
    attributes: u32,
    predicted_maps: bool,
    occupancy_format: OccupancyFormat,
    geometry_bits: u32,
    texture: Option<Texture>,
}

/// How the samples of the occupancy video are read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OccupancyFormat {
    /// A sample above it is occupied.
    pub threshold: u8,
    pub bits: u32,
    pub msb_aligned: bool,
}

/// The first attribute that is a colour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Texture {
    index: u8,
    is_partitioned: bool,
}

/// What a VPS says of a V-PCC stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PointCloudFormat {
    pub size: (u32, u32),
    /// 1 or 2.
    pub maps: u8,
    pub occupancy: OccupancyFormat,
    /// The nominal depth of the geometry video.
    pub geometry_bits: u32,
    /// The index of the attribute that has the colours.
    pub texture: Option<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vps {
    pub profile: Profile,
    pub id: u8,
    atlases: Vec<Atlas>,
}

impl Vps {
    /// It travels in caps and in SDP. Real ones have less than 200 bytes.
    pub const MAX_LEN: usize = 64 << 10;

    pub fn parse(data: &[u8]) -> Result<Self> {
        let mut bits = Bits::new(data, STRUCTURE);
        let profile = Profile::read(&mut bits)?;
        let id = bits.byte(4)?;
        bits.skip(8)?;
        let atlases = (0..=bits.u(6)?).map(|_| read_atlas(&mut bits));
        Ok(Self {
            profile,
            id,
            atlases: atlases.collect::<Result<_>>()?,
        })
    }

    /// Whether `data` has the twelve set bits that a VPS reserves.
    pub fn has_reserved_bits(data: &[u8]) -> bool {
        matches!(data.get(5..7), Some([high, 0xff]) if high & 0x0f == 0x0f)
    }

    pub fn is_plausible(data: &[u8]) -> bool {
        Self::has_reserved_bits(data) && Profile::parse(data).is_ok()
    }

    /// Whether two parameter sets differ in their id at most.
    pub fn same_but_for_id(a: &[u8], b: &[u8]) -> bool {
        let without_id = |data: &[u8]| {
            let mut bits = Bits::new(data, STRUCTURE);
            let mut data = data.to_vec();
            if Profile::read(&mut bits).is_ok()
                && let Some(byte) = data.get_mut(bits.position() as usize / 8)
            {
                // The profile is a whole number of bytes.
                *byte &= 0x0f;
            }
            data
        };
        without_id(a) == without_id(b)
    }

    pub fn atlas_ids(&self) -> impl Iterator<Item = u8> {
        self.atlases.iter().map(|atlas| atlas.id)
    }

    /// Whether frames under this set may have `component`.
    pub fn has(&self, component: UnitHeader) -> bool {
        let Some(id) = component.get(HeaderField::AtlasId) else {
            return true;
        };
        let field = |field| component.get(field).map_or(0, u32::from);
        self.atlases
            .iter()
            .filter(|atlas| atlas.id == id)
            .any(|atlas| {
                let is_present = match component.kind() {
                    OCCUPANCY => atlas.occupancy,
                    GEOMETRY => atlas.geometry,
                    ATTRIBUTE => field(HeaderField::AttributeIndex) < atlas.attributes,
                    _ => true,
                };
                let map_streams = if atlas.stream_per_map { atlas.maps } else { 1 };
                is_present
                    && field(HeaderField::MapIndex) < map_streams
                    && (atlas.auxiliary || field(HeaderField::Auxiliary) == 0)
            })
    }

    /// Whether this atlas sequence parameter set is for another VPS. In V-PCC both state the frame size.
    pub fn contradicts(&self, atlas_id: u8, sequence_set: &[u8]) -> bool {
        let mut bits = Bits::new(
            sequence_set.get(2..).unwrap_or_default(),
            "atlas sequence parameter set",
        );
        let size = bits.skip_ue(1).and_then(|()| Ok((bits.ue()?, bits.ue()?)));
        let differs = |atlas: &Atlas| {
            atlas.id == atlas_id && size.as_ref().is_ok_and(|size| *size != atlas.size)
        };
        self.profile.toolset < 64 && self.atlases.iter().any(differs)
    }

    /// The error names what makes this other than a plain V-PCC stream.
    pub fn point_cloud(&self) -> Result<PointCloudFormat> {
        let lacks = |tool| Err(Error::Unsupported(tool));
        let atlas = match self.atlases[..] {
            _ if self.profile.is_miv() => return lacks("MIV (immersive video)"),
            _ if self.profile.toolset >= 128 => return lacks("V-DMC (meshes)"),
            [atlas] => atlas,
            _ => return lacks("several atlases"),
        };
        match atlas.texture {
            _ if !atlas.occupancy || !atlas.geometry => {
                lacks("packed video, or no occupancy or geometry video")
            }
            _ if atlas.maps > 2 => lacks("more than two maps"),
            _ if atlas.predicted_maps => lacks("maps coded as differences"),
            Some(texture) if texture.is_partitioned => lacks("a texture in several partitions"),
            texture => Ok(PointCloudFormat {
                size: atlas.size,
                maps: atlas.maps as u8,
                occupancy: atlas.occupancy_format,
                geometry_bits: atlas.geometry_bits,
                texture: texture.map(|texture| texture.index),
            }),
        }
    }

    /// How many units hold a frame of a V-PCC stream: one for each atlas and each video.
    pub fn component_count(&self) -> usize {
        let of_atlas = |atlas: &Atlas| {
            let maps = if atlas.stream_per_map { atlas.maps } else { 1 };
            let kinds = u32::from(atlas.geometry) + atlas.attributes;
            1 + u32::from(atlas.occupancy) + kinds * (maps + u32::from(atlas.auxiliary))
        };
        self.atlases.iter().map(of_atlas).sum::<u32>() as usize
    }

    /// How many pictures of a video component make one frame.
    pub fn pictures_per_frame(&self, component: UnitHeader) -> u32 {
        self.atlases
            .iter()
            .find(|atlas| Some(atlas.id) == component.get(HeaderField::AtlasId))
            .filter(|atlas| component.may_interleave_maps() && !atlas.stream_per_map)
            .map_or(1, |atlas| atlas.maps)
    }
}

pub(super) fn read_atlas(bits: &mut Bits) -> Result<Atlas> {
    let id = bits.byte(6)?;
    let size = (bits.ue()?, bits.ue()?);
    let maps = bits.u(4)? + 1;
    let stream_per_map = maps > 1 && bits.flag()?;
    let mut predicted_maps = false;
    for _ in 1..maps {
        if stream_per_map && !bits.flag()? {
            predicted_maps = true;
            bits.skip_ue(1)?;
        }
    }

    let auxiliary = bits.flag()?;
    let auxiliary_codec = if auxiliary { 8 } else { 0 };
    let occupancy = bits.flag()?;
    let geometry = bits.flag()?;
    let attributes = bits.flag()?;
    let (mut occupancy_format, mut geometry_bits, mut texture) = Default::default();
    if occupancy {
        bits.skip(8)?;
        occupancy_format = OccupancyFormat {
            threshold: bits.byte(8)?,
            bits: bits.u(5)? + 1,
            msb_aligned: bits.flag()?,
        };
    }
    if geometry {
        bits.skip(8)?;
        geometry_bits = bits.u(5)? + 1;
        bits.skip(6 + auxiliary_codec)?;
    }
    let attributes = if attributes { bits.u(7)? } else { 0 };
    for index in 0..attributes as u8 {
        let kind = bits.u(4)?;
        // The flag for several maps does not matter: they are differences only if the geometry's are.
        bits.skip(8 + auxiliary_codec + u64::from(maps > 1))?;
        let is_partitioned = skip_partitions(bits)? > 1;
        bits.skip(6)?;
        if kind == TEXTURE && Option::is_none(&texture) {
            texture = Some(Texture {
                index,
                is_partitioned,
            });
        }
    }
    Ok(Atlas {
        id,
        size,
        maps,
        stream_per_map,
        auxiliary,
        occupancy,
        geometry,
        attributes,
        predicted_maps,
        occupancy_format,
        geometry_bits,
        texture,
    })
}

/// Gives their number.
pub(super) fn skip_partitions(bits: &mut Bits) -> Result<u32> {
    let mut dimensions = i64::from(bits.u(6)?);
    let partitions = if dimensions > 0 { bits.u(6)? } else { 0 };
    for left in (1..=i64::from(partitions)).rev() {
        let channels = if left == dimensions { 0 } else { bits.ue()? };
        dimensions -= i64::from(channels) + 1;
    }
    Ok(partitions + 1)
}
