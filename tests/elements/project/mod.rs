// SPDX-License-Identifier: MPL-2.0

//! Checks of the documentation, the source layout and the stability of the released interface.

pub mod documented;
mod layout;
mod released;
