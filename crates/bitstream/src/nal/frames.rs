// SPDX-License-Identifier: MPL-2.0

//! Which frame a coded NAL unit belongs to.

use std::collections::HashSet;

use super::{HEADER_LEN, NalHeader, Syntax};
use crate::Result;
use crate::bits::Bits;
use crate::time::Rate;
use crate::v3c::AtlasSets;
use crate::vdmc::{MeshProfile, MeshSets};

/// The low bits of a frame or picture order count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OrderCount {
    pub low: u32,
    pub bits: u32,
}

impl OrderCount {
    /// Reads the width of the count from a parameter set, where it is coded less 4.
    pub fn read_width(bits: &mut Bits) -> Result<u32> {
        Ok(bits.ue_up_to(12, "order count width")? + 4)
    }

    pub fn read(source: &mut Bits, bits: u32) -> Result<Self> {
        let low = source.u(bits)?;
        Ok(Self { low, bits })
    }
}

/// Restores the high bits of order counts: each is taken as the one nearest to the last.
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

/// The start of a tile, submesh, displacement or common atlas frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CodedHeader {
    /// 0 for a common atlas frame.
    pub id: u16,
    pub order: Option<OrderCount>,
    /// How many coded units make the frame.
    pub parts: usize,
    /// Its coding type says that it depends on another frame, whatever its NAL unit type says.
    pub is_predicted: bool,
}

/// Follows a stream's parameter sets, to read the headers of its coded units.
#[derive(Debug, Default)]
pub struct HeaderReader {
    atlas: AtlasSets,
    mesh: MeshSets,
}

impl HeaderReader {
    /// Takes every NAL unit in decoding order, and gives the header of a coded one.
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

/// Finds the first coded unit of each frame. No flag marks it, and delimiters are optional.
#[derive(Debug, Default)]
pub struct FrameTracker {
    order: Option<OrderCount>,
    ids: HashSet<u16>,
    parts: Option<usize>,
}

impl FrameTracker {
    /// Whether this unit cannot be of the frame so far. The order count alone would not tell:
    /// in MIV streams every random access frame has count 0.
    pub fn is_of_next_frame(&self, header: CodedHeader) -> bool {
        !self.ids.is_empty() && (self.order != header.order || self.ids.contains(&header.id))
    }

    pub fn add(&mut self, header: CodedHeader) {
        self.order = header.order;
        self.parts = Some(header.parts);
        self.ids.insert(header.id);
    }

    /// Whether the frame has all its coded units, if that is known.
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
    fn order_counts_go_on_across_the_wrap_in_both_directions() {
        let mut counter = OrderCounter::default();
        let counts = [0, 7, 14, 2, 15, 4].map(|low| counter.next(OrderCount { low, bits: 4 }));
        assert_eq!(counts, [0, 7, 14, 18, 15, 20]);
    }
}
