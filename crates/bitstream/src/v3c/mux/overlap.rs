// SPDX-License-Identifier: MPL-2.0

//! Prevents frames from before and after a short backward timestamp jump from being combined.
//!
//! After such a jump, old and new frames have the same timestamps. The jump appears first in the
//! component with the shortest network delay. Until it appears in the other components, their
//! frames in the repeated time range are old and must not be muxed with the new frames.

use super::part::ComponentFrames;
use crate::time::{Nanos, TIME_TOLERANCE};

/// Marks frames as damaged if they lie in a time range that another component has repeated after a
/// backward timestamp jump, while their own component has not jumped yet. `end` is the end time of
/// the group of frames.
pub fn flag_outdated_frames(parts: &mut [ComponentFrames], end: Nanos) {
    let overlaps = parts.iter().filter_map(|part| part.track.overlap.clone());
    let overlaps: Vec<_> = overlaps.collect();
    for part in parts {
        if part.track.overlap.is_none() && !part.sparse {
            for frame in &mut part.frames {
                frame.damaged |= overlaps.iter().any(|overlap| {
                    *overlap.start() <= frame.time + TIME_TOLERANCE
                        && frame.time <= *overlap.end() + TIME_TOLERANCE
                });
            }
        }
        part.track.overlap.take_if(|overlap| *overlap.end() < end);
    }
}
