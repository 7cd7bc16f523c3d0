// SPDX-License-Identifier: MPL-2.0

//! The bin: its properties, its states and its elements.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::sdp_file::Watch;
use super::state::Course;
use super::transport::Receiver;
use crate::elements::base::roi_properties::{requested, roi_spec};
use crate::elements::base::v3c_caps as caps;
use crate::elements::base::{Metadata, Properties, PropertyHooks, Settable};
use crate::elements::base::{
    accessors, element_class, ghost_pad, lock, object_properties, pad_template,
};
use crate::elements::roi::events;
use crate::elements::session::stock::{self, Result, failed, interface_spec, rtpbin_spec};
use crate::sdp::Session;

#[derive(Debug, Clone)]
pub struct SrcProperties {
    pub sdp_location: Option<String>,
    pub sdp: Option<String>,
    pub latency: u32,
    pub timeout: u32,
    roi: Option<String>,
    multicast_iface: Option<String>,
}

impl Default for SrcProperties {
    fn default() -> Self {
        Self {
            sdp_location: None,
            sdp: None,
            latency: 200,
            timeout: 10_000,
            roi: None,
            multicast_iface: None,
        }
    }
}

impl Properties for SrcProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let default = Self::default();
        let text = |name, blurb| {
            glib::ParamSpecString::builder(name)
                .nick(name)
                .blurb(blurb)
                .mutable_ready()
                .build()
        };
        let time = |name, blurb, value| {
            glib::ParamSpecUInt::builder(name)
                .nick(name)
                .blurb(blurb)
                .default_value(value)
                .mutable_ready()
                .build()
        };
        vec![
            text(
                "sdp-location",
                "Set it to the SDP file, which need not be there yet",
            ),
            text("sdp", "Set it to the SDP itself when there is no file"),
            time(
                "latency",
                "Milliseconds to wait for a late packet; raise it for jitter or retransmission",
                default.latency,
            ),
            time(
                "timeout",
                "Milliseconds to wait for the file and for packets; raise it for a sender that starts late (0: for ever)",
                default.timeout,
            ),
            roi_spec(),
            interface_spec(),
            rtpbin_spec(),
        ]
    }

    accessors!("sdp-location" => sdp_location, "sdp" => sdp, "latency" => latency, "timeout" => timeout, "roi" => roi, "multicast-iface" => multicast_iface);
}

#[derive(Default)]
pub struct Imp {
    properties: Settable<SrcProperties>,
    /// The muxer and the rtpbin.
    fixed: OnceLock<Result<[gst::Element; 2]>>,
    /// It runs while the bin plays.
    watch: Mutex<Option<Watch>>,
    course: Mutex<Course>,
    feedback: Mutex<Option<gst::Element>>,
    /// The application has sent EOS.
    pub(super) end_wanted: AtomicBool,
    /// What to say once the stream has been written to its end.
    pub(super) last_words: Mutex<Option<String>>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cSrc";
    type Type = super::RtpV3cSrc;
    type ParentType = gst::Bin;
}

impl Imp {
    fn add_fixed(&self) -> Result<[gst::Element; 2]> {
        let (bin, fixed) = (self.obj(), [stock::make("v3cmux")?, stock::new_rtpbin()?]);
        fixed[0]
            .downcast_ref::<gst_base::Aggregator>()
            .ok_or_else(|| failed("no muxer"))?
            .set_force_live(true);
        // Streams are aligned here, so its own lip-sync could only hold packets back.
        fixed[1].set_property_from_str("rtcp-sync", "rtp-info");
        // Without pads it would take the stream to have ended.
        fixed[0].set_locked_state(true);
        bin.add_many(&fixed).map_err(failed)?;
        let ghost = bin
            .static_pad("src")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("no pad"))?;
        ghost
            .set_target(fixed[0].static_pad("src").as_ref())
            .map_err(failed)?;
        let this = self.downgrade();
        ghost.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
            if let Some(this) = this.upgrade().filter(|_| {
                info.event()
                    .is_some_and(|event| event.type_() == gst::EventType::Eos)
            }) {
                let words = lock(&this.last_words).take();
                words.iter().for_each(|words| this.fail(words));
            }
            gst::PadProbeReturn::Ok
        });
        Ok(fixed)
    }

    fn fixed(&self) -> Result<&[gst::Element; 2]> {
        self.fixed
            .get_or_init(|| self.add_fixed())
            .as_ref()
            .map_err(String::clone)
    }

    fn fail(&self, cause: &str) {
        gst::element_imp_error!(self, gst::ResourceError::Read, ("{cause}"));
    }

    pub(super) fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::ResourceError::Read, ("{text}"));
    }

    fn ask(&self) {
        let feedback = lock(&self.feedback)
            .as_ref()
            .and_then(|feedback| feedback.static_pad("src"));
        if let Some((pad, request)) = feedback.zip(requested(
            &*self.obj(),
            self.properties.get().roi.as_deref(),
        )) {
            pad.send_event(events::request(&request));
        }
    }

    pub(super) fn set_up(&self, session: &Session, properties: &SrcProperties) -> Result<Receiver> {
        let (bin, [muxer, rtpbin]) = (self.obj(), self.fixed()?);
        rtpbin.set_property("latency", properties.latency);
        muxer.set_property(
            "min-upstream-latency",
            gst::ClockTime::from_mseconds(properties.latency.into()).nseconds(),
        );
        let receiver = Receiver::new(
            bin.upcast_ref(),
            rtpbin,
            muxer,
            session,
            properties.multicast_iface.as_deref(),
        )?;
        muxer.set_locked_state(false);
        if let (Some(time), clock) = (bin.base_time(), bin.clock()) {
            muxer.set_base_time(time);
            muxer.set_clock(clock.as_ref()).map_err(failed)?;
        }
        stock::start_children(bin.upcast_ref(), None)?;
        lock(&self.feedback).clone_from(&receiver.feedback);
        if receiver.feedback.is_none() && properties.roi.is_some() {
            gst::element_imp_warning!(
                self,
                gst::LibraryError::Settings,
                ("The property roi has no effect: the SDP offers no region feedback")
            );
        }
        self.ask();
        Ok(receiver)
    }

    pub(super) fn tear_down(&self) -> Result<()> {
        let [muxer, rtpbin] = self.fixed()?;
        *lock(&self.feedback) = None;
        muxer.set_locked_state(true);
        muxer.set_state(gst::State::Null).map_err(failed)?;
        stock::clear(self.obj().upcast_ref(), &[muxer, rtpbin]);
        Ok(())
    }

    fn start_watch(&self) -> std::io::Result<Watch> {
        let (this, mut since) = (self.downgrade(), Instant::now());
        Watch::start(move || {
            let Some(this) = this.upgrade() else {
                return false;
            };
            let course = &mut *lock(&this.course);
            let result = course.step(&this, &this.properties.get(), &mut since);
            result
                .inspect_err(|cause| this.fail(cause))
                .unwrap_or(false)
        })
    }
}

impl PropertyHooks for Imp {
    fn property_set(&self, name: &str) {
        if name == "roi" {
            self.ask();
        }
    }

    fn read_only_property(&self, _name: &str) -> glib::Value {
        self.fixed().ok().map(|[_, rtpbin]| rtpbin).to_value()
    }
}

impl ObjectImpl for Imp {
    object_properties!(SrcProperties);

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        ghost_pad(&*bin, "src");
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SOURCE);
        // A missing element is reported at the first change of state.
        self.fixed().ok();
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    element_class!(
        Metadata {
            long_name: "RTP V3C session source",
            description: "Receives a V3C or V-DMC bitstream from the RTP session in an SDP"
        },
        "Source/Network/RTP",
        [pad_template(
            "src",
            gst::PadPresence::Always,
            &caps::sample_stream()
        )]
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> std::result::Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let refuse = |cause: String| {
            self.fail(&cause);
            gst::StateChangeError
        };
        self.fixed().map_err(refuse)?;
        let watch = lock(&self.watch).take();
        drop(watch);
        let result = self.parent_change_state(transition)?;
        match (transition, transition.next()) {
            (_, gst::State::Playing) => {
                *lock(&self.watch) = Some(self.start_watch().map_err(failed).map_err(refuse)?)
            }
            (_, gst::State::Paused) => return Ok(gst::StateChangeSuccess::NoPreroll),
            (gst::StateChange::PausedToReady, _) => {
                (*lock(&self.course), *lock(&self.last_words)) = Default::default();
                self.end_wanted.store(false, Ordering::Relaxed);
                self.tear_down().map_err(refuse)?;
            }
            _ => {}
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::Eos {
            self.end_wanted.store(true, Ordering::Relaxed);
            return true;
        }
        self.parent_send_event(event)
    }
}

impl BinImpl for Imp {
    fn handle_message(&self, message: gst::Message) {
        // Its only sinks are those for RTCP, whose end is not the pipeline's.
        if message.type_() != gst::MessageType::Eos {
            self.parent_handle_message(message);
        }
    }
}
