// SPDX-License-Identifier: MPL-2.0

//! The implementation of the `rtpv3csrc` bin: state changes, event handling, and the `rtpbin` and
//! `v3cmux` children that are kept across sessions.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;
use once_cell::sync::OnceCell;
use rtppro_engine::roi::selection::UNITS_PER_METRE;

use super::properties::SrcProperties;
use super::requests::RegionRequestSelector;
use super::session::{BinResources, Receiver};
use super::stats::ReceiverStats;
use super::supervisor::{SupervisedBin, Supervisor};
use super::wake::{NextStep, Waker, Worker};
use crate::base::nal::SpecChoice;
use crate::base::roi_properties::{MAX_UNITS, MIN_UNITS, ROI_BLURB, UNITS_BLURB, requested};
use crate::base::transport::INTERFACE_BLURB;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::v3c_caps as caps;
use crate::base::{ChangeTracked, Metadata, Stats, log};
use crate::base::{element_class, lock, pad_template};
use crate::events;
use crate::sdp::Session;
use crate::session::{stock, workarounds};
use crate::v3c::OnLoss;

/// The child elements that are created with the bin and kept across sessions.
struct PermanentChildren {
    muxer: gst::Element,
    rtpbin: gst::Element,
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::RtpV3cSrc)]
pub struct RtpV3cSrc {
    #[property(
        name = "sdp-location", get, set, type = Option<String>, member = sdp_location,
        nick = "sdp-location",
        blurb = "Path of the SDP file; the element waits for the file if it does not exist yet",
        mutable_ready
    )]
    #[property(
        name = "sdp", get, set, type = Option<String>, member = sdp,
        nick = "sdp",
        blurb = "The SDP as text, used instead of sdp-location",
        mutable_ready
    )]
    #[property(
        name = "latency", get, set, type = u32, member = latency,
        nick = "latency",
        blurb = "Milliseconds to wait for a late packet; increase for high jitter or a long round-trip time",
        default = SrcProperties::default().latency,
        mutable_ready
    )]
    #[property(
        name = "timeout", get, set, type = u32, member = timeout,
        nick = "timeout",
        blurb = "Milliseconds to wait for the file and for packets; increase if the sender starts late (0 = wait forever)",
        default = SrcProperties::default().timeout,
        mutable_ready
    )]
    #[property(
        name = "on-loss", get, set, type = OnLoss, member = on_loss,
        nick = "On loss",
        blurb = OnLoss::BLURB,
        default,
        mutable_playing
    )]
    #[property(
        name = "spec", get, set, type = SpecChoice, member = spec,
        nick = "Specification",
        blurb = SpecChoice::BLURB,
        default,
        mutable_ready
    )]
    #[property(
        name = "stats", get = Self::stats, type = Stats,
        nick = "Statistics",
        blurb = "Counters frames-out, frames-dropped, groups-whole, groups-damaged and access-units-discarded; packets, bytes, packets-lost, packets-retransmitted and packets-discarded, as totals and per stream in the streams array"
    )]
    #[property(
        name = "roi", get, set, type = Option<String>, member = roi,
        nick = "Region of interest",
        blurb = ROI_BLURB,
        mutable_playing
    )]
    #[property(
        name = "units-per-metre", get, set, type = f64, member = units_per_metre,
        nick = "Units per metre",
        blurb = UNITS_BLURB,
        minimum = MIN_UNITS, maximum = MAX_UNITS, default = UNITS_PER_METRE,
        mutable_playing
    )]
    #[property(
        name = "multicast-iface", get, set, type = Option<String>, member = multicast_iface,
        nick = "Multicast interface",
        blurb = INTERFACE_BLURB,
        mutable_ready
    )]
    #[property(
        name = "rtpbin", get = Self::rtpbin, type = Option<gst::Element>,
        nick = "RTP bin",
        blurb = stock::RTPBIN_BLURB
    )]
    properties: ChangeTracked<SrcProperties>,
    permanent: OnceCell<PermanentChildren>,
    supervisor: Mutex<Supervisor>,
    /// The thread that runs the supervisor while the bin is in PLAYING.
    worker: Mutex<Option<Worker>>,
    waker: Waker,
    stats: ReceiverStats,
    /// The session's `rtproifeedback` element, if the SDP offers region-of-interest feedback.
    feedback: Mutex<Option<gst::Element>>,
    requests: Mutex<RegionRequestSelector>,
    is_eos_requested: AtomicBool,
    error_at_eos: Mutex<Option<Error>>,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpV3cSrc {
    const NAME: &'static str = "GstRtpProV3cSrc";
    type Type = super::RtpV3cSrc;
    type ParentType = gst::Bin;
}

impl RtpV3cSrc {
    fn add_permanent_children(&self) -> Result<PermanentChildren> {
        let bin = self.obj();
        let muxer = stock::make("v3cmux")?;
        let rtpbin = stock::new_rtpbin()?;
        muxer
            .downcast_ref::<gst_base::Aggregator>()
            .ok_or_else(|| failed("v3cmux is not an aggregator"))?
            .set_force_live(true);
        workarounds::disable_lip_sync(&rtpbin);
        // Keep the muxer stopped until a session is set up. Without sink pads it would treat the
        // stream as ended.
        muxer.set_locked_state(true);
        bin.add_many([&muxer, &rtpbin]).map_err(failed)?;
        let ghost = bin
            .static_pad("src")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("the bin has no source ghost pad"))?;
        ghost
            .set_target(muxer.static_pad("src").as_ref())
            .map_err(failed)?;
        let this = self.downgrade();
        ghost.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
            if let Some(this) = this.upgrade().filter(|_| {
                info.event()
                    .is_some_and(|event| event.type_() == gst::EventType::Eos)
            }) {
                this.before_eos();
            }
            gst::PadProbeReturn::Ok
        });
        Ok(PermanentChildren { muxer, rtpbin })
    }

    fn permanent(&self) -> Result<&PermanentChildren> {
        self.permanent
            .get_or_try_init(|| self.add_permanent_children())
    }

    fn fail(&self, cause: &Error) {
        gst::element_imp_error!(self, gst::ResourceError::Read, ("{cause}"));
    }

    /// Runs just before EOS leaves the bin. Warns if packets arrived but produced no frame, and
    /// posts any deferred error.
    fn before_eos(&self) {
        let stats = self.obj().property::<gst::Structure>("stats");
        let [packets, frames] =
            ["packets", "frames-out"].map(|name| stats.get::<u64>(name).unwrap_or(0));
        if packets > 0 && frames == 0 {
            self.warn("Packets have arrived, but no frame has come out: either the payload formats do not match the SDP, or no group of frames was received completely");
        }
        let cause = lock(&self.error_at_eos).take();
        if let Some(cause) = &cause {
            self.fail(cause);
        }
    }

    fn update_units_per_metre(&self) {
        let feedback = lock(&self.feedback).clone();
        if let Some(feedback) = feedback {
            feedback.set_property("units-per-metre", self.properties.get().units_per_metre);
        }
    }

    fn read_roi_property(&self) {
        let request = requested(&*self.obj(), self.properties.get().roi.as_deref());
        if request.is_some() {
            lock(&self.requests).set_own(request);
        }
    }

    /// Passes the current region request to `rtproifeedback` if the request has changed.
    fn send_region_request(&self) {
        let feedback = lock(&self.feedback)
            .as_ref()
            .and_then(|feedback| feedback.static_pad("src"));
        let Some(pad) = feedback else {
            return;
        };
        // Hold the lock while sending, so that requests from different threads stay in order.
        let mut requests = lock(&self.requests);
        if let Some(request) = requests.take_change() {
            log::debug!(self.obj(), "Asking the sender for {request:?}");
            pad.send_event(events::request(&request));
        }
    }

    fn src_event(&self, pad: &gst::GhostPad, event: gst::Event) -> bool {
        if self.refuses(&event) {
            return false;
        }
        if lock(&self.requests).take_event(&event) {
            self.send_region_request();
            return true;
        }
        gst::Pad::event_default(pad, Some(&*self.obj()), event)
    }

    /// Returns whether `event` is a seek or a flush, both of which the bin refuses. A live stream
    /// is not seekable. A flush would reach the muxer, the jitter buffers and the UDP sources in an
    /// undefined order, and leave some of their streaming threads stopped.
    fn refuses(&self, event: &gst::Event) -> bool {
        use gst::EventType::{FlushStart, FlushStop, Seek};
        let is_refused = matches!(event.type_(), Seek | FlushStart | FlushStop);
        if is_refused {
            log::debug!(
                self.obj(),
                "Refusing a {:?} event: the stream is live",
                event.type_()
            );
        }
        is_refused
    }

    fn add_src_pad(&self) {
        let bin = self.obj();
        let template = bin.pad_template("src").expect("the bin has this template");
        let pad = gst::GhostPad::builder_from_template(&template)
            .event_function(|pad, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |this| this.src_event(pad, event))
            })
            .query_function(|pad, parent, query| {
                if let gst::QueryViewMut::Seeking(seeking) = query.view_mut() {
                    let unknown = gst::GenericFormattedValue::none_for_format(seeking.format());
                    seeking.set(false, unknown, unknown);
                    return true;
                }
                gst::Pad::query_default(pad, parent, query)
            });
        bin.add_pad(&pad.build())
            .expect("the pad is the first of its name");
    }

    fn start_worker(&self) -> Result<Worker> {
        lock(&self.supervisor).resume();
        let this = self.downgrade();
        let step = move || {
            let Some(this) = this.upgrade() else {
                return NextStep::Stop;
            };
            let next = lock(&this.supervisor).step(&*this, &this.properties.get());
            next.inspect_err(|cause| this.fail(cause))
                .unwrap_or(NextStep::Stop)
        };
        Worker::start(&self.waker, step).map_err(failed)
    }
}

impl SupervisedBin for RtpV3cSrc {
    fn set_up(&self, session: &Session, properties: &SrcProperties) -> Result<Receiver> {
        let bin = self.obj();
        let PermanentChildren { muxer, rtpbin } = self.permanent()?;
        rtpbin.set_property("latency", properties.latency);
        muxer.set_property(
            "min-upstream-latency",
            gst::ClockTime::from_mseconds(properties.latency.into()).nseconds(),
        );
        let resources = BinResources {
            bin: bin.upcast_ref(),
            rtpbin,
            muxer,
            stats: &self.stats,
            waker: &self.waker,
        };
        let receiver = Receiver::new(&resources, session, properties)?;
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
                ("The roi property has no effect: the SDP offers no region feedback")
            );
        }
        self.update_units_per_metre();
        lock(&self.requests).start_session();
        self.send_region_request();
        Ok(receiver)
    }

    fn tear_down(&self) -> Result<()> {
        let PermanentChildren { muxer, rtpbin } = self.permanent()?;
        *lock(&self.feedback) = None;
        muxer.set_locked_state(true);
        muxer.set_state(gst::State::Null).map_err(failed)?;
        stock::clear(self.obj().upcast_ref(), &[muxer, rtpbin]);
        Ok(())
    }

    fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::ResourceError::Read, ("{text}"));
    }

    fn is_eos_requested(&self) -> bool {
        self.is_eos_requested.load(Ordering::Relaxed)
    }

    fn push_eos_without_session(&self) {
        // Push EOS from another thread. The push may block downstream, and the worker thread must
        // remain able to stop.
        self.obj().call_async(|bin| {
            if bin.imp().is_eos_requested() {
                for pad in bin.src_pads() {
                    pad.push_event(gst::event::Eos::new());
                }
            }
        });
    }

    fn fail_at_eos(&self, cause: Error) {
        *lock(&self.error_at_eos) = Some(cause);
    }
}

impl RtpV3cSrc {
    /// Applies a property after its new value has been stored and the settings lock released.
    fn property_set(&self, name: &str) {
        match (name, self.permanent()) {
            ("roi", _) => {
                self.read_roi_property();
                self.send_region_request();
            }
            ("units-per-metre", _) => self.update_units_per_metre(),
            ("on-loss", Ok(permanent)) => permanent
                .muxer
                .set_property(name, self.properties.get().on_loss),
            _ => {}
        }
    }

    fn stats(&self) -> Stats {
        let permanent = self.permanent().ok();
        permanent
            .map(|permanent| {
                self.stats
                    .structure(&permanent.muxer.property::<gst::Structure>("stats"))
            })
            .into()
    }

    fn rtpbin(&self) -> Option<gst::Element> {
        Some(self.permanent().ok()?.rtpbin.clone())
    }
}

#[glib::derived_properties]
impl ObjectImpl for RtpV3cSrc {
    fn set_property(&self, id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
        self.derived_set_property(id, value, spec);
        self.property_set(spec.name());
    }

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        self.add_src_pad();
        bin.set_suppressed_flags(gst::ElementFlags::SOURCE | gst::ElementFlags::SINK);
        bin.set_element_flags(gst::ElementFlags::SOURCE);
        // Ignore errors here. A missing element is reported at the first state change.
        self.permanent().ok();
    }
}

impl GstObjectImpl for RtpV3cSrc {}

impl ElementImpl for RtpV3cSrc {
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
        let refuse = |cause: Error| {
            self.fail(&cause);
            gst::StateChangeError
        };
        self.permanent().map_err(refuse)?;
        let worker = lock(&self.worker).take();
        drop(worker);
        match transition {
            gst::StateChange::ReadyToPaused => self.read_roi_property(),
            gst::StateChange::PausedToReady => lock(&self.supervisor).release(),
            _ => {}
        }
        let result = self.parent_change_state(transition)?;
        match (transition, transition.next()) {
            (_, gst::State::Playing) => {
                *lock(&self.worker) = Some(self.start_worker().map_err(refuse)?)
            }
            (_, gst::State::Paused) => return Ok(gst::StateChangeSuccess::NoPreroll),
            (gst::StateChange::PausedToReady, _) => {
                *lock(&self.supervisor) = Default::default();
                *lock(&self.error_at_eos) = Default::default();
                self.is_eos_requested.store(false, Ordering::Relaxed);
                lock(&self.requests).set_own(None);
                self.tear_down().map_err(refuse)?;
            }
            _ => {}
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::Eos {
            self.is_eos_requested.store(true, Ordering::Relaxed);
            self.waker.wake();
            return true;
        }
        if event.is_upstream() && lock(&self.requests).take_event(&event) {
            self.send_region_request();
            return true;
        }
        !self.refuses(&event) && self.parent_send_event(event)
    }
}

impl BinImpl for RtpV3cSrc {
    fn handle_message(&self, message: gst::Message) {
        // Drop EOS messages. The only sinks in this bin send RTCP, and their EOS must not count as
        // the end of the pipeline.
        if message.type_() != gst::MessageType::Eos {
            self.parent_handle_message(message);
        }
    }
}
