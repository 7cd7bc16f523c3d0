// SPDX-License-Identifier: MPL-2.0

//! Type numbers and conditional fields: what both ends must agree on to read a packet.
//!
//! ```text
//! single unit   | header | DONL? | id? | body |
//! aggregation   | header | id? |         then per unit | DONL or DOND? | id? | size | unit |
//! multi-time    | header | DONB? | id? | then per unit | offset | DOND? | id? | size | unit |
//! fragment      | header | S E type | DONL? | id? | bytes |     (DONL and id in the first only)
//! ```

use rtppro_bitstream::nal::Syntax;

pub const FIRST_FRAGMENT: u8 = 0x80;
pub const LAST_FRAGMENT: u8 = 0x40;
pub const MAX_DON_DIFF: u16 = 32767;

/// The version of the V3C payload format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Spec {
    Draft00,
    Rfc10034,
}

/// Where the tile, submesh or displacement id is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IdPlace {
    Nowhere = 0,
    /// Once in a packet.
    Packet = 1,
    /// Before each aggregated unit that has one.
    Unit = 2,
}

impl IdPlace {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Nowhere, Self::Packet, Self::Unit]
            .get(number as usize)
            .copied()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Structure {
    Single,
    Aggregation,
    MultiTime,
    Fragment,
    Reserved,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wire {
    pub syntax: Syntax,
    pub spec: Spec,
    /// Above 0, packets have decoding order numbers.
    pub max_don_diff: u16,
    pub id_place: IdPlace,
}

impl Wire {
    pub const MULTI_TIME_TYPE: u8 = 57;

    pub fn is_numbered(self) -> bool {
        self.max_don_diff > 0
    }

    pub fn has_multi_time(self) -> bool {
        (self.syntax, self.spec) == (Syntax::Atlas, Spec::Draft00)
    }

    pub fn aggregation_type(self) -> u8 {
        match self.syntax {
            Syntax::Atlas => 56,
            Syntax::Basemesh => 45,
            Syntax::Displacement => 47,
        }
    }

    pub fn fragment_type(self) -> u8 {
        match (self.syntax, self.spec) {
            (Syntax::Atlas, Spec::Draft00) => 58,
            (Syntax::Atlas, Spec::Rfc10034) => 57,
            (Syntax::Basemesh, _) => 46,
            (Syntax::Displacement, _) => 63,
        }
    }

    /// Whether `kind` is a type of packet, or set aside for one, and so never of a NAL unit.
    pub fn is_reserved(self, kind: u8) -> bool {
        kind >= if self.syntax == Syntax::Atlas { 56 } else { 45 }
    }

    #[inline]
    pub fn structure(self, kind: u8) -> Structure {
        match (self.syntax, kind) {
            _ if !self.is_reserved(kind) => Structure::Single,
            _ if kind == self.fragment_type() => Structure::Fragment,
            _ if kind == self.aggregation_type() => Structure::Aggregation,
            (Syntax::Atlas, Self::MULTI_TIME_TYPE) => Structure::MultiTime,
            // Draft-00's number, and the one in the V-DMC draft's figure.
            (Syntax::Atlas, 58) | (Syntax::Displacement, 46) => Structure::Fragment,
            _ => Structure::Reserved,
        }
    }

    /// Whether an id follows the header of a single unit or first fragment of type `kind`.
    pub fn has_packet_id(self, kind: u8) -> bool {
        self.id_place == IdPlace::Packet && self.syntax.has_id(kind)
    }

    pub fn has_unit_id(self, kind: u8) -> bool {
        self.id_place == IdPlace::Unit && self.syntax.has_id(kind)
    }

    /// The lowest number that the header of a unit without an id reads as.
    ///
    /// An aggregated unit's id comes before the header that tells whether it is there. Two bytes
    /// on stands either a size or such a header, so sizes must stay below this.
    pub fn lowest_header_without_id(syntax: Syntax) -> u16 {
        u16::from(syntax.first_type_without_id()) << 9
    }
}
