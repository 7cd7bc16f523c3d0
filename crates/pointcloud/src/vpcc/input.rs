// SPDX-License-Identifier: MPL-2.0

//! Checks that a frame's atlas, parameter set and pictures agree.

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::AtlasFrame;

use super::picture::{Colours, Picture};
use super::slot::{Slot, Slots};
use crate::ply::MAX_POINTS;

/// Why a frame gives no cloud.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the {0} video has no picture for it")]
    NoPicture(&'static str),
    #[error("the {what} is {}x{}, which does not suit an atlas of {}x{}", .size.0, .size.1, .atlas.0, .atlas.1)]
    Size {
        what: String,
        size: (u32, u32),
        atlas: (u32, u32),
    },
    #[error("the atlas and the V3C parameter set disagree on the number of maps")]
    Maps,
    #[error("{0} is not a valid nominal bit depth of a video")]
    BitDepth(u32),
    #[error("a raw patch lies outside the {0} video")]
    RawPatch(&'static str),
    #[error("its number of points exceeds the limit of {MAX_POINTS}")]
    TooManyPoints,
    /// A tool that is not implemented, so that later frames will fail too.
    #[error("{0}")]
    Unsupported(&'static str),
}

/// The pictures of one map.
#[derive(Clone, Copy)]
pub struct Map<'a> {
    pub geometry: &'a Picture<'a>,
    pub texture: Option<&'a Picture<'a>>,
}

/// The pictures that a frame needs, at sizes that have been checked.
pub struct Input<'a> {
    pub format: &'a PointCloudFormat,
    pub occupancy: &'a Picture<'a>,
    /// How many samples of the atlas share one of the occupancy video, across and down.
    pub precision: (usize, usize),
    pub first: Map<'a>,
    pub second: Option<Map<'a>>,
    pub auxiliary: Option<Map<'a>>,
}

impl<'a> Input<'a> {
    pub fn check(
        format: &'a PointCloudFormat,
        atlas: &AtlasFrame,
        pictures: &'a Slots<Picture<'a>>,
    ) -> Result<Self, Error> {
        let wrong_size = |what, size| Error::Size {
            what,
            size,
            atlas: atlas.size,
        };
        if atlas.size != format.size {
            return Err(wrong_size(
                "frame in the V3C parameter set".into(),
                format.size,
            ));
        } else if atlas.maps != u32::from(format.maps) {
            return Err(Error::Maps);
        } else if format.geometry_bits.max(format.occupancy.bits) > 16 {
            return Err(Error::BitDepth(
                format.geometry_bits.max(format.occupancy.bits),
            ));
        }
        let needed = |slot: Slot| {
            if !slot.is_needed(format, atlas) {
                return Ok(None);
            }
            let picture = pictures[slot as usize].as_ref();
            let picture = picture.ok_or(Error::NoPicture(slot.name()))?;
            let divides =
                |part: u32, whole: u32| part > 0 && part <= whole && whole.is_multiple_of(part);
            let suits = match slot {
                Slot::Occupancy => {
                    divides(picture.size.0, atlas.size.0) && divides(picture.size.1, atlas.size.1)
                }
                Slot::AuxiliaryGeometry | Slot::AuxiliaryTexture => true,
                _ => picture.size == atlas.size,
            };
            if suits {
                Ok(Some(picture))
            } else {
                Err(wrong_size(format!("{} video", slot.name()), picture.size))
            }
        };
        let map = |geometry, texture| match (needed(geometry)?, needed(texture)?) {
            (_, Some(texture)) if matches!(texture.colours, Colours::Ambiguous) => Err(
                Error::Unsupported("4:2:2 or 4:4:4 attribute video that is not marked as RGB"),
            ),
            (geometry, texture) => Ok(geometry.map(|geometry| Map { geometry, texture })),
        };
        let occupancy = needed(Slot::Occupancy)?.ok_or(Error::NoPicture("occupancy"))?;
        Ok(Self {
            format,
            occupancy,
            precision: (
                (atlas.size.0 / occupancy.size.0) as usize,
                (atlas.size.1 / occupancy.size.1) as usize,
            ),
            first: map(Slot::Geometry0, Slot::Texture0)?.ok_or(Error::NoPicture("geometry"))?,
            second: map(Slot::Geometry1, Slot::Texture1)?,
            auxiliary: map(Slot::AuxiliaryGeometry, Slot::AuxiliaryTexture)?,
        })
    }
}
