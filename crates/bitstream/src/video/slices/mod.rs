// SPDX-License-Identifier: MPL-2.0

//! Replaces the H.265 slices outside a region of interest with minimal valid slices.

mod blank;
mod cabac;
mod grid;
mod header;
mod sets;

use super::{byte_stream_units, unescape};
use crate::Error::{Invalid, Unsupported};
use crate::Result;
use crate::v3c::Rectangle;
use grid::CtbGrid;
use header::{SliceHeader, SliceSegment};
use sets::ParameterSets;

const SUFFIX_SEI: u8 = 40;
const PICTURE_HASH: u8 = 132;
/// The number of bytes that are parsed from a slice NAL unit. In practice, the slice header fields
/// before the entry point offsets always fit in this length.
const MAX_HEADER_LEN: usize = 2048;

/// The region of interest of a video picture, as rectangles in atlas coordinates. `size` is the
/// width and height of the atlas, to which the picture is scaled.
#[derive(Debug, Clone, Default)]
pub struct RequestedAreas {
    pub size: (u32, u32),
    pub rectangles: Vec<Rectangle>,
}

/// Rewrites H.265 access units, replacing the slices outside a region of interest with blank
/// slices.
#[derive(Debug, Default)]
pub struct SliceBlanker {
    sets: ParameterSets,
}

fn nal_unit_type(unit: &[u8]) -> u8 {
    unit[0] >> 1 & 0x3f
}

impl SliceBlanker {
    /// Replaces the slices of `access_unit` that do not overlap `wanted` with blank slices. The
    /// caller must pass every access unit, in Annex B format, so that parameter sets are tracked.
    ///
    /// Returns the rewritten access unit, or `None` if no slice needs to be replaced. An error
    /// gives the reason why the slices of this stream cannot be replaced.
    pub fn cut(
        &mut self,
        access_unit: &[u8],
        wanted: Option<&RequestedAreas>,
    ) -> Result<Option<Vec<u8>>> {
        let units: Vec<_> = byte_stream_units(access_unit)
            .filter(|unit| unit.len() > 2)
            .collect();
        let read = units
            .iter()
            .map(|unit| self.sets.read(nal_unit_type(unit), unit))
            .fold(Ok(()), Result::and);
        let Some(wanted) = wanted else {
            return Ok(None);
        };
        read?;

        // The header of each slice, and the indices in `units` of its slice segments.
        let mut slices: Vec<(SliceHeader, Vec<usize>)> = Vec::new();
        for (index, unit) in units
            .iter()
            .enumerate()
            .filter(|(_, unit)| nal_unit_type(unit) < 32)
        {
            match (
                header::read(
                    unescape(&unit[..unit.len().min(MAX_HEADER_LEN)]),
                    &self.sets,
                )?,
                slices.last_mut(),
            ) {
                (SliceSegment::Independent(header), _) => slices.push((*header, vec![index])),
                (SliceSegment::Dependent, Some((_, indices))) => indices.push(index),
                (SliceSegment::Dependent, None) => {
                    return Err(Invalid("first H.265 slice segment", 0));
                }
            }
        }
        let Some((first, _)) = slices.first() else {
            return Ok(None);
        };
        let grid = CtbGrid::new(first.sequence, first.picture)?;
        let mut starts = slices
            .iter()
            .map(|(header, _)| {
                grid.tile_scan_address(header.address)
                    .filter(|_| header.picture.id == first.picture.id)
            })
            .collect::<Option<Vec<_>>>();
        if let Some(starts) = &mut starts {
            starts.push(grid.len());
        }
        let starts = starts.filter(|starts| starts[0] == 0 && starts.is_sorted_by(|a, b| a < b));
        let starts = starts.ok_or(Unsupported(
            "the slices of a picture are out of order or use different picture parameter sets",
        ))?;

        let in_region = grid.region_mask(first.sequence, wanted);
        let is_kept: Vec<_> = starts
            .windows(2)
            .map(|ends| in_region[ends[0]..ends[1]].contains(&true))
            .collect();
        if !is_kept.contains(&false) {
            return if slices.len() == 1 {
                Err(Unsupported("each picture is one slice"))
            } else {
                Ok(None)
            };
        }
        let are_tiles = !first.picture.filters_across_tiles
            && starts[..slices.len()]
                .iter()
                .all(|&start| grid.is_first_in_tile(start));
        if !are_tiles
            && slices
                .iter()
                .any(|(header, _)| header.filters_across_slices)
        {
            return Err(Unsupported("the in-loop filters cross slice boundaries"));
        }

        let mut replacements: Vec<Option<Vec<u8>>> = units
            .iter()
            .map(|unit| {
                (nal_unit_type(unit) == SUFFIX_SEI && unit[2] == PICTURE_HASH).then(Vec::new)
            })
            .collect();
        for (((header, indices), ends), _) in slices
            .iter()
            .zip(starts.windows(2))
            .zip(is_kept)
            .filter(|(_, is_kept)| !is_kept)
        {
            for &index in indices {
                replacements[index] = Some(Vec::new());
            }
            replacements[indices[0]] = Some(blank::slice(header, &grid, ends[0]..ends[1])?);
        }
        let kept = units
            .iter()
            .zip(&replacements)
            .map(|(unit, replacement)| replacement.as_deref().unwrap_or(unit))
            .filter(|unit| !unit.is_empty());
        Ok(Some(
            kept.flat_map(|unit| [&[0, 0, 0, 1], unit])
                .collect::<Vec<_>>()
                .concat(),
        ))
    }
}
