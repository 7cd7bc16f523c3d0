// SPDX-License-Identifier: MPL-2.0

//! Reorders basemesh and displacement NAL units so that the units of each frame are adjacent.
//!
//! Within a group of frames, the reference encoder writes all displacement units of one ID before
//! those of the next ID. RTP needs the units of each frame together, and the reference decoder
//! accepts both orders.

use std::collections::HashMap;

use crate::nal::{CodedHeader, NalCategory};

/// Returns the frame index of each coded unit, with frames numbered in order of first appearance.
/// Returns `None` if an order count is missing, or if the units of one ID are not in that order.
fn frames_by_appearance(headers: &[CodedHeader]) -> Option<Vec<usize>> {
    // The same order count can occur again after a random access point or a wraparound, so a frame
    // is identified by its order count and by how often that count has occurred.
    let mut repeats = HashMap::new();
    let mut frames = HashMap::new();
    let mut last = HashMap::new();
    let frame_of = |header: &CodedHeader| {
        let count = header.order?.low;
        let repeat: &mut usize = repeats.entry((header.id, count)).or_default();
        *repeat += 1;
        let next = frames.len();
        let frame = *frames.entry((count, *repeat)).or_insert(next);
        (last.insert(header.id, frame) < Some(frame)).then_some(frame)
    };
    headers.iter().map(frame_of).collect()
}

/// Sorts `units` by frame. A non-coded NAL unit stays next to the coded unit that it belongs to,
/// and no unit is moved across a parameter set.
pub fn frame_order<T>(units: &mut [(T, NalCategory, Option<CodedHeader>)])
where
    T: Copy,
{
    for run in
        units.chunk_by_mut(|unit, next| unit.1.is_parameter_set() || !next.1.is_parameter_set())
    {
        let headers: Option<Vec<_>> = run
            .iter()
            .filter(|unit| unit.1.is_coded())
            .map(|unit| unit.2)
            .collect();
        let Some(frames) = headers
            .and_then(|headers| frames_by_appearance(&headers))
            .filter(|frames| !frames.is_sorted())
        else {
            continue;
        };
        let mut coded = 0usize;
        let mut keyed: Vec<_> = run
            .iter()
            .map(|&unit| {
                let owner = if unit.1 == NalCategory::Suffix {
                    coded.saturating_sub(1)
                } else {
                    coded
                };
                coded += usize::from(unit.1.is_coded());
                (frames.get(owner).copied().unwrap_or(usize::MAX), unit)
            })
            .collect();
        keyed.sort_by_key(|(frame, _)| *frame);
        for (place, (_, unit)) in run.iter_mut().zip(keyed) {
            *place = unit;
        }
    }
}
