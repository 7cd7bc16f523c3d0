// SPDX-License-Identifier: MPL-2.0

//! RTP session logic. It does no I/O and has no clock: callers give it packets and the time.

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
