// SPDX-License-Identifier: MPL-2.0

//! V3C (ISO/IEC 23090-5): units, the parameter set, atlas headers and a stream's timeline.

mod atlas;
mod component;
mod frames;
mod merge;
mod muxer;
mod tiles;
mod timeline;
mod unit;
mod vps;

pub use atlas::AtlasSets;
pub use merge::Part;
pub use muxer::Muxer;
pub use tiles::{TileIds, read_tile_count};
pub use timeline::{Item, Timeline};
pub use unit::{Content, HeaderField, UnitHeader, is_sample_stream, size_width};
pub use vps::{Profile, Vps};
