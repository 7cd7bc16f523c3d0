// SPDX-License-Identifier: MPL-2.0

//! RTP session logic without I/O or a clock. Callers pass in the packets and the current time.

pub mod align;
pub mod breaker;
pub mod merge;
pub mod monitor;
mod numbering;
pub mod pacer;
pub mod playout;
pub mod reorder;
pub mod repair;
pub mod reports;
pub mod sequence;
