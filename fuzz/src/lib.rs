// SPDX-License-Identifier: MPL-2.0

//! The implementations of the fuzz targets in `fuzz_targets/`.

mod clouds;
mod packets;
mod pictures;
#[allow(dead_code, reason = "only its parsers are fuzzed")]
#[path = "../../src/sdp/value.rs"]
mod sdp_value;
mod streams;
mod texts;

pub use clouds::{patches, ply};
pub use packets::{depay_apv, depay_nal, depay_vc2, extensions, feedback};
pub use pictures::{decode_apv, decode_vc2};
pub use streams::{slices, stream_apv, stream_v3c, stream_vc2};
pub use texts::{properties, sdp};
