// SPDX-License-Identifier: MPL-2.0

//! Keeps two timelines apart after the timestamps have jumped back by a short time.
//!
//! The frames before and after such a jump have the same times. A component with a short network
//! delay shows the jump first. Until the other components show it too, their frames at these times
//! are from before the jump, and do not belong with those of the first component.

use super::part::Part;
use crate::time::{Nanos, TIME_TOLERANCE};

/// Flags the frames of the components that have yet to show a jump. The parts end at `end`.
pub fn flag_outdated_frames(parts: &mut [Part], end: Nanos) {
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
