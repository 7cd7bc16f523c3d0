// SPDX-License-Identifier: MPL-2.0

//! Parsing of V3C bitstreams (ISO/IEC 23090-5): V3C units, the V3C parameter set (VPS), atlas
//! headers and V-PCC patches, and the assignment of timestamps to access units.

mod atlas;
mod component;
mod frames;
pub mod mux;
pub mod patches;
mod sample_stream;
mod sets;
mod subset;
mod survey;
mod tiles;
mod timeline;
mod unit;
mod vps;

pub use atlas::AtlasParameterSets;
pub use sample_stream::{SampleStream, Token, is_sample_stream, size_width};
pub use sets::{ComponentFormat, ParameterSetCache, ParameterSetType};
pub use subset::without_atlases;
pub use survey::TileBoundsScanner;
pub use tiles::{Rectangle, TileIds, read_tile_count};
pub use timeline::{TimedUnit, Timeline};
pub use unit::{ATTRIBUTE, Content, GEOMETRY, HeaderField, OCCUPANCY, UnitHeader};
pub use vps::{OccupancyFormat, PointCloudFormat, Profile, Vps};
