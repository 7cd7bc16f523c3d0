// SPDX-License-Identifier: MPL-2.0

//! Media format parameters, as SDP and caps hold them.

pub(crate) mod caps;
pub(crate) mod mesh;
pub(crate) mod parameters;
pub(crate) mod v3c;
pub(crate) mod value;
