// SPDX-License-Identifier: MPL-2.0

//! Detects the atlases that a sender has omitted from a group of frames. Decoders stop if the VPS
//! declares an atlas that has no video.

use std::collections::BTreeSet;

use super::group::Group;
use super::part::ComponentFrames;
use crate::v3c::{Content, Vps};

/// Returns the IDs of the atlases that the VPS declares but for which the group has no usable data.
/// An atlas that was already absent (listed in `before`) stays absent until a new atlas frame
/// arrives. The result is empty if no atlas with video would remain.
pub fn absent_atlases(group: &Group, vps: &Vps, before: &BTreeSet<u8>) -> BTreeSet<u8> {
    let parts = |id: u8, content: Content| {
        let is_own = move |part: &&ComponentFrames| {
            part.atlas() == Some(id)
                && part.component.content() == Some(content)
                && vps.has(part.component)
        };
        group.parts.iter().filter(is_own)
    };
    let has_video = |id| parts(id, Content::Video).next().is_some();
    let is_paused = |id| has_video(id) && parts(id, Content::Video).all(|part| part.sparse);
    let lacks_tiles = |id| {
        let has_tiles = |part: &ComponentFrames| match part.frames.first() {
            Some(first) => first.coded_units() > 0,
            None => !before.contains(&id) && !part.track.has_dropped_last_frame,
        };
        !parts(id, Content::Atlas).any(has_tiles)
    };
    let absent: BTreeSet<_> = vps
        .atlas_ids()
        .filter(|&id| is_paused(id) || lacks_tiles(id))
        .collect();
    if vps
        .atlas_ids()
        .any(|id| has_video(id) && !absent.contains(&id))
    {
        absent
    } else {
        BTreeSet::new()
    }
}
