// SPDX-License-Identifier: MPL-2.0

//! Identifies the video pictures that make up one V-PCC frame.

use rtppro_bitstream::v3c::patches::AtlasFrame;
use rtppro_bitstream::v3c::{
    ATTRIBUTE, GEOMETRY, HeaderField, OCCUPANCY, PointCloudFormat, UnitHeader,
};

/// The role of a decoded picture in a V-PCC frame. The suffix 0 or 1 is the map index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PictureRole {
    Occupancy,
    Geometry0,
    Geometry1,
    Texture0,
    Texture1,
    AuxiliaryGeometry,
    AuxiliaryTexture,
}

/// An array with one optional value for each [`PictureRole`], indexed by `slot as usize`.
pub type Slots<T> = [Option<T>; PictureRole::ALL.len()];

impl PictureRole {
    pub const ALL: [Self; 7] = [
        Self::Occupancy,
        Self::Geometry0,
        Self::Geometry1,
        Self::Texture0,
        Self::Texture1,
        Self::AuxiliaryGeometry,
        Self::AuxiliaryTexture,
    ];

    /// Returns the role of a picture of `component`, or `None` if reconstruction does not use the
    /// picture. `part` is the index of the picture within its frame, which is non-zero only if maps
    /// are interleaved in one video.
    pub fn of(component: UnitHeader, part: u8, format: &PointCloudFormat) -> Option<Self> {
        let field = |field| component.get(field).unwrap_or(0);
        let [first, second, auxiliary] = match component.kind() {
            OCCUPANCY => return Some(Self::Occupancy),
            GEOMETRY => [Self::Geometry0, Self::Geometry1, Self::AuxiliaryGeometry],
            ATTRIBUTE if format.texture == Some(field(HeaderField::AttributeIndex)) => {
                [Self::Texture0, Self::Texture1, Self::AuxiliaryTexture]
            }
            _ => return None,
        };
        match (
            field(HeaderField::Auxiliary),
            field(HeaderField::MapIndex) + part,
        ) {
            (1, _) => Some(auxiliary),
            (_, 0) => Some(first),
            (_, 1) => Some(second),
            _ => None,
        }
    }

    /// Whether reconstructing `atlas` requires a picture in this slot.
    pub fn is_needed(self, format: &PointCloudFormat, atlas: &AtlasFrame) -> bool {
        let has_auxiliary = || {
            let mut patches = atlas.tiles.iter().flat_map(|tile| &tile.raw_patches);
            patches.any(|patch| patch.is_auxiliary)
        };
        match self {
            Self::Occupancy | Self::Geometry0 => true,
            Self::Geometry1 => format.maps > 1,
            Self::Texture0 => format.texture.is_some(),
            Self::Texture1 => format.texture.is_some() && format.maps > 1,
            Self::AuxiliaryGeometry => has_auxiliary(),
            Self::AuxiliaryTexture => format.texture.is_some() && has_auxiliary(),
        }
    }

    /// Returns the name of the slot's video component, for use in messages.
    pub fn name(self) -> &'static str {
        match self {
            Self::Occupancy => "occupancy",
            Self::Geometry0 | Self::Geometry1 => "geometry",
            Self::Texture0 | Self::Texture1 => "attribute",
            Self::AuxiliaryGeometry => "auxiliary geometry",
            Self::AuxiliaryTexture => "auxiliary attribute",
        }
    }
}
