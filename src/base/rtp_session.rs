// SPDX-License-Identifier: MPL-2.0

//! The `RTPSession` object inside an `rtpbin` or `rtpsession`, which is known by its signals only.

use gst::prelude::*;
use rtcp_types::Packet;

/// More than any pipeline has between an element and its session.
const MAX_HOPS: usize = 64;

#[derive(Debug, Clone)]
pub struct SessionObject(glib::Object);

// SAFETY: an RTPSession guards its state with a lock of its own, and GStreamer itself calls it
// from several threads. It is no GstObject, so the bindings cannot know that.
#[allow(unsafe_code)]
unsafe impl Send for SessionObject {}

impl SessionObject {
    /// Asks for an RTCP packet as soon as the profile's timing allows.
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

    /// Only of a member does the session tell when it leaves or times out.
    pub fn has_member(&self, ssrc: u32) -> bool {
        self.0
            .emit_by_name::<Option<glib::Object>>("get-source-by-ssrc", &[&ssrc])
            .is_some()
    }
}

/// Dropping it disconnects all that was connected through it.
#[derive(Debug)]
pub struct RtpSession {
    object: SessionObject,
    handlers: Vec<glib::SignalHandlerId>,
}

/// Calls `visit` for each valid packet of a compound one.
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

    /// The session that `pad` leads to, through any bins and filters that pass RTP on. A session
    /// behind a payloader or depayloader is of another stream, as in a relay.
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

    /// `call` sees each RTCP packet that leaves and whether it is an early one, and gives what is
    /// to be added to it.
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
                    // SAFETY: the session lends its only reference for handlers to add to, and the
                    // shared borrow has ended.
                    let buffer = unsafe { gst::BufferRef::from_mut_ptr(pointer) };
                    buffer.append_memory(gst::Memory::from_mut_slice(data));
                });
            // True keeps the packet from being suppressed.
            Some(added.is_some().to_value())
        });
    }

    /// `call` gets the FMT, the sender's and the media's SSRC, and the FCI of payload-specific feedback.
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

    /// `call` gets the SSRC of the source that `signal` is about.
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

pub const PAYLOAD_FEEDBACK: u8 = 206;

impl Drop for RtpSession {
    fn drop(&mut self) {
        for handler in self.handlers.drain(..) {
            self.object.0.disconnect(handler);
        }
    }
}
