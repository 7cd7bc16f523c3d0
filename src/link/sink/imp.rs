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

/// FFmpeg reads RTCP before RTP, and ends at a BYE with packets unread.
const BYE_DELAY: Duration = Duration::from_millis(100);

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

#[derive(Default)]
pub struct RtpProSink {
    properties: ChangeTracked<SinkProperties>,
    stream: Mutex<Option<Stream>>,
    ledger: Arc<Mutex<SenderState>>,
    sdp: Mutex<Option<String>>,
    is_unlocked: (Mutex<bool>, Condvar),
    /// `sync` is off for now, because parts from a live source have only just been made and wait for nothing.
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

    /// Returns false if a flush or a change of state has cut it short.
    fn sleep(&self, time: Duration) -> bool {
        let (is_unlocked, changed) = &self.is_unlocked;
        let waited =
            changed.wait_timeout_while(lock(is_unlocked), time, |is_unlocked| !*is_unlocked);
        waited.is_ok_and(|(_, result)| result.timed_out())
    }

    /// The bindings have no `get_times`, which could exempt single buffers from waiting.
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
        // It would keep a frame's memory from its pool.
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

    /// A file's first frame waits out `start-delay` before it prerolls, so that none is late.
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
