// SPDX-License-Identifier: MPL-2.0

//! The 4-byte V3C unit header, which identifies the component that a V3C unit belongs to.

use crate::nal::Syntax;

/// The V3C unit type of occupancy video.
pub const OCCUPANCY: u8 = 2;
/// The V3C unit type of geometry video.
pub const GEOMETRY: u8 = 3;
/// The V3C unit type of attribute video.
pub const ATTRIBUTE: u8 = 4;
const COMMON_ATLAS: u8 = 6;

/// The kind of payload that a V3C unit carries. All video unit types map to `Video`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Content {
    Vps,
    CommonAtlas,
    Atlas,
    Basemesh,
    Displacement,
    Video,
}

impl Content {
    pub const ALL: [Self; 6] = [
        Self::Vps,
        Self::CommonAtlas,
        Self::Atlas,
        Self::Basemesh,
        Self::Displacement,
        Self::Video,
    ];

    /// Returns the NAL unit syntax of the payload, or `None` for a V3C parameter set or video.
    pub fn syntax(self) -> Option<Syntax> {
        match self {
            Self::CommonAtlas | Self::Atlas => Some(Syntax::Atlas),
            Self::Basemesh => Some(Syntax::Basemesh),
            Self::Displacement => Some(Syntax::Displacement),
            Self::Vps | Self::Video => None,
        }
    }
}

/// A field of the V3C unit header other than the unit type. The unit type determines which of these
/// fields are present.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HeaderField {
    VpsId,
    AtlasId,
    AttributeIndex,
    PartitionIndex,
    MapIndex,
    Auxiliary,
}

/// A V3C unit header, as it appears in the bitstream.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct UnitHeader(pub [u8; Self::LEN]);

impl UnitHeader {
    pub const LEN: usize = 4;
    pub const VPS: Self = Self([0; Self::LEN]);

    pub const ATLAS: Self = Self::of_type(1);
    pub const COMMON_ATLAS: Self = Self::of_type(COMMON_ATLAS);
    pub const BASEMESH: Self = Self::of_type(7);
    pub const DISPLACEMENT: Self = Self::of_type(8);

    pub const fn of_type(kind: u8) -> Self {
        Self([kind << 3, 0, 0, 0])
    }

    /// Returns the V3C unit type (`vuh_unit_type`).
    pub fn kind(self) -> u8 {
        self.0[0] >> 3
    }

    /// Returns the kind of payload that the unit carries, or `None` if the unit type is reserved.
    pub fn content(self) -> Option<Content> {
        match self.kind() {
            0 => Some(Content::Vps),
            1 => Some(Content::Atlas),
            2..=5 => Some(Content::Video),
            COMMON_ATLAS => Some(Content::CommonAtlas),
            7 => Some(Content::Basemesh),
            8 => Some(Content::Displacement),
            _ => None,
        }
    }

    /// Returns the shift and mask of `field` in the 32-bit header, or `None` if this unit type does
    /// not have the field.
    fn field_layout(self, field: HeaderField) -> Option<(u32, u32)> {
        match (field, self.kind()) {
            (_, 0) => None,
            (HeaderField::VpsId, _) => Some((23, 0xf)),
            (_, COMMON_ATLAS) => None,
            (HeaderField::AtlasId, _) => Some((17, 0x3f)),
            (HeaderField::MapIndex, GEOMETRY) => Some((13, 0xf)),
            (HeaderField::Auxiliary, GEOMETRY) => Some((12, 1)),
            (HeaderField::AttributeIndex, ATTRIBUTE) => Some((10, 0x7f)),
            (HeaderField::PartitionIndex, ATTRIBUTE) => Some((5, 0x1f)),
            (HeaderField::MapIndex, ATTRIBUTE) => Some((1, 0xf)),
            (HeaderField::Auxiliary, ATTRIBUTE) => Some((0, 1)),
            _ => None,
        }
    }

    pub fn get(self, field: HeaderField) -> Option<u8> {
        let (shift, mask) = self.field_layout(field)?;
        Some((u32::from_be_bytes(self.0) >> shift & mask) as u8)
    }

    /// Returns a copy of the header with `field` set to `value`. The copy is unchanged if this unit
    /// type does not have the field.
    pub fn with(self, field: HeaderField, value: u8) -> Self {
        let (shift, mask) = self.field_layout(field).unwrap_or_default();
        let others = u32::from_be_bytes(self.0) & !(mask << shift);
        Self((others | (u32::from(value) & mask) << shift).to_be_bytes())
    }

    /// Returns a key that identifies the unit's component. The key is the header with its VPS id
    /// cleared, because that id changes from one group of frames to the next.
    pub fn component(self) -> Self {
        self.with(HeaderField::VpsId, 0)
    }

    /// Whether the unit type is known and all reserved bits of the header are zero.
    pub fn is_plausible(self) -> bool {
        use HeaderField::*;
        let fields = [
            VpsId,
            AtlasId,
            AttributeIndex,
            PartitionIndex,
            MapIndex,
            Auxiliary,
        ];
        self.content().is_some()
            && fields
                .into_iter()
                .fold(self, |header, field| header.with(field, 0))
                == Self::of_type(self.kind())
    }

    /// Whether this component can carry the maps of a frame as consecutive pictures. This is true
    /// of geometry and attribute video that is not auxiliary.
    pub fn may_interleave_maps(self) -> bool {
        self.get(HeaderField::Auxiliary) == Some(0)
    }
}

impl std::fmt::Display for UnitHeader {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let name = match self.kind() {
            0 => "parameter set",
            1 => "atlas",
            OCCUPANCY => "occupancy",
            GEOMETRY => "geometry",
            ATTRIBUTE => "attribute",
            5 => "packed video",
            COMMON_ATLAS => "common atlas",
            7 => "basemesh",
            8 => "displacement",
            _ => "reserved",
        };
        write!(out, "the {name} stream {:08X}", u32::from_be_bytes(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn field_bit_positions_match_real_encoders() {
        for (kind, field, expected) in [
            (1, HeaderField::VpsId, 0x0880_0000_u32),
            (1, HeaderField::AtlasId, 0x0802_0000),
            (1, HeaderField::MapIndex, 0x0800_0000),
            (3, HeaderField::MapIndex, 0x1800_2000),
            (3, HeaderField::Auxiliary, 0x1800_1000),
            (4, HeaderField::MapIndex, 0x2000_0002),
            (4, HeaderField::Auxiliary, 0x2000_0001),
            (6, HeaderField::AtlasId, 0x3000_0000),
        ] {
            let header = UnitHeader::of_type(kind).with(field, 1);
            assert_eq!(header.0, expected.to_be_bytes());
        }
    }
}
