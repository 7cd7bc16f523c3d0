// SPDX-License-Identifier: MPL-2.0

//! The bin: its states and the elements that it always has.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;
use once_cell::sync::OnceCell;

use super::properties::SrcProperties;
use super::requests::Requests;
use super::session::{Parts, Receiver};
use super::stats::Stats;
use super::supervisor::{Bin, Supervisor};
use super::wake::{Next, Waker, Worker};
use crate::base::roi_properties::requested;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::v3c_caps as caps;
use crate::base::{CAT, Metadata, Properties, PropertyHooks, Settable};
use crate::base::{element_class, lock, object_properties, pad_template};
use crate::events;
use crate::sdp::Session;
use crate::session::{stock, workarounds};

/// The children that exist from the start.
struct Fixed {
    muxer: gst::Element,
    rtpbin: gst::Element,
}

#[derive(Default)]
pub struct Imp {
    properties: Settable<SrcProperties>,
    fixed: OnceCell<Fixed>,
    supervisor: Mutex<Supervisor>,
    /// It runs the supervisor while the bin plays.
    worker: Mutex<Option<Worker>>,
    waker: Waker,
    stats: Stats,
    feedback: Mutex<Option<gst::Element>>,
    requests: Mutex<Requests>,
    is_end_wanted: AtomicBool,
    error_at_end: Mutex<Option<Error>>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cSrc";
    type Type = super::RtpV3cSrc;
    type ParentType = gst::Bin;
}

impl Imp {
    fn add_fixed(&self) -> Result<Fixed> {
        let bin = self.obj();
        let muxer = stock::make("v3cmux")?;
        let rtpbin = stock::new_rtpbin()?;
        muxer
            .downcast_ref::<gst_base::Aggregator>()
            .ok_or_else(|| failed("no muxer"))?
            .set_force_live(true);
        workarounds::disable_lip_sync(&rtpbin);
        // Without pads it would take the stream to have ended.
        muxer.set_locked_state(true);
        bin.add_many([&muxer, &rtpbin]).map_err(failed)?;
        let ghost = bin
            .static_pad("src")
            .and_downcast::<gst::GhostPad>()
            .ok_or_else(|| failed("no pad"))?;
        ghost
            .set_target(muxer.static_pad("src").as_ref())
            .map_err(failed)?;
        let this = self.downgrade();
        ghost.add_probe(gst::PadProbeType::EVENT_DOWNSTREAM, move |_, info| {
            if let Some(this) = this.upgrade().filter(|_| {
                info.event()
                    .is_some_and(|event| event.type_() == gst::EventType::Eos)
            }) {
                this.before_end();
            }
            gst::PadProbeReturn::Ok
        });
        Ok(Fixed { muxer, rtpbin })
    }

    fn fixed(&self) -> Result<&Fixed> {
        self.fixed.get_or_try_init(|| self.add_fixed())
    }

    fn fail(&self, cause: &Error) {
        gst::element_imp_error!(self, gst::ResourceError::Read, ("{cause}"));
    }

    fn before_end(&self) {
        let stats = self.obj().property::<gst::Structure>("stats");
        let [packets, frames] =
            ["packets", "frames-out"].map(|name| stats.get::<u64>(name).unwrap_or(0));
        if packets > 0 && frames == 0 {
            self.warn("Packets have arrived, but no frame has come out: they are not in the formats that the SDP states, or no group of frames was whole");
        }
        let cause = lock(&self.error_at_end).take();
        if let Some(cause) = &cause {
            self.fail(cause);
        }
    }

    fn scale(&self) {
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

    /// Gives the session the current region request, if that has changed.
    fn ask(&self) {
        let feedback = lock(&self.feedback)
            .as_ref()
            .and_then(|feedback| feedback.static_pad("src"));
        let Some(pad) = feedback else {
            return;
        };
        // The lock keeps the requests of two threads in order.
        let mut requests = lock(&self.requests);
        if let Some(request) = requests.take_change() {
            gst::debug!(CAT, imp = self, "Asking the sender for {request:?}");
            pad.send_event(events::request(&request));
        }
    }

    fn src_event(&self, pad: &gst::GhostPad, event: gst::Event) -> bool {
        if self.refuses(&event) {
            return false;
        }
        if lock(&self.requests).take_event(&event) {
            self.ask();
            return true;
        }
        gst::Pad::event_default(pad, Some(&*self.obj()), event)
    }

    /// A live stream cannot seek. A flush would reach the muxer, the jitter buffers and the sockets
    /// in no fixed order, and leave some of their threads stopped.
    fn refuses(&self, event: &gst::Event) -> bool {
        use gst::EventType::{FlushStart, FlushStop, Seek};
        let is_refused = matches!(event.type_(), Seek | FlushStart | FlushStop);
        if is_refused {
            gst::debug!(
                CAT,
                imp = self,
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
                return Next::Stop;
            };
            let next = lock(&this.supervisor).step(&*this, &this.properties.get());
            next.inspect_err(|cause| this.fail(cause))
                .unwrap_or(Next::Stop)
        };
        Worker::start(&self.waker, step).map_err(failed)
    }
}

impl Bin for Imp {
    fn set_up(&self, session: &Session, properties: &SrcProperties) -> Result<Receiver> {
        let bin = self.obj();
        let Fixed { muxer, rtpbin } = self.fixed()?;
        rtpbin.set_property("latency", properties.latency);
        muxer.set_property(
            "min-upstream-latency",
            gst::ClockTime::from_mseconds(properties.latency.into()).nseconds(),
        );
        let parts = Parts {
            bin: bin.upcast_ref(),
            rtpbin,
            muxer,
            stats: &self.stats,
            waker: &self.waker,
        };
        let receiver = Receiver::new(&parts, session, properties)?;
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
        self.scale();
        lock(&self.requests).start_session();
        self.ask();
        Ok(receiver)
    }

    fn tear_down(&self) -> Result<()> {
        let Fixed { muxer, rtpbin } = self.fixed()?;
        *lock(&self.feedback) = None;
        muxer.set_locked_state(true);
        muxer.set_state(gst::State::Null).map_err(failed)?;
        stock::clear(self.obj().upcast_ref(), &[muxer, rtpbin]);
        Ok(())
    }

    fn warn(&self, text: &str) {
        gst::element_imp_warning!(self, gst::ResourceError::Read, ("{text}"));
    }

    fn is_end_wanted(&self) -> bool {
        self.is_end_wanted.load(Ordering::Relaxed)
    }

    fn end_empty(&self) {
        // The event may wait for downstream, and this thread must be free to stop.
        self.obj().call_async(|bin| {
            if bin.imp().is_end_wanted() {
                for pad in bin.src_pads() {
                    pad.push_event(gst::event::Eos::new());
                }
            }
        });
    }

    fn fail_at_end(&self, cause: Error) {
        *lock(&self.error_at_end) = Some(cause);
    }
}

impl PropertyHooks for Imp {
    fn property_set(&self, name: &str) {
        match (name, self.fixed()) {
            ("roi", _) => {
                self.read_roi_property();
                self.ask();
            }
            ("units-per-metre", _) => self.scale(),
            ("on-loss", Ok(fixed)) => fixed
                .muxer
                .set_property(name, self.properties.get().on_loss),
            _ => {}
        }
    }

    fn read_only_property(&self, name: &str) -> glib::Value {
        let fixed = self.fixed().ok();
        match name {
            "stats" => fixed
                .map(|fixed| {
                    self.stats
                        .structure(&fixed.muxer.property::<gst::Structure>(name))
                })
                .to_value(),
            _ => fixed.map(|fixed| &fixed.rtpbin).to_value(),
        }
    }
}

impl ObjectImpl for Imp {
    object_properties!(SrcProperties);

    fn constructed(&self) {
        self.parent_constructed();
        let bin = self.obj();
        self.add_src_pad();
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
        let refuse = |cause: Error| {
            self.fail(&cause);
            gst::StateChangeError
        };
        self.fixed().map_err(refuse)?;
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
                *lock(&self.error_at_end) = Default::default();
                self.is_end_wanted.store(false, Ordering::Relaxed);
                lock(&self.requests).set_own(None);
                self.tear_down().map_err(refuse)?;
            }
            _ => {}
        }
        Ok(result)
    }

    fn send_event(&self, event: gst::Event) -> bool {
        if event.type_() == gst::EventType::Eos {
            self.is_end_wanted.store(true, Ordering::Relaxed);
            self.waker.wake();
            return true;
        }
        if event.is_upstream() && lock(&self.requests).take_event(&event) {
            self.ask();
            return true;
        }
        !self.refuses(&event) && self.parent_send_event(event)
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
