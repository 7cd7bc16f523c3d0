// SPDX-License-Identifier: MPL-2.0

//! Leaves slices of H.265 pictures out, and puts the least that is valid in their place.

mod blank;
mod cabac;
mod grid;
mod header;
mod sets;

use super::{byte_stream_units, unescape};
use crate::Error::{Invalid, Unsupported};
use crate::Result;
use crate::v3c::Rectangle;
use grid::Grid;
use header::{Segment, SliceHeader};
use sets::Sets;

const SUFFIX_SEI: u8 = 40;
const PICTURE_HASH: u8 = 132;
/// No slice header that an encoder writes is longer, up to its entry points.
const MAX_HEADER_LEN: usize = 2048;

/// The parts of a picture that are wanted, in an atlas of `size` that the picture is scaled to.
#[derive(Debug, Clone, Default)]
pub struct Wanted {
    pub size: (u32, u32),
    pub rectangles: Vec<Rectangle>,
}

#[derive(Debug, Default)]
pub struct SliceCutter {
    sets: Sets,
}

fn kind(unit: &[u8]) -> u8 {
    unit[0] >> 1 & 0x3f
}

impl SliceCutter {
    /// Takes each access unit as a byte stream. Returns it with only the slices that touch what is
    /// `wanted`, unless that is all of them. The error says why it cannot be cut.
    pub fn cut(&mut self, access_unit: &[u8], wanted: Option<&Wanted>) -> Result<Option<Vec<u8>>> {
        let units: Vec<_> = byte_stream_units(access_unit)
            .filter(|unit| unit.len() > 2)
            .collect();
        let read = units
            .iter()
            .map(|unit| self.sets.read(kind(unit), unit))
            .fold(Ok(()), Result::and);
        let Some(wanted) = wanted else {
            return Ok(None);
        };
        read?;

        // Each slice, with the units of its segments.
        let mut slices: Vec<(SliceHeader, Vec<usize>)> = Vec::new();
        for (place, unit) in units.iter().enumerate().filter(|(_, unit)| kind(unit) < 32) {
            match (
                header::read(
                    unescape(&unit[..unit.len().min(MAX_HEADER_LEN)]),
                    &self.sets,
                )?,
                slices.last_mut(),
            ) {
                (Segment::Independent(header), _) => slices.push((*header, vec![place])),
                (Segment::Dependent, Some((_, places))) => places.push(place),
                (Segment::Dependent, None) => return Err(Invalid("first H.265 slice segment", 0)),
            }
        }
        let Some((first, _)) = slices.first() else {
            return Ok(None);
        };
        let grid = Grid::new(first.sequence, first.picture)?;
        let mut starts = slices
            .iter()
            .map(|(header, _)| {
                grid.place_of(header.address)
                    .filter(|_| header.picture.id == first.picture.id)
            })
            .collect::<Option<Vec<_>>>();
        if let Some(starts) = &mut starts {
            starts.push(grid.len());
        }
        let starts = starts.filter(|starts| starts[0] == 0 && starts.is_sorted_by(|a, b| a < b));
        let starts = starts.ok_or(Unsupported(
            "its slices are not in order, or have several picture parameter sets",
        ))?;

        let is_touched = grid.touched(first.sequence, wanted);
        let is_kept: Vec<_> = starts
            .windows(2)
            .map(|ends| is_touched[ends[0]..ends[1]].contains(&true))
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
                .all(|&start| grid.opens_tile(start));
        if !are_tiles
            && slices
                .iter()
                .any(|(header, _)| header.filters_across_slices)
        {
            return Err(Unsupported("its loop filters cross the borders of slices"));
        }

        let mut stand_ins: Vec<Option<Vec<u8>>> = units
            .iter()
            .map(|unit| (kind(unit) == SUFFIX_SEI && unit[2] == PICTURE_HASH).then(Vec::new))
            .collect();
        for (((header, places), ends), _) in slices
            .iter()
            .zip(starts.windows(2))
            .zip(is_kept)
            .filter(|(_, is_kept)| !is_kept)
        {
            for &place in places {
                stand_ins[place] = Some(Vec::new());
            }
            stand_ins[places[0]] = Some(blank::slice(header, &grid, ends[0]..ends[1])?);
        }
        let kept = units
            .iter()
            .zip(&stand_ins)
            .map(|(unit, stand_in)| stand_in.as_deref().unwrap_or(unit))
            .filter(|unit| !unit.is_empty());
        Ok(Some(
            kept.flat_map(|unit| [&[0, 0, 0, 1], unit])
                .collect::<Vec<_>>()
                .concat(),
        ))
    }
}
