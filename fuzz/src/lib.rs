// SPDX-License-Identifier: MPL-2.0

//! What the fuzz targets do. The plugin's modules are private, so they are compiled in here.

#[allow(dead_code, unused_imports)]
#[path = "../../src/bitstream/mod.rs"]
mod bitstream;
#[allow(dead_code, unused_imports)]
#[path = "../../src/engine/mod.rs"]
mod engine;
#[allow(dead_code, unused_imports)]
#[path = "../../src/roi/mod.rs"]
mod roi;
#[allow(dead_code, unused_imports)]
#[path = "../../src/sdp/mod.rs"]
mod sdp;

mod packets;
mod streams;
mod texts;

pub use packets::{depay_apv, depay_nal, depay_vc2, extensions, feedback};
pub use streams::{stream_apv, stream_v3c, stream_vc2};
pub use texts::{properties, sdp};
