// SPDX-License-Identifier: MPL-2.0

//! Limits the state that an SRTP decoder keeps for packets that fail authentication.
//!
//! `srtpdec` creates a stream context for every new SSRC before it authenticates the packet, and
//! never frees that context by itself.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::be32;

use super::routes::SourceRouter;
use crate::base::{CAT, lock};
use crate::session::stock;

/// The maximum number of SSRCs without an accepted packet for which the decoder may keep state.
const MAX_UNVERIFIED: usize = 256;
const REMOVE_KEY: &str = "remove-key";

fn sender_of(packet: &gst::BufferRef) -> Option<u32> {
    let mut start = [0; 12];
    packet.copy_to_slice(0, &mut start).ok()?;
    be32(&start, if stock::is_rtcp(packet) { 4 } else { 8 })
}

/// Installs a probe on the `udpsrc` pad `socket` that removes the oldest unauthenticated SSRC from
/// the SRTP decoder whenever there are more than [`MAX_UNVERIFIED`]. Does nothing if the pad does
/// not feed an SRTP decoder. `session` is the ID of the RTP session in `rtpbin`.
pub fn limit(socket: &gst::Pad, session: u32, routes: &Arc<Mutex<SourceRouter>>) {
    let decoder = socket
        .peer()
        .and_downcast::<gst::GhostPad>()
        .and_then(|input| input.target()?.parent_element())
        .filter(|element| glib::subclass::SignalId::lookup(REMOVE_KEY, element.type_()).is_some());
    let Some(decoder) = decoder.map(|decoder| decoder.downgrade()) else {
        return;
    };
    let routes = Arc::clone(routes);
    let unverified = Mutex::new(VecDeque::new());
    socket.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
        let is_verified = |ssrc: u32| lock(&routes).has_source((session, ssrc));
        let unverified = &mut *lock(&unverified);
        if let Some(ssrc) = info.buffer().and_then(|packet| sender_of(packet))
            && !is_verified(ssrc)
            && !unverified.contains(&ssrc)
        {
            unverified.push_back(ssrc);
        }
        if unverified.len() > MAX_UNVERIFIED
            && let Some(oldest) = unverified.pop_front().filter(|&ssrc| !is_verified(ssrc))
            && let Some(decoder) = decoder.upgrade()
        {
            gst::log!(
                CAT,
                obj = decoder,
                "Forgetting the unauthenticated SSRC {oldest:#010x}"
            );
            decoder.emit_by_name::<()>(REMOVE_KEY, &[&oldest]);
        }
        gst::PadProbeReturn::Ok
    });
}
