// SPDX-License-Identifier: MPL-2.0

//! Parsing of V-DMC (ISO/IEC 23090-29) headers.
//!
//! The syntax follows the 2025 reference software, and the final standard may differ. Callers
//! therefore treat a parse error from this module as an unknown ID, and never discard the data.

mod atlas;
mod mesh;
mod order;

pub use atlas::AtlasExtension;
pub use mesh::{MeshParameterSets, MeshProfile};
pub use order::frame_order;
