// SPDX-License-Identifier: MPL-2.0

//! Validates the inputs of reconstruction: the atlas frame, the V3C parameter set and the decoded
//! pictures must be consistent with each other.

use rtppro_bitstream::v3c::PointCloudFormat;
use rtppro_bitstream::v3c::patches::AtlasFrame;

use super::picture::{ColourPlanes, Picture};
use super::slot::{PictureRole, Slots};
use crate::ply::MAX_POINTS;

/// The reason why the point cloud of a frame could not be reconstructed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the {0} video has no picture for this frame")]
    NoPicture(&'static str),
    #[error("the {what} is {}x{}, which is incompatible with an atlas of {}x{}", .size.0, .size.1, .atlas.0, .atlas.1)]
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
    #[error("the number of points exceeds the limit of {MAX_POINTS}")]
    TooManyPoints,
    /// The stream uses the named feature, which is not implemented. Later frames will fail too.
    #[error("{0}")]
    Unsupported(&'static str),
}

/// The geometry picture and optional texture picture of one map (depth layer), or of the auxiliary
/// video.
#[derive(Clone, Copy)]
pub struct MapPictures<'a> {
    pub geometry: &'a Picture<'a>,
    pub texture: Option<&'a Picture<'a>>,
}

/// The decoded pictures that are needed to reconstruct one frame. The sizes of all but the
/// auxiliary pictures have been validated against the atlas.
pub struct FramePictures<'a> {
    pub format: &'a PointCloudFormat,
    pub occupancy: &'a Picture<'a>,
    /// The occupancy precision: the number of atlas samples per occupancy sample, horizontally and
    /// vertically.
    pub precision: (usize, usize),
    pub first: MapPictures<'a>,
    pub second: Option<MapPictures<'a>>,
    pub auxiliary: Option<MapPictures<'a>>,
}

impl<'a> FramePictures<'a> {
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
        let needed = |slot: PictureRole| {
            if !slot.is_needed(format, atlas) {
                return Ok(None);
            }
            let picture = pictures[slot as usize].as_ref();
            let picture = picture.ok_or(Error::NoPicture(slot.name()))?;
            let divides =
                |part: u32, whole: u32| part > 0 && part <= whole && whole.is_multiple_of(part);
            let is_compatible = match slot {
                PictureRole::Occupancy => {
                    divides(picture.size.0, atlas.size.0) && divides(picture.size.1, atlas.size.1)
                }
                PictureRole::AuxiliaryGeometry | PictureRole::AuxiliaryTexture => true,
                _ => picture.size == atlas.size,
            };
            if is_compatible {
                Ok(Some(picture))
            } else {
                Err(wrong_size(format!("{} video", slot.name()), picture.size))
            }
        };
        let map = |geometry, texture| match (needed(geometry)?, needed(texture)?) {
            (_, Some(texture)) if matches!(texture.colours, ColourPlanes::Ambiguous) => Err(
                Error::Unsupported("4:2:2 or 4:4:4 attribute video that is not marked as RGB"),
            ),
            (geometry, texture) => Ok(geometry.map(|geometry| MapPictures { geometry, texture })),
        };
        let occupancy = needed(PictureRole::Occupancy)?.ok_or(Error::NoPicture("occupancy"))?;
        Ok(Self {
            format,
            occupancy,
            precision: (
                (atlas.size.0 / occupancy.size.0) as usize,
                (atlas.size.1 / occupancy.size.1) as usize,
            ),
            first: map(PictureRole::Geometry0, PictureRole::Texture0)?
                .ok_or(Error::NoPicture("geometry"))?,
            second: map(PictureRole::Geometry1, PictureRole::Texture1)?,
            auxiliary: map(
                PictureRole::AuxiliaryGeometry,
                PictureRole::AuxiliaryTexture,
            )?,
        })
    }
}
