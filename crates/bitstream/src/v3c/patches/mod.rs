// SPDX-License-Identifier: MPL-2.0

//! The patches of V-PCC atlas frames: what each part of the videos shows of the point cloud.
//!
//! It needs no video. MIV and V-DMC have other patches, so ask [`Vps::point_cloud`] first.
//!
//! [`Vps::point_cloud`]: crate::v3c::Vps::point_cloud

mod empty;
mod error;
mod header;
mod model;
mod origin;
mod reader;
mod syntax;

pub use empty::TileFiller;
pub use error::PatchError;
pub use model::{AtlasFrame, Patch, RawPatch, Tile};
pub use origin::DepthOrigin;
pub use reader::PatchReader;

/// The most patches in one frame.
pub const MAX_PATCHES: usize = 1 << 15;
/// The most tiles in one frame.
pub const MAX_TILES: usize = 1 << 10;
/// The largest width and height of an atlas.
pub const MAX_SIDE: u32 = 8192;
/// How many times over the patches of a tile may cover it.
pub const MAX_COVER: u64 = 32;
