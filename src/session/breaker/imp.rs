// SPDX-License-Identifier: MPL-2.0

//! The implementation of `rtpcircuitbreaker`.

use std::sync::Mutex;

use gst::prelude::*;
use gst::subclass::prelude::*;
use rtcp_types::Packet;
use rtppro_bitstream::be32;
use rtppro_bitstream::time::Nanos;
use rtppro_session::breaker::Trip;
use rtppro_session::monitor::Monitor;

use crate::base::rtp_session::{RtpSession, for_each_rtcp};
use crate::base::transport::BreakerMode;
use crate::base::{ChangeTracked, Metadata, PacketProbe, Passthrough, element_class, lock};

#[derive(Debug, Clone, Default)]
struct BreakerProperties {
    mode: BreakerMode,
}

#[derive(Default)]
struct State {
    session: Option<RtpSession>,
    monitor: Monitor,
    tripped: bool,
}

#[derive(glib::Properties)]
#[properties(wrapper_type = super::RtpCircuitBreaker)]
pub struct RtpCircuitBreaker {
    passthrough: Passthrough,
    #[property(
        name = "mode", get, set, type = BreakerMode, member = mode,
        nick = "Mode",
        blurb = "When the circuit breakers are active; use auto if the receiver might not send RTCP",
        default,
        mutable_playing
    )]
    properties: ChangeTracked<BreakerProperties>,
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpCircuitBreaker {
    const NAME: &'static str = "GstRtpProCircuitBreaker";
    type Type = super::RtpCircuitBreaker;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        Self {
            passthrough: Passthrough::new::<Self>(class.upcast_ref()),
            properties: ChangeTracked::default(),
            state: Mutex::default(),
        }
    }
}

impl RtpCircuitBreaker {
    fn now(&self) -> Nanos {
        self.obj()
            .current_running_time()
            .map_or(0, gst::ClockTime::nseconds)
    }

    /// Runs the circuit breaker check `step`, unless the mode is `off` or a breaker has already
    /// triggered. Posts an error if the check triggers a breaker. Returns whether the stream may
    /// continue.
    fn check(&self, step: impl FnOnce(&mut State, Nanos, BreakerMode) -> Result<(), Trip>) -> bool {
        let mode = self.properties.get().mode;
        let now = self.now();
        let mut state = lock(&self.state);
        if mode == BreakerMode::Off || state.tripped {
            return !state.tripped;
        }
        let Err(trip) = step(&mut state, now, mode) else {
            return true;
        };
        state.tripped = true;
        drop(state);
        gst::element_imp_error!(
            self,
            gst::ResourceError::Write,
            ("The RTP circuit breaker has stopped the stream: {trip}")
        );
        false
    }

    fn receive(&self, buffer: &gst::BufferRef) {
        for_each_rtcp(buffer, |packet| {
            self.check(|state, now, _| state.monitor.receive(now, &packet));
        });
    }

    fn on_rtcp_sent(&self, buffer: &gst::BufferRef) {
        for_each_rtcp(buffer, |packet| {
            if let Packet::Sr(report) = packet {
                let now = self.now();
                lock(&self.state)
                    .monitor
                    .sender_report_sent(now, report.ntp_timestamp());
            }
        });
    }

    /// Finds the RTP session downstream and connects to its incoming and outgoing RTCP.
    fn join_session(&self) -> Result<(), gst::FlowError> {
        let Some(mut session) = RtpSession::linked_to(&self.passthrough.src_pad) else {
            gst::element_imp_error!(
                self,
                gst::CoreError::Failed,
                ("rtpcircuitbreaker must be linked to the send_rtp_sink of an rtpbin or rtpsession")
            );
            return Err(gst::FlowError::NotLinked);
        };
        let this = self.downgrade();
        session.on_receiving(move |buffer| {
            if let Some(this) = this.upgrade() {
                this.receive(buffer);
            }
        });
        let this = self.downgrade();
        session.on_sending(move |buffer, _| {
            this.upgrade()?.on_rtcp_sent(buffer);
            None
        });
        lock(&self.state).session = Some(session);
        Ok(())
    }
}

impl PacketProbe for RtpCircuitBreaker {
    fn passthrough(&self) -> &Passthrough {
        &self.passthrough
    }

    fn packet(&self, packet: &gst::BufferRef) -> Result<bool, gst::FlowError> {
        if lock(&self.state).session.is_none() {
            self.join_session()?;
        }
        let mut header = [0; 12];
        let ssrc = packet
            .copy_to_slice(0, &mut header)
            .ok()
            .and_then(|()| be32(&header, 8));
        let send = |state: &mut State, now, mode| {
            ssrc.map_or(Ok(()), |ssrc| {
                state.monitor.breaker.send(
                    now,
                    ssrc,
                    (1, packet.size()),
                    mode == BreakerMode::Strict,
                )
            })
        };
        self.check(send)
            .then_some(true)
            .ok_or(gst::FlowError::Error)
    }
}

#[glib::derived_properties]
impl ObjectImpl for RtpCircuitBreaker {
    fn constructed(&self) {
        self.parent_constructed();
        self.passthrough.add_to(&*self.obj());
    }
}

impl GstObjectImpl for RtpCircuitBreaker {}

impl ElementImpl for RtpCircuitBreaker {
    element_class!(
        Metadata {
            long_name: "RTP circuit breaker",
            description: "Stops an RTP stream that does not reach its receiver or congests the network (RFC 8083)"
        },
        "Filter/Network/RTP",
        Passthrough::templates()
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            *lock(&self.state) = State::default();
        }
        result
    }
}
