// SPDX-License-Identifier: MPL-2.0

//! The packet type numbers and optional fields of the NAL unit payload formats. Sender and receiver
//! must agree on them for a packet to be parsed. In the layouts below, `?` marks an optional field.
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

/// Where the tile, submesh or displacement id field appears in an RTP payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IdFieldPosition {
    Nowhere = 0,
    /// One id field applies to the whole packet.
    Packet = 1,
    /// In an aggregation packet, an id field precedes each NAL unit whose type has an id.
    Unit = 2,
}

impl IdFieldPosition {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Nowhere, Self::Packet, Self::Unit]
            .get(number as usize)
            .copied()
    }
}

/// The RTP payload structure that the type field of the payload header selects.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PayloadStructure {
    Single,
    Aggregation,
    MultiTime,
    Fragment,
    Reserved,
}

/// The negotiated parameters that determine the layout of NAL unit RTP payloads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PayloadLayout {
    pub syntax: Syntax,
    pub spec: Spec,
    /// The value of `sprop-max-don-diff`. If it is greater than 0, packets carry decoding order
    /// numbers (DONs).
    pub max_don_diff: u16,
    pub id_place: IdFieldPosition,
}

impl PayloadLayout {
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

    /// Returns whether the type number `kind` is used or reserved for RTP payload structures, and
    /// so is invalid for a NAL unit.
    pub fn is_reserved(self, kind: u8) -> bool {
        kind >= if self.syntax == Syntax::Atlas { 56 } else { 45 }
    }

    #[inline]
    pub fn structure(self, kind: u8) -> PayloadStructure {
        match (self.syntax, kind) {
            _ if !self.is_reserved(kind) => PayloadStructure::Single,
            _ if kind == self.fragment_type() => PayloadStructure::Fragment,
            _ if kind == self.aggregation_type() => PayloadStructure::Aggregation,
            (Syntax::Atlas, Self::MULTI_TIME_TYPE) => PayloadStructure::MultiTime,
            // Also accept the fragmentation unit type of V3C draft-00 (58), and the type that the
            // figure in the V-DMC draft shows (46).
            (Syntax::Atlas, 58) | (Syntax::Displacement, 46) => PayloadStructure::Fragment,
            _ => PayloadStructure::Reserved,
        }
    }

    /// Returns whether a single NAL unit packet or a first fragment carries an id field for a NAL
    /// unit of type `kind`.
    pub fn has_packet_id(self, kind: u8) -> bool {
        self.id_place == IdFieldPosition::Packet && self.syntax.has_id(kind)
    }

    pub fn has_unit_id(self, kind: u8) -> bool {
        self.id_place == IdFieldPosition::Unit && self.syntax.has_id(kind)
    }

    /// Returns the lowest 16-bit value that the header of a NAL unit without an id can have.
    ///
    /// In an aggregation packet, the optional id field precedes the NAL unit header whose type says
    /// whether the field is present. The parser therefore looks two bytes ahead, where it finds the
    /// size field if there is an id and the NAL unit header otherwise. Sizes must stay below the
    /// returned value so that the two cases can be distinguished.
    pub fn lowest_header_without_id(syntax: Syntax) -> u16 {
        u16::from(syntax.first_type_without_id()) << 9
    }
}
