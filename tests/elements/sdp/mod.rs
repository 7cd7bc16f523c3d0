// SPDX-License-Identifier: MPL-2.0

//! The SDP model.

mod drafts;
mod model;
