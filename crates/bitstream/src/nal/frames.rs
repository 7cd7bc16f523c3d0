// SPDX-License-Identifier: MPL-2.0

//! Frame order counts and frame boundary detection for atlas, basemesh and displacement NAL units.

use std::collections::HashSet;

use super::{HEADER_LEN, NalHeader, Syntax};
use crate::Result;
use crate::bits::SyntaxReader;
use crate::time::Rate;
use crate::v3c::AtlasParameterSets;
use crate::vdmc::{MeshParameterSets, MeshProfile};

/// The least significant bits (LSBs) of a frame or picture order count, as coded in a header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OrderCount {
    /// The value of the LSBs.
    pub low: u32,
    /// The number of LSBs.
    pub bits: u32,
}

impl OrderCount {
    /// Reads the number of order count LSBs from a parameter set, which codes that number minus 4.
    pub fn read_width(bits: &mut SyntaxReader) -> Result<u32> {
        Ok(bits.ue_up_to(12, "order count width")? + 4)
    }

    pub fn read(source: &mut SyntaxReader, bits: u32) -> Result<Self> {
        let low = source.u(bits)?;
        Ok(Self { low, bits })
    }
}

/// Extends order count LSBs to full order counts, by choosing the value that is closest to the
/// previous order count.
#[derive(Debug, Clone, Copy, Default)]
pub struct OrderCounter(i64);

impl OrderCounter {
    pub fn next(&mut self, count: OrderCount) -> i64 {
        let range = 1 << count.bits;
        let ahead = (i64::from(count.low) - self.0).rem_euclid(range);
        self.0 += if ahead > range / 2 {
            ahead - range
        } else {
            ahead
        };
        self.0
    }
}

/// The leading header fields of a coded NAL unit: an atlas tile, a submesh, a displacement unit or
/// a common atlas frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CodedHeader {
    /// The tile, submesh or displacement ID. A common atlas frame has ID 0.
    pub id: u16,
    pub order: Option<OrderCount>,
    /// The number of coded NAL units in a complete frame.
    pub parts: usize,
    /// Whether the coding type in the header indicates prediction from another frame. This can be
    /// true even if the NAL unit type indicates a random access point.
    pub is_predicted: bool,
}

/// Parses the headers of coded NAL units, and stores the parameter sets needed to do so.
#[derive(Debug, Default)]
pub struct HeaderReader {
    atlas: AtlasParameterSets,
    mesh: MeshParameterSets,
}

impl HeaderReader {
    /// Parses one NAL unit, and returns its header if it is a coded unit. The caller must pass
    /// every NAL unit of the stream in decoding order.
    pub fn read(&mut self, syntax: Syntax, unit: &[u8]) -> Result<Option<CodedHeader>> {
        let kind = NalHeader::parse(unit)?.kind();
        let body = &unit[HEADER_LEN..];
        match syntax {
            Syntax::Atlas => self.atlas.read(kind, body),
            Syntax::Basemesh | Syntax::Displacement => self.mesh.read(syntax, kind, body),
        }
    }

    pub fn frame_rate(&self) -> Option<Rate> {
        self.atlas.frame_rate()
    }

    pub fn mesh_profile(&self) -> Option<MeshProfile> {
        self.mesh.profile()
    }
}

/// Detects frame boundaries from the IDs and order counts of coded NAL units. The syntax has no
/// flag for the first unit of a frame, and access unit delimiters are optional.
#[derive(Debug, Default)]
pub struct FrameTracker {
    order: Option<OrderCount>,
    ids: HashSet<u16>,
    parts: Option<usize>,
}

impl FrameTracker {
    /// Returns whether `header` starts a new frame, because its order count differs from the
    /// current frame's or its ID has already occurred. The order count alone is not sufficient: in
    /// MIV streams, every random access frame has order count 0.
    pub fn is_of_next_frame(&self, header: CodedHeader) -> bool {
        !self.ids.is_empty() && (self.order != header.order || self.ids.contains(&header.id))
    }

    pub fn add(&mut self, header: CodedHeader) {
        self.order = header.order;
        self.parts = Some(header.parts);
        self.ids.insert(header.id);
    }

    /// Returns whether all coded units of the current frame were added, or `None` if none was
    /// added.
    pub fn is_complete(&self) -> Option<bool> {
        self.parts.map(|parts| self.ids.len() >= parts)
    }

    pub fn clear(&mut self) {
        self.ids.clear();
        self.parts = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_counts_are_extended_across_wraparound_in_both_directions() {
        let mut counter = OrderCounter::default();
        let counts = [0, 7, 14, 2, 15, 4].map(|low| counter.next(OrderCount { low, bits: 4 }));
        assert_eq!(counts, [0, 7, 14, 18, 15, 20]);
    }
}
