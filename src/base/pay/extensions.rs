// SPDX-License-Identifier: MPL-2.0

//! The room that header extensions take. The base class writes them after a packet is sized.

use gst_rtp::RTPHeaderExtension;
use gst_rtp::prelude::*;

use crate::base::header_extension;
use crate::sdp::caps;

/// The extensions in the output caps, by id. One that no plugin has is `None`.
#[derive(Debug, Default)]
pub struct Extensions(Vec<(u8, Option<RTPHeaderExtension>)>);

impl Extensions {
    /// `known` are those that the base class has been given. It makes the others as we do here.
    pub fn new(fields: &gst::StructureRef, known: &[RTPHeaderExtension]) -> Self {
        let find = |id: u8| {
            known
                .iter()
                .find(|extension| extension.id() == u32::from(id))
                .cloned()
        };
        Self(
            caps::extensions(fields)
                .map(|(id, uri)| (id, find(id).or_else(|| header_extension(uri))))
                .collect(),
        )
    }

    pub fn room(&self, frame: &gst::Buffer) -> usize {
        let room_of = |(id, extension): &(u8, Option<RTPHeaderExtension>)| {
            // An application may have supplied it on request. Then only its form limits it.
            let largest = if *id < 15 { 16 } else { 255 };
            2 + extension
                .as_ref()
                .map_or(largest, |extension| extension.max_size(frame))
        };
        match self.0.iter().map(room_of).sum::<usize>() {
            0 => 0,
            room => 4 + room.next_multiple_of(4),
        }
    }
}
