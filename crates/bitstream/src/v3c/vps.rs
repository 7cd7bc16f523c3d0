// SPDX-License-Identifier: MPL-2.0

//! Parses the V3C parameter set (VPS), which declares the profile, the atlases and the video
//! components of a stream.

use super::unit::{ATTRIBUTE, GEOMETRY, HeaderField, OCCUPANCY, UnitHeader};
use crate::bits::SyntaxReader;
use crate::video::Codec;
use crate::{Error, Result};

/// The name of this syntax structure in error messages.
pub(super) const STRUCTURE: &str = "V3C parameter set";
/// The attribute type id of texture (colour).
const TEXTURE: u32 = 0;

/// The profile, tier and level of a V3C stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Profile {
    pub tier: u8,
    pub codec_group: u8,
    pub toolset: u8,
    pub reconstruction: u8,
    pub level: u8,
}

impl Profile {
    /// Parses the profile, tier and level at the start of a VPS.
    pub fn parse(vps: &[u8]) -> Result<Self> {
        Self::read(&mut SyntaxReader::new(vps, STRUCTURE))
    }

    pub(super) fn read(bits: &mut SyntaxReader) -> Result<Self> {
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

    /// Returns the video codec of the profile's codec group. Returns `None` if the group does not
    /// imply a known codec, as when an SEI message signals the codec instead.
    pub fn video_codec(self) -> Option<Codec> {
        // V-DMC uses the high bits of the codec group to signal its mesh codecs.
        let mask = if self.toolset >= 128 { 0x0f } else { 0x7f };
        match self.codec_group & mask {
            0 => Some(Codec::H264),
            1 | 2 | 4 => Some(Codec::H265),
            3 => Some(Codec::H266),
            _ => None,
        }
    }
}

/// The description of one atlas and its video components in a VPS.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct AtlasInfo {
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
    texture: Option<TextureAttribute>,
}

/// The parameters for converting samples of the occupancy video to occupancy flags.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OccupancyFormat {
    /// A sample is occupied if its value is greater than this threshold.
    pub threshold: u8,
    pub bits: u32,
    pub msb_aligned: bool,
}

/// The first attribute of an atlas whose type is texture (colour).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct TextureAttribute {
    index: u8,
    is_partitioned: bool,
}

/// The VPS parameters that are needed to reconstruct a V-PCC point cloud.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PointCloudFormat {
    pub size: (u32, u32),
    /// The number of maps (depth layers), which is 1 or 2.
    pub maps: u8,
    pub occupancy: OccupancyFormat,
    /// The nominal bit depth of the geometry video.
    pub geometry_bits: u32,
    /// The index of the texture (colour) attribute, if the stream has one.
    pub texture: Option<u8>,
}

/// A parsed V3C parameter set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Vps {
    pub profile: Profile,
    pub id: u8,
    atlases: Vec<AtlasInfo>,
}

impl Vps {
    /// Maximum size of a VPS in bytes. The size is limited because the VPS is carried in caps and
    /// in SDP. Real parameter sets are smaller than 200 bytes.
    pub const MAX_LEN: usize = 64 << 10;

    pub fn parse(data: &[u8]) -> Result<Self> {
        let mut bits = SyntaxReader::new(data, STRUCTURE);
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

    /// Whether the twelve reserved bits that are always 1 in a VPS are set in `data`.
    pub fn has_reserved_bits(data: &[u8]) -> bool {
        matches!(data.get(5..7), Some([high, 0xff]) if high & 0x0f == 0x0f)
    }

    pub fn is_plausible(data: &[u8]) -> bool {
        Self::has_reserved_bits(data) && Profile::parse(data).is_ok()
    }

    /// Whether two serialized V3C parameter sets are identical, ignoring their VPS ids.
    pub fn eq_ignoring_id(a: &[u8], b: &[u8]) -> bool {
        let without_id = |data: &[u8]| {
            let mut bits = SyntaxReader::new(data, STRUCTURE);
            let mut data = data.to_vec();
            if Profile::read(&mut bits).is_ok()
                && let Some(byte) = data.get_mut(bits.position() as usize / 8)
            {
                // The profile ends on a byte boundary, so the id is the high nibble of this byte.
                *byte &= 0x0f;
            }
            data
        };
        without_id(a) == without_id(b)
    }

    pub fn atlas_ids(&self) -> impl Iterator<Item = u8> {
        self.atlases.iter().map(|atlas| atlas.id)
    }

    /// Whether a stream that uses this VPS can contain `component`.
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

    /// Whether the atlas sequence parameter set NAL unit `sequence_set` must belong to a different
    /// VPS. In V-PCC, both parameter sets signal the frame size, so a mismatch shows this.
    pub fn contradicts(&self, atlas_id: u8, sequence_set: &[u8]) -> bool {
        let mut bits = SyntaxReader::new(
            sequence_set.get(2..).unwrap_or_default(),
            "atlas sequence parameter set",
        );
        let size = bits.skip_ue(1).and_then(|()| Ok((bits.ue()?, bits.ue()?)));
        let differs = |atlas: &AtlasInfo| {
            atlas.id == atlas_id && size.as_ref().is_ok_and(|size| *size != atlas.size)
        };
        self.profile.toolset < 64 && self.atlases.iter().any(differs)
    }

    /// Returns the parameters for V-PCC reconstruction. If the stream is not plain V-PCC, the error
    /// names the unsupported feature.
    pub fn point_cloud(&self) -> Result<PointCloudFormat> {
        let unsupported = |tool| Err(Error::Unsupported(tool));
        let atlas = match self.atlases[..] {
            _ if self.profile.is_miv() => return unsupported("MIV (immersive video)"),
            _ if self.profile.toolset >= 128 => return unsupported("V-DMC (meshes)"),
            [atlas] => atlas,
            _ => return unsupported("several atlases"),
        };
        match atlas.texture {
            _ if !atlas.occupancy || !atlas.geometry => {
                unsupported("packed video, or no occupancy or geometry video")
            }
            _ if atlas.maps > 2 => unsupported("more than two maps"),
            _ if atlas.predicted_maps => unsupported("maps coded as differences"),
            Some(texture) if texture.is_partitioned => {
                unsupported("a texture in several partitions")
            }
            texture => Ok(PointCloudFormat {
                size: atlas.size,
                maps: atlas.maps as u8,
                occupancy: atlas.occupancy_format,
                geometry_bits: atlas.geometry_bits,
                texture: texture.map(|texture| texture.index),
            }),
        }
    }

    /// Returns the number of components in a V-PCC stream: one for each atlas and one for each
    /// video sub-bitstream.
    pub fn component_count(&self) -> usize {
        let of_atlas = |atlas: &AtlasInfo| {
            let maps = if atlas.stream_per_map { atlas.maps } else { 1 };
            let kinds = u32::from(atlas.geometry) + atlas.attributes;
            1 + u32::from(atlas.occupancy) + kinds * (maps + u32::from(atlas.auxiliary))
        };
        self.atlases.iter().map(of_atlas).sum::<u32>() as usize
    }

    /// Returns the number of pictures per V3C frame in a video component. This is the number of
    /// maps if the maps are interleaved in one video, and 1 otherwise.
    pub fn pictures_per_frame(&self, component: UnitHeader) -> u32 {
        self.atlases
            .iter()
            .find(|atlas| Some(atlas.id) == component.get(HeaderField::AtlasId))
            .filter(|atlas| component.may_interleave_maps() && !atlas.stream_per_map)
            .map_or(1, |atlas| atlas.maps)
    }
}

pub(super) fn read_atlas(bits: &mut SyntaxReader) -> Result<AtlasInfo> {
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
        // This also skips the absolute coding flag that is present with several maps. Attribute
        // maps are coded as differences only if the geometry maps are, which is already known.
        bits.skip(8 + auxiliary_codec + u64::from(maps > 1))?;
        let is_partitioned = skip_partitions(bits)? > 1;
        bits.skip(6)?;
        if kind == TEXTURE && Option::is_none(&texture) {
            texture = Some(TextureAttribute {
                index,
                is_partitioned,
            });
        }
    }
    Ok(AtlasInfo {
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

/// Skips the dimension and partition fields of an attribute, and returns its number of partitions.
pub(super) fn skip_partitions(bits: &mut SyntaxReader) -> Result<u32> {
    let mut dimensions = i64::from(bits.u(6)?);
    let partitions = if dimensions > 0 { bits.u(6)? } else { 0 };
    for left in (1..=i64::from(partitions)).rev() {
        let channels = if left == dimensions { 0 } else { bits.ue()? };
        dimensions -= i64::from(channels) + 1;
    }
    Ok(partitions + 1)
}
