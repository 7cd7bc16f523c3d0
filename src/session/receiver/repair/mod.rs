// SPDX-License-Identifier: MPL-2.0

//! An internal element that reorders RTP packets and requests retransmission of lost ones. Packets
//! after a gap are held back while the missing packet is awaited.
//!
//! The element sits upstream of the jitter buffers. `rtpjitterbuffer` can also reorder and request
//! retransmission, but it cannot recover packets that precede the first one it receives, and its
//! request timing assumes evenly spaced packets.

mod imp;

pub use imp::{PacketOutcome, aux_receiver};

glib::wrapper! {
    /// The element that reorders RTP packets and requests retransmissions ahead of the jitter
    /// buffers.
    pub struct RepairElement(ObjectSubclass<imp::RepairElement>) @extends gst::Element, gst::Object;
}
