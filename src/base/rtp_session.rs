// SPDX-License-Identifier: MPL-2.0

//! Wraps the internal `RTPSession` GObject of an `rtpbin` or `rtpsession` element. The object has
//! no Rust bindings, so it is accessed only through its signals and properties.

use gst::prelude::*;
use rtcp_types::Packet;

/// The maximum number of pad links to follow when searching for an `rtpsession` element. No real
/// pipeline comes close to this limit.
const MAX_HOPS: usize = 64;

/// A reference to GStreamer's internal `RTPSession` object that can be sent between threads.
#[derive(Debug, Clone)]
pub struct SessionObject(glib::Object);

// SAFETY: an RTPSession protects its state with its own lock, and GStreamer itself calls it from
// several threads. It is not a GstObject, so the bindings do not mark it as thread-safe.
#[allow(unsafe_code)]
unsafe impl Send for SessionObject {}

impl SessionObject {
    /// Asks the session to send an RTCP packet as soon as the RTP profile's timing rules allow.
    pub fn request_rtcp(&self) {
        self.0
            .emit_by_name::<bool>("send-rtcp-full", &[&gst::ClockTime::SECOND.nseconds()]);
    }

    pub fn ssrc(&self) -> u32 {
        self.0.property("internal-ssrc")
    }

    pub fn cname(&self) -> Option<String> {
        self.0
            .property::<Option<gst::Structure>>("sdes")?
            .get("cname")
            .ok()
    }

    /// Returns whether `ssrc` is a member of the session. The session emits its BYE and timeout
    /// signals only for members.
    pub fn has_member(&self, ssrc: u32) -> bool {
        self.0
            .emit_by_name::<Option<glib::Object>>("get-source-by-ssrc", &[&ssrc])
            .is_some()
    }
}

/// An `RTPSession` object together with the signal handlers connected through this wrapper.
/// Dropping the wrapper disconnects the handlers.
#[derive(Debug)]
pub struct RtpSession {
    object: SessionObject,
    handlers: Vec<glib::SignalHandlerId>,
}

/// Calls `visit` for each valid RTCP packet in the compound RTCP packet in `buffer`.
pub fn for_each_rtcp(buffer: &gst::BufferRef, mut visit: impl FnMut(Packet)) {
    if let Ok(data) = buffer.map_readable() {
        for packet in rtppro_session::reports::packets(&data) {
            visit(packet);
        }
    }
}

impl RtpSession {
    pub fn new(object: glib::Object) -> Self {
        Self {
            object: SessionObject(object),
            handlers: Vec::new(),
        }
    }

    /// Finds the `rtpsession` that `pad` is linked to, following links through bins and through
    /// elements that forward RTP. The search stops at a payloader or depayloader, because a session
    /// beyond one carries a different stream, as in a relay pipeline.
    pub fn linked_to(pad: &gst::Pad) -> Option<Self> {
        let rtp = gst::Caps::from_iter(
            ["application/x-rtp", "application/x-srtp"].map(gst::Structure::new_empty),
        );
        let carries_rtp = |pad: &gst::Pad| pad.pad_template_caps().can_intersect(&rtp);
        let onward = |peer: &gst::Pad| {
            let next = peer.iterate_internal_links().next().ok()?;
            next.filter(carries_rtp)?.peer()
        };
        let mut elements = std::iter::successors(pad.peer(), onward)
            .take(MAX_HOPS)
            .take_while(carries_rtp)
            .filter_map(|pad| pad.parent_element());
        let session = elements.find(|element| {
            element
                .factory()
                .is_some_and(|factory| factory.name() == "rtpsession")
        })?;
        Some(Self::new(session.property("internal-session")))
    }

    pub fn object(&self) -> &SessionObject {
        &self.object
    }

    fn connect(
        &mut self,
        signal: &str,
        call: impl Fn(&[glib::Value]) -> Option<glib::Value> + Send + Sync + 'static,
    ) {
        self.handlers
            .push(self.object.0.connect(signal, false, call));
    }

    pub fn on_receiving(&mut self, call: impl Fn(&gst::BufferRef) + Send + Sync + 'static) {
        self.connect("on-receiving-rtcp", move |arguments| {
            call(arguments.get(1)?.get().ok()?);
            None
        });
    }

    /// Calls `call` with each outgoing compound RTCP packet and a flag that is set for early RTCP.
    /// Any bytes that `call` returns are appended to the compound packet.
    #[allow(unsafe_code)]
    pub fn on_sending(
        &mut self,
        call: impl Fn(&gst::BufferRef, bool) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) {
        self.connect("on-sending-rtcp", move |arguments| {
            let buffer = arguments
                .get(1)
                .and_then(|buffer| buffer.get::<&gst::BufferRef>().ok());
            let pointer = buffer.map(gst::BufferRef::as_mut_ptr);
            let is_early = arguments
                .get(2)
                .is_some_and(|early| early.get() == Ok(true));
            let added = buffer
                .and_then(|buffer| call(buffer, is_early))
                .zip(pointer)
                .map(|(data, pointer)| {
                    // SAFETY: the session holds the only reference to the buffer and passes it to
                    // signal handlers so that they can append to it. The shared borrow has ended.
                    let buffer = unsafe { gst::BufferRef::from_mut_ptr(pointer) };
                    buffer.append_memory(gst::Memory::from_mut_slice(data));
                });
            // Returning true prevents the session from suppressing the RTCP packet.
            Some(added.is_some().to_value())
        });
    }

    /// Calls `call` for each incoming payload-specific feedback (PSFB) message, with the feedback
    /// message type (FMT), the sender SSRC, the media SSRC and the feedback control information.
    pub fn on_feedback(&mut self, call: impl Fn(u8, u32, u32, &[u8]) + Send + Sync + 'static) {
        self.connect("on-feedback-rtcp", move |arguments| {
            let number = |index: usize| arguments.get(index)?.get::<u32>().ok();
            let data = arguments
                .get(5)?
                .get::<&gst::BufferRef>()
                .ok()?
                .map_readable()
                .ok()?;
            if number(1)? == u32::from(PAYLOAD_FEEDBACK) {
                call(number(2)? as u8, number(3)?, number(4)?, &data);
            }
            None
        });
    }

    /// Connects to a per-source `signal` of the session, and passes the source's SSRC to `call`.
    pub fn on_source(&mut self, signal: &str, call: impl Fn(u32) + Send + Sync + 'static) {
        self.connect(signal, move |arguments| {
            call(
                arguments
                    .get(1)?
                    .get::<glib::Object>()
                    .ok()?
                    .property("ssrc"),
            );
            None
        });
    }
}

/// The RTCP packet type of payload-specific feedback (PSFB, RFC 4585).
pub const PAYLOAD_FEEDBACK: u8 = 206;

impl Drop for RtpSession {
    fn drop(&mut self) {
        for handler in self.handlers.drain(..) {
            self.object.0.disconnect(handler);
        }
    }
}
