// SPDX-License-Identifier: MPL-2.0

//! `rtpprosink` as a `GstBaseSink`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;

use super::payloader::sink_caps;
use super::properties::SinkProperties;
use super::reporter::SenderState;
use super::stream::Stream;
use crate::base::{CAT, ChangeTracked, Metadata, Properties, PropertyHooks};
use crate::base::{element_class, lock, object_properties, pad_template, subframes};

/// The delay between the last RTP packet and the RTCP BYE. FFmpeg reads RTCP before RTP, and would
/// stop at the BYE with RTP packets still unread.
const BYE_DELAY: Duration = Duration::from_millis(100);

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

#[derive(Default)]
pub struct RtpProSink {
    properties: ChangeTracked<SinkProperties>,
    stream: Mutex<Option<Stream>>,
    ledger: Arc<Mutex<SenderState>>,
    sdp: Mutex<Option<String>>,
    is_unlocked: (Mutex<bool>, Condvar),
    /// Whether the sink has temporarily disabled `sync`, so that subframes from a live source are
    /// sent as soon as they are produced.
    has_left_clock: AtomicBool,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpProSink {
    const NAME: &'static str = "GstRtpProSink";
    type Type = super::RtpProSink;
    type ParentType = gst_base::BaseSink;
}

impl RtpProSink {
    fn configure(&self, stream: &mut Stream, caps: Option<&gst::StructureRef>) -> Flow {
        stream
            .configure(self.properties.get(), caps)
            .map(|()| gst::FlowSuccess::Ok)
            .map_err(|cause| {
                gst::element_imp_error!(
                    self,
                    gst::CoreError::Negotiation,
                    ("Cannot negotiate: {cause}")
                );
                gst::FlowError::NotNegotiated
            })
    }

    fn describe(&self, frame: Option<&[u8]>) -> Flow {
        let described = lock(&self.stream)
            .as_mut()
            .ok_or(gst::FlowError::Flushing)?
            .describe(self.obj().upcast_ref(), frame);
        match described {
            Ok(None) => {}
            Ok(text) => {
                *lock(&self.sdp) = text;
                self.obj().notify("sdp");
            }
            Err(cause) => {
                gst::element_imp_error!(self, gst::ResourceError::OpenWrite, ("{cause}"));
                return Err(gst::FlowError::Error);
            }
        }
        Ok(gst::FlowSuccess::Ok)
    }

    /// Sleeps for `time`. Returns false if a flush or state change interrupted the sleep.
    fn sleep(&self, time: Duration) -> bool {
        let (is_unlocked, changed) = &self.is_unlocked;
        let waited =
            changed.wait_timeout_while(lock(is_unlocked), time, |is_unlocked| !*is_unlocked);
        waited.is_ok_and(|(_, result)| result.timed_out())
    }

    /// Temporarily disables clock synchronization if `leaves` is true, and restores it otherwise.
    /// This toggles `sync` because the Rust bindings lack the per-buffer `get_times` method.
    fn leave_clock(&self, leaves: bool) {
        let wants_sync = self.obj().is_sync() || self.has_left_clock.load(Ordering::Relaxed);
        if self
            .has_left_clock
            .swap(wants_sync && leaves, Ordering::Relaxed)
            != (wants_sync && leaves)
        {
            self.obj().set_sync(!leaves);
        }
    }

    fn upstream_is_live(&self) -> bool {
        let mut query = gst::query::Latency::new();
        self.obj().sink_pad().peer_query(&mut query) && query.result().0
    }
}

impl ObjectImpl for RtpProSink {
    object_properties!(SinkProperties);

    fn constructed(&self) {
        self.parent_constructed();
        // Keeping the last sample would stop that frame's memory from returning to its buffer pool.
        self.obj().set_property("enable-last-sample", false);
    }
}

impl PropertyHooks for RtpProSink {
    fn read_only_property(&self, name: &str) -> glib::Value {
        match name {
            "sdp" => lock(&self.sdp).to_value(),
            _ => lock(&self.ledger).counts.structure().to_value(),
        }
    }
}

impl GstObjectImpl for RtpProSink {}

impl ElementImpl for RtpProSink {
    element_class!(
        Metadata {
            long_name: "RTP sink for APV and VC-2",
            description: "Sends APV or VC-2 video as paced RTP on one path or two, and writes its SDP"
        },
        "Sink/Network/RTP",
        [pad_template("sink", gst::PadPresence::Always, &sink_caps())]
    );
}

impl BaseSinkImpl for RtpProSink {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.ledger) = Default::default();
        *lock(&self.sdp) = Default::default();
        let stream = Stream::new(self.obj().upcast_ref(), self.properties.get(), &self.ledger);
        *lock(&self.stream) = Some(
            stream.map_err(|cause| gst::error_msg!(gst::ResourceError::OpenWrite, ("{cause}")))?,
        );
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.stream) = None;
        self.leave_clock(false);
        Ok(())
    }

    fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        self.leave_clock(
            caps.structure(0)
                .is_some_and(subframes::has_subframe_alignment)
                && self.upstream_is_live(),
        );
        let configured = lock(&self.stream)
            .as_mut()
            .map(|stream| self.configure(stream, caps.structure(0)));
        configured
            .transpose()
            .map(drop)
            .map_err(|_| gst::loggable_error!(CAT, "Cannot send {caps}"))
    }

    /// Creates the SDP from the first frame. With a non-live upstream, also waits for `start-delay`
    /// before prerolling, so that the delay does not make any frame late.
    fn prepare(&self, buffer: &gst::Buffer) -> Flow {
        if lock(&self.sdp).is_none() {
            self.describe(Some(
                &buffer.map_readable().map_err(|_| gst::FlowError::Error)?,
            ))?;
        }
        let delay = || lock(&self.stream).as_ref().map_or(0, Stream::delay);
        while delay() > 0 && !self.upstream_is_live() {
            if !self.sleep(Duration::from_nanos(delay())) {
                self.obj().wait_preroll()?;
            }
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn render(&self, buffer: &gst::Buffer) -> Flow {
        if let Some(stream) = lock(&self.stream).as_mut() {
            if self.properties.take_change() {
                self.configure(stream, None)?;
            }
            stream.send(self.obj().upcast_ref(), buffer)?;
        }
        self.describe(None)
    }

    fn event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::Eos {
            self.sleep(BYE_DELAY);
        }
        if event.is_serialized()
            && let Some(stream) = &mut *lock(&self.stream)
        {
            match event.type_() {
                gst::EventType::Eos => stream.wire.reporter.leave(),
                gst::EventType::FlushStop => stream.flush(),
                _ if gst_video::ForceKeyUnitEvent::is(&event) => stream.resend_configuration(),
                _ => {}
            }
        }
        self.parent_event(event)
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.is_unlocked.0) = true;
        self.is_unlocked.1.notify_all();
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.is_unlocked.0) = false;
        Ok(())
    }
}
