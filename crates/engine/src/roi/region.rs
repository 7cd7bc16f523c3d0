// SPDX-License-Identifier: MPL-2.0

//! 3D regions, and the syntax of the region list in the SDP attribute `a=3d-regions`.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::str::FromStr;

use super::ParseError;

pub const MAX_REGIONS: usize = 4096;
/// The maximum number of tile, submesh or displacement ids in one region. A region with more tile
/// ids would not fit in one RTP header extension element.
pub const MAX_IDS_PER_REGION: usize = 112;

/// An axis-aligned bounding box, in the coordinate units of the volumetric content.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Bounds {
    /// The corner with the lowest x, y and z.
    pub position: [i32; 3],
    /// The extent along x, y and z.
    pub size: [u32; 3],
}

impl Bounds {
    pub(crate) const LEN: usize = 24;
    pub(crate) const LARGEST: Self = Self {
        position: [i32::MIN; 3],
        size: [u32::MAX; 3],
    };

    pub(crate) fn span(&self, axis: usize) -> (i64, i64) {
        let low = i64::from(self.position[axis]);
        (low, low + i64::from(self.size[axis]))
    }

    /// Returns whether the two boxes intersect. Boxes that only touch do not count as intersecting.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        (0..3)
            .map(|axis| (self.span(axis), other.span(axis)))
            .all(|(a, b)| a.0.max(b.0) < a.1.min(b.1))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.position.iter().flat_map(|value| value.to_be_bytes()));
        out.extend(self.size.iter().flat_map(|value| value.to_be_bytes()));
    }

    pub(crate) fn read(data: &[u8; Self::LEN]) -> Self {
        let words = data.as_chunks::<4>().0;
        Self {
            position: [0, 1, 2].map(|at| i32::from_be_bytes(words[at])),
            size: [3, 4, 5].map(|at| u32::from_be_bytes(words[at])),
        }
    }
}

/// A 3D region of the scene that a receiver can request.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// The id by which requests refer to the region.
    pub id: u16,
    /// The bounding box of the region.
    pub bounds: Bounds,
    /// The name of the region, or an empty string if it has no name. RTP header extensions do not
    /// carry names.
    pub name: String,
    /// The ids of the atlas tiles that contain the region, if known.
    pub tiles: Vec<u16>,
    pub(crate) atlas: Option<u8>,
    pub(crate) submeshes: Vec<u16>,
    pub(crate) displacements: Vec<u16>,
}

fn number<T: FromStr>(key: &str, value: &str) -> Result<T, ParseError> {
    value.parse().map_err(|_| {
        ParseError(format!(
            "{key}={value:.40} is not a whole number in the valid range"
        ))
    })
}

fn ids(key: &str, value: &str) -> Result<Vec<u16>, ParseError> {
    let ids: Vec<u16> = value
        .split('+')
        .map(|id| number(key, id.trim()))
        .collect::<Result<_, _>>()?;
    match ids.len() {
        ..=MAX_IDS_PER_REGION => Ok(ids),
        _ => Err(ParseError(format!(
            "a region exceeds the limit of {MAX_IDS_PER_REGION} {key}"
        ))),
    }
}

fn parse_set(text: &str) -> Result<Region, ParseError> {
    let mut region = Region::default();
    let mut missing = BTreeSet::from(["region_id", "size_x", "size_y", "size_z"]);
    let mut in_name = false;
    for pair in text.split(',').filter(|pair| !pair.trim().is_empty()) {
        let Some((key, value)) = pair.split_once('=') else {
            if !in_name {
                return Err(ParseError(format!(
                    "{:.40} in a region is not key=value",
                    pair.trim()
                )));
            }
            region.name.extend([",", pair.trim_end()]);
            continue;
        };
        let key = key.trim().to_ascii_lowercase();
        let value = value.trim();
        let axis = usize::from(key.bytes().last().unwrap_or(0).wrapping_sub(b'x'));
        missing.remove(key.as_str());
        in_name = key == "name";
        match key.as_str() {
            "region_id" => region.id = number(&key, value)?,
            "position_x" | "position_y" | "position_z" => {
                region.bounds.position[axis] = number(&key, value)?
            }
            "size_x" | "size_y" | "size_z" => region.bounds.size[axis] = number(&key, value)?,
            "name" => region.name = value.into(),
            "atlas" => region.atlas = Some(number(&key, value)?),
            "tiles" => region.tiles = ids(&key, value)?,
            "submeshes" => region.submeshes = ids(&key, value)?,
            "displacements" => region.displacements = ids(&key, value)?,
            _ => {}
        }
    }
    missing.first().map_or(Ok(region), |key| {
        Err(ParseError(format!("a region has no {key}")))
    })
}

/// Parses the value of `a=3d-regions`: an optional payload type, followed by one bracketed set of
/// `key=value` pairs for each region.
pub fn parse_list(text: &str) -> Result<Vec<Region>, ParseError> {
    let mut rest =
        text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '*' || c.is_whitespace());
    let mut regions = Vec::new();
    let mut seen = BTreeSet::new();
    while !rest.is_empty() {
        let set = rest.strip_prefix('[').and_then(|rest| rest.split_once(']'));
        let (set, after) = set.ok_or_else(|| {
            ParseError(format!(
                "a region must be in brackets, but found {rest:.40}"
            ))
        })?;
        let region = parse_set(set)?;
        if !seen.insert(region.id) {
            return Err(ParseError(format!(
                "two regions have the region_id {}",
                region.id
            )));
        }
        if regions.len() == MAX_REGIONS {
            return Err(ParseError(format!(
                "the list exceeds the limit of {MAX_REGIONS} regions"
            )));
        }
        regions.push(region);
        rest = after.trim_start_matches(|c: char| c == ';' || c.is_whitespace());
    }
    Ok(regions)
}

/// Formats `regions` for the SDP attribute `a=3d-regions`, using only the keys that the draft
/// defines. Characters in a region name that could break the bracketed set or the SDP line are
/// replaced with underscores.
pub fn write_list(regions: &[Region]) -> String {
    let set = |region: &Region| {
        let Bounds {
            position: [x, y, z],
            size: [width, depth, height],
        } = region.bounds;
        let mut text = format!(
            "[region_id={},position_x={x},position_y={y},position_z={z},size_x={width},size_y={depth},size_z={height},name=",
            region.id
        );
        text.extend(region.name.chars().map(|c| {
            if c.is_control() || "[]=\u{2028}\u{2029}".contains(c) {
                '_'
            } else {
                c
            }
        }));
        if region.name.is_empty() {
            write!(text, "region{}", region.id).ok();
        }
        text + "]"
    };
    regions.iter().map(set).collect::<Vec<_>>().join(" ")
}
