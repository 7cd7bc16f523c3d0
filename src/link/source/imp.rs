// SPDX-License-Identifier: MPL-2.0

//! `rtpprosrc` as a live `GstPushSrc`.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::base_src::CreateSuccess;
use gst_base::subclass::prelude::*;
use rtppro_bitstream::time::{Nanos, Rate, SECOND};

use super::depayloader::src_caps;
use super::properties::SrcProperties;
use super::queue::{Entry, MAX_WAIT, Stop};
use super::shared::Shared;
use super::supervisor::Thread;
use crate::base::{Metadata, Properties, PropertyHooks, log};
use crate::base::{element_class, lock, object_properties, pad_template, rate_of, subframes};

#[derive(Default)]
pub struct RtpProSrc {
    shared: Arc<Shared>,
    thread: Mutex<Option<Thread>>,
    /// The frame duration, which is how long a frame takes to arrive from a pacing sender. It is 0
    /// before the first frame and when subframes are output.
    frame_duration: AtomicU64,
}

impl std::ops::Deref for RtpProSrc {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

#[glib::object_subclass]
impl ObjectSubclass for RtpProSrc {
    const NAME: &'static str = "GstRtpProSrc";
    type Type = super::RtpProSrc;
    type ParentType = gst_base::PushSrc;
}

impl RtpProSrc {
    fn set_output_caps(&self, caps: &gst::Caps) -> Result<(), gst::FlowError> {
        let element = self.obj();
        if element.src_pad().current_caps().as_ref() == Some(caps) {
            return Ok(());
        }
        log::debug!(element, "Setting the output caps {caps}");
        let rate = caps
            .structure(0)
            .and_then(|fields| rate_of(fields.get("framerate").ok()?));
        let duration: Nanos = if caps
            .structure(0)
            .is_some_and(subframes::has_subframe_alignment)
        {
            0
        } else {
            rate.unwrap_or(Rate::per_second(24)).time_of(1).min(SECOND)
        };
        if self.frame_duration.swap(duration, Ordering::Relaxed) != duration {
            element
                .post_message(gst::message::Latency::builder().src(&*element).build())
                .ok();
        }
        element.set_caps(caps).map_err(|_| {
            if element
                .src_pad()
                .pad_flags()
                .contains(gst::PadFlags::FLUSHING)
            {
                gst::FlowError::Flushing
            } else {
                gst::FlowError::NotNegotiated
            }
        })
    }
}

impl ObjectImpl for RtpProSrc {
    object_properties!(SrcProperties);

    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_live(true);
        self.obj().set_format(gst::Format::Time);
    }
}

impl PropertyHooks for RtpProSrc {
    fn read_only_property(&self, _name: &str) -> glib::Value {
        lock(&self.counts).structure().to_value()
    }
}

impl GstObjectImpl for RtpProSrc {}

impl ElementImpl for RtpProSrc {
    element_class!(
        Metadata {
            long_name: "RTP source for APV and VC-2",
            description: "Receives the APV or VC-2 video that an SDP describes, on one path or two"
        },
        "Source/Network/RTP",
        [pad_template("src", gst::PadPresence::Always, &src_caps())]
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        if matches!(
            transition,
            gst::StateChange::PausedToPlaying | gst::StateChange::PlayingToPaused
        ) {
            let is_playing = transition == gst::StateChange::PausedToPlaying;
            self.in_subframes.store(
                subframes::peer_prefers_subframes(self.obj().src_pad()),
                Ordering::Relaxed,
            );
            self.is_playing.store(is_playing, Ordering::Relaxed);
            self.plays.fetch_add(is_playing.into(), Ordering::Release);
            if let Some(thread) = &*lock(&self.thread) {
                thread.wake();
            }
        }
        self.parent_change_state(transition)
    }

    /// Handles EOS directly, and refuses a flush-stop without a flush-start. For these events the
    /// base class would wait for the streaming thread, which may be blocked downstream.
    fn send_event(&self, event: gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Eos => {
                self.queue.set_closed(true);
                return true;
            }
            gst::EventType::FlushStop => {
                let flags = self.obj().src_pad().pad_flags();
                if !flags.contains(gst::PadFlags::FLUSHING) {
                    log::debug!(self.obj(), "Refusing a flush-stop without a flush-start");
                    return false;
                }
                self.queue.set_closed(false);
            }
            _ => {}
        }
        self.parent_send_event(event)
    }
}

impl BaseSrcImpl for RtpProSrc {
    fn start(&self) -> Result<(), gst::ErrorMessage> {
        self.queue.clear();
        *lock(&self.counts) = Default::default();
        self.plays.store(0, Ordering::Relaxed);
        self.frame_duration.store(0, Ordering::Relaxed);
        let thread = Thread::start(&*self.obj(), &self.shared);
        *lock(&self.thread) = Some(
            thread.map_err(|cause| gst::error_msg!(gst::ResourceError::OpenRead, ("{cause}")))?,
        );
        Ok(())
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        let thread = lock(&self.thread).take();
        drop(thread);
        self.queue.clear();
        Ok(())
    }

    /// Does nothing, because the caps are set from each received frame.
    fn negotiate(&self) -> Result<(), gst::LoggableError> {
        Ok(())
    }

    fn query(&self, query: &mut gst::QueryRef) -> bool {
        let gst::QueryViewMut::Latency(latency) = query.view_mut() else {
            return BaseSrcImplExt::parent_query(self, query);
        };
        let wait =
            self.properties.get().link.latency() + self.frame_duration.load(Ordering::Relaxed);
        latency.set(
            true,
            gst::ClockTime::from_nseconds(wait),
            gst::ClockTime::from_nseconds(wait + MAX_WAIT),
        );
        true
    }

    fn unlock(&self) -> Result<(), gst::ErrorMessage> {
        self.queue.set_flushing(true);
        Ok(())
    }

    fn unlock_stop(&self) -> Result<(), gst::ErrorMessage> {
        self.queue.set_flushing(false);
        Ok(())
    }
}

impl PushSrcImpl for RtpProSrc {
    fn create(
        &self,
        _buffer: Option<&mut gst::BufferRef>,
    ) -> Result<CreateSuccess, gst::FlowError> {
        match self.queue.pop() {
            Ok(Entry { buffer, caps, .. }) => self
                .set_output_caps(&caps)
                .map(|()| CreateSuccess::NewBuffer(buffer)),
            Err(Stop::Flushing) => Err(gst::FlowError::Flushing),
            Err(Stop::Ended) => Err(gst::FlowError::Eos),
            Err(Stop::Failed(cause)) => {
                gst::element_imp_error!(self, gst::ResourceError::Read, ("{cause}"));
                Err(gst::FlowError::Error)
            }
        }
    }
}
