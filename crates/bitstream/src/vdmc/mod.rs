// SPDX-License-Identifier: MPL-2.0

//! V-DMC (ISO/IEC 23090-29) headers.
//!
//! The syntax is that of the 2025 reference software; the final standard may differ. Callers
//! therefore treat an error from here as the loss of an id, never of the data.

mod atlas;
mod mesh;
mod order;

pub use atlas::AtlasExtension;
pub use mesh::{MeshProfile, MeshSets};
pub use order::frame_order;
