// SPDX-License-Identifier: MPL-2.0

//! Parses the patches of V-PCC atlas frames. A patch maps a rectangle of the video pictures to a
//! part of the point cloud.
//!
//! Parsing does not need the video. MIV and V-DMC use a different patch syntax, so first check the
//! stream with [`Vps::point_cloud`].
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

/// Maximum number of patches in one atlas frame.
pub const MAX_PATCHES: usize = 1 << 15;
/// Maximum number of tiles in one atlas frame.
pub const MAX_TILES: usize = 1 << 10;
/// Maximum width and height of an atlas, in samples.
pub const MAX_SIDE: u32 = 8192;
/// Maximum total area of the patches in a tile, as a multiple of the tile's area. Patches may
/// overlap.
pub const MAX_PATCH_AREA_RATIO: u64 = 32;
