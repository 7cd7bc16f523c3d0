// SPDX-License-Identifier: MPL-2.0

//! The documentation, the source layout, and the interface that releases have promised.

pub mod documented;
mod layout;
mod released;
