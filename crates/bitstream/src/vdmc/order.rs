// SPDX-License-Identifier: MPL-2.0

//! Puts basemesh and displacement units in the order of their frames.
//!
//! The reference encoder writes all of a group's displacements of one id, then all of the next.
//! RTP needs each frame's units together, and the reference decoder takes them in either order.

use std::collections::HashMap;

use crate::nal::{CodedHeader, Role};

/// The frame of each coded unit, numbered as frames first appear. `None` if an id has its frames
/// in another order than that.
fn frames_by_appearance(headers: &[CodedHeader]) -> Option<Vec<usize>> {
    // An order count may recur, after a random access point or when it wraps.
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

/// Units without a header stay beside their coded unit, and none moves past a parameter set.
pub fn frame_order<T>(units: &mut [(T, Role, Option<CodedHeader>)])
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
                let owner = if unit.1 == Role::Suffix {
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
