// SPDX-License-Identifier: MPL-2.0

//! The bin: its properties, and the course of a session from its description to its end.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};
use std::time::Instant;

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;

use super::transport::Receiver;
use super::watch::{AwaitedFile, Watch, has_passed};
use crate::elements::common::{About, Properties, PropertyHooks, Settable};
use crate::elements::common::{
    accessors, describe, ghost_pad, lock, object_properties, pad_template,
};
use crate::elements::roi::{events, requested, roi_spec};
use crate::elements::session::parts::{self, Built, failed, interface_spec, rtpbin_spec};
use crate::elements::v3c::caps;
use crate::sdp::Session;

#[derive(Debug, Clone)]
struct SrcProperties {
    sdp_location: Option<String>,
    sdp: Option<String>,
    latency: u32,
    timeout: u32,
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

/// How far the session has come.
enum Phase {
    Describing(Option<AwaitedFile>),
    Receiving(Receiver),
}

#[derive(Default)]
pub struct Imp {
    properties: Settable<SrcProperties>,
    /// The muxer and the rtpbin.
    fixed: OnceLock<Built<[gst::Element; 2]>>,
    /// It runs while the bin plays.
    watch: Mutex<Option<Watch>>,
    phase: Mutex<Option<Phase>>,
    feedback: Mutex<Option<gst::Element>>,
    /// The application has sent EOS.
    end_wanted: AtomicBool,
    /// What to say once the stream has been written to its end.
    last_words: Mutex<Option<String>>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cSrc";
    type Type = super::RtpV3cSrc;
    type ParentType = gst::Bin;
}

impl Imp {
    fn add_fixed(&self) -> Built<[gst::Element; 2]> {
        let (bin, fixed) = (self.obj(), [parts::make("v3cmux")?, parts::new_rtpbin()?]);
        fixed[0]
            .downcast_ref::<gst_base::Aggregator>()
            .ok_or_else(|| failed("no muxer"))?
            .set_force_live(true);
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

    fn fixed(&self) -> Built<&[gst::Element; 2]> {
        self.fixed
            .get_or_init(|| self.add_fixed())
            .as_ref()
            .map_err(String::clone)
    }

    fn fail(&self, cause: &str) {
        gst::element_imp_error!(self, gst::ResourceError::Read, ("{cause}"));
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

    fn set_up(&self, session: &Session, properties: &SrcProperties) -> Built<Receiver> {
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
        parts::start_children(bin.upcast_ref(), None)?;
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

    /// Looks at the session once, and tells whether to look again. `since` is when the wait began.
    fn step(&self, phase: &mut Phase, since: &mut Instant) -> Built<bool> {
        let (properties, end_wanted) = (
            self.properties.get(),
            self.end_wanted.load(Ordering::Relaxed),
        );
        let file = match phase {
            Phase::Describing(file) => file,
            Phase::Receiving(receiver) => {
                let routes = lock(&receiver.routes);
                let (has_begun, all_have_left) =
                    (routes.last_packet.is_some(), routes.all_have_left());
                let last = routes.last_packet.map_or(*since, |last| last.max(*since));
                drop(routes);
                // A BYE may overtake the last packets, which come to another port.
                let has_ended =
                    end_wanted || (all_have_left && has_passed(last, properties.latency.max(1)));
                let is_silent = !has_ended && has_passed(last, properties.timeout);
                if is_silent && !has_begun {
                    return Err(format!(
                        "No packet has arrived within {} ms",
                        properties.timeout
                    ));
                }
                if has_ended || is_silent {
                    *lock(&self.last_words) = is_silent.then(|| format!("The sender has fallen silent for {} ms; all that arrived has been written", properties.timeout));
                    receiver.end();
                }
                return Ok(!has_ended && !is_silent);
            }
        };
        let session = match (&properties.sdp, &mut *file) {
            (Some(text), _) => Some(
                Session::parse(text.as_bytes())
                    .map_err(|cause| format!("Cannot use the SDP: {cause}"))?,
            ),
            (None, Some(file)) => file.read()?,
            (None, None) => return Err("Set the property sdp-location or sdp".into()),
        };
        match (session, file) {
            (Some(session), _) => {
                (*phase, *since) = (
                    Phase::Receiving(self.set_up(&session, &properties)?),
                    Instant::now(),
                )
            }
            _ if end_wanted => {
                return Ok(!self
                    .obj()
                    .src_pads()
                    .iter()
                    .any(|pad| pad.push_event(gst::event::Eos::new())));
            }
            (None, Some(file)) if has_passed(*since, properties.timeout) => {
                return Err(format!(
                    "The SDP file {} has not appeared within {} ms",
                    file.location, properties.timeout
                ));
            }
            (None, _) => {}
        }
        Ok(true)
    }

    fn start_watch(&self) -> std::io::Result<Watch> {
        let (this, mut since) = (self.downgrade(), Instant::now());
        Watch::start(move || {
            let Some(this) = this.upgrade() else {
                return false;
            };
            let describing =
                || Phase::Describing(this.properties.get().sdp_location.map(AwaitedFile::new));
            let result = this.step(lock(&this.phase).get_or_insert_with(describing), &mut since);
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
    describe!(
        About {
            title: "RTP V3C session source",
            purpose: "Receives a V3C or V-DMC bitstream from the RTP session in an SDP"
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
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let refuse = |cause: String| {
            self.fail(&cause);
            gst::StateChangeError
        };
        let [muxer, rtpbin] = self.fixed().map_err(refuse)?;
        let watch = lock(&self.watch).take();
        drop(watch);
        let result = self.parent_change_state(transition)?;
        match (transition, transition.next()) {
            (_, gst::State::Playing) => {
                *lock(&self.watch) = Some(self.start_watch().map_err(failed).map_err(refuse)?)
            }
            (_, gst::State::Paused) => return Ok(gst::StateChangeSuccess::NoPreroll),
            (gst::StateChange::PausedToReady, _) => {
                (
                    *lock(&self.phase),
                    *lock(&self.feedback),
                    *lock(&self.last_words),
                ) = (None, None, None);
                self.end_wanted.store(false, Ordering::Relaxed);
                muxer.set_locked_state(true);
                muxer.set_state(gst::State::Null)?;
                parts::clear(self.obj().upcast_ref(), &[muxer, rtpbin]);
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
