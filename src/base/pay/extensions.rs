// SPDX-License-Identifier: MPL-2.0

//! Computes how many bytes to reserve for RTP header extensions. The base class writes the
//! extensions only after the payload size has been chosen.

use gst_rtp::RTPHeaderExtension;
use gst_rtp::prelude::*;

use crate::base::header_extension;
use crate::sdp::caps;

/// The RTP header extensions in the output caps, as pairs of extension ID and implementation. The
/// implementation is `None` if no installed plugin provides the extension.
#[derive(Debug, Default)]
pub struct HeaderExtensions(Vec<(u8, Option<RTPHeaderExtension>)>);

impl HeaderExtensions {
    /// Collects the extensions listed in the caps `fields`. `known` holds the extensions already
    /// added to the base class. The rest are created from their URI, as the base class does.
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

    /// Returns the maximum size in bytes of the header extension block in a packet of `frame`.
    pub fn reserved_size(&self, frame: &gst::Buffer) -> usize {
        let size_of_extension = |(id, extension): &(u8, Option<RTPHeaderExtension>)| {
            // The application may supply an unknown extension through `request-extension`, so
            // assume the largest size that the one-byte or two-byte header form allows.
            let largest = if *id < 15 { 16 } else { 255 };
            2 + extension
                .as_ref()
                .map_or(largest, |extension| extension.max_size(frame))
        };
        match self.0.iter().map(size_of_extension).sum::<usize>() {
            0 => 0,
            reserved_size => 4 + reserved_size.next_multiple_of(4),
        }
    }
}
