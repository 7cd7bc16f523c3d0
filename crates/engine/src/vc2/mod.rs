// SPDX-License-Identifier: MPL-2.0

//! VC-2 High Quality over RTP (RFC 8450).

mod auxiliary;
mod clock;
mod depacketizer;
mod header;
mod packetizer;
mod picture;
mod writer;

pub use depacketizer::{ReceiveSettings, Vc2Depacketizer};
pub use packetizer::{Description, OversizedSlices, SendSettings, Vc2Packetizer};
pub use writer::OutputForm;
