// SPDX-License-Identifier: MPL-2.0

//! The implementation of `rtproifeedback`.

use std::collections::BTreeMap;
use std::sync::Mutex;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_rtp::RTPBuffer;
use rtcp_types::{Packet, RtcpPacketWriterExt, Unknown};
use rtppro_engine::roi::selection::{MAX_RECEIVERS, UNITS_PER_METRE};
use rtppro_engine::roi::{Request, Viewport, feedback};

use crate::base::roi_properties::{MAX_UNITS, MIN_UNITS, UNITS_BLURB};
use crate::base::rtp_session::{PAYLOAD_FEEDBACK, RtpSession, for_each_rtcp};
use crate::base::{ChangeTracked, Metadata, PacketProbe, Passthrough, Stats, Warnings};
use crate::base::{element_class, lock};
use crate::events::{Action, RequestEvent};
use crate::roi::requester::Requester;
use crate::sdp::FEEDBACK_PREFIX;

#[derive(Debug, Clone)]
struct FeedbackProperties {
    units_per_metre: f64,
}

impl Default for FeedbackProperties {
    fn default() -> Self {
        Self {
            units_per_metre: UNITS_PER_METRE,
        }
    }
}

#[derive(Default)]
struct State {
    /// The linked RTP session, and whether the session is upstream (this element is on a receiver).
    session: Option<(RtpSession, bool)>,
    ssrc: Option<u32>,
    requester: Requester,
    /// The SSRC of each receiver that has sent a request, with the last viewport that it requested.
    receivers: BTreeMap<u32, Option<Viewport>>,
    warnings: Warnings,
    sent: u64,
    received: u64,
    malformed: u64,
}

#[derive(glib::Properties)]
#[properties(wrapper_type = super::RtpRoiFeedback)]
pub struct RtpRoiFeedback {
    passthrough: Passthrough,
    #[property(
        name = "units-per-metre", get, set, type = f64, member = units_per_metre,
        nick = "Units per metre",
        blurb = UNITS_BLURB,
        minimum = MIN_UNITS, maximum = MAX_UNITS, default = UNITS_PER_METRE,
        mutable_playing
    )]
    properties: ChangeTracked<FeedbackProperties>,
    #[property(
        name = "stats", get = Self::stats, type = Stats,
        nick = "Statistics",
        blurb = "requests-sent, requests-received and requests-malformed"
    )]
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for RtpRoiFeedback {
    const NAME: &'static str = "GstRtpProRoiFeedback";
    type Type = super::RtpRoiFeedback;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        Self {
            passthrough: Passthrough::new::<Self>(class.upcast_ref()),
            properties: ChangeTracked::default(),
            state: Mutex::default(),
        }
    }
}

impl RtpRoiFeedback {
    /// Returns the RTCP feedback packet to append to `compound`, if a region request is due.
    fn feedback_for(&self, compound: &gst::BufferRef, is_early: bool) -> Option<Vec<u8>> {
        let mut own_ssrc = None;
        let mut is_bye = false;
        for_each_rtcp(compound, |packet| match packet {
            Packet::Rr(report) => own_ssrc = Some(report.ssrc()),
            Packet::Sr(report) => own_ssrc = Some(report.ssrc()),
            other => is_bye |= matches!(other, Packet::Bye(_)),
        });
        let mut state = lock(&self.state);
        state.requester.on_rtcp_sent(is_early);
        let media_ssrc = state.ssrc.filter(|_| !is_bye)?;
        let (format, information) = match state
            .requester
            .take_message(self.properties.get().units_per_metre)
        {
            Ok(message) => message?,
            Err(cause) => {
                let mut warnings = std::mem::take(&mut state.warnings);
                drop(state);
                warnings.post(&*self.obj(), &cause.to_string());
                lock(&self.state).warnings = warnings;
                return None;
            }
        };
        state.sent += 1;
        let session = state.session.as_ref()?.0.object().clone();
        drop(state);
        // A reduced-size RTCP packet has no SR or RR to read our SSRC from, so query the session.
        let own_ssrc = own_ssrc.unwrap_or_else(|| session.ssrc());
        let body = [
            &own_ssrc.to_be_bytes(),
            &media_ssrc.to_be_bytes(),
            &information[..],
        ]
        .concat();
        let builder = Unknown::builder(PAYLOAD_FEEDBACK, &body).count(format);
        let mut packet = vec![0; 4 + body.len()];
        builder.write_into(&mut packet).ok().map(|_| packet)
    }

    fn handle_feedback(&self, format: u8, receiver: u32, media_ssrc: u32, information: &[u8]) {
        let session = lock(&self.state)
            .session
            .as_ref()
            .map(|(session, _)| session.object().clone());
        let is_member = session.is_some_and(|session| session.has_member(receiver));
        let mut state = lock(&self.state);
        // Accept a media SSRC of 0, which some receivers send because a FIR requires that value.
        if (media_ssrc != 0 && state.ssrc != Some(media_ssrc))
            || ![feedback::FORMAT_REGIONS, feedback::FORMAT_VIEWPORT].contains(&format)
        {
            return;
        }
        let before = state.receivers.get(&receiver).copied();
        let request = feedback::read(format, information, before.flatten());
        state.received += 1;
        state.malformed += u64::from(request.is_none());
        // Only accept requests from session members that can be tracked in `receivers`. Any other
        // request could not be withdrawn when its receiver leaves.
        let is_tracked = is_member && (before.is_some() || state.receivers.len() < MAX_RECEIVERS);
        if is_tracked {
            let viewport = if let Some(Request::Viewport(viewport)) = request {
                Some(viewport)
            } else {
                before.flatten()
            };
            state.receivers.insert(receiver, viewport);
        }
        drop(state);
        self.passthrough.sink_pad.push_event(
            RequestEvent {
                receiver: Some(receiver),
                action: request
                    .filter(|_| is_tracked)
                    .map_or(Action::Invalid, Action::Request),
            }
            .event(),
        );
    }

    fn withdraw_request(&self, receiver: u32) {
        let known = lock(&self.state).receivers.remove(&receiver).is_some();
        if known {
            self.passthrough.sink_pad.push_event(
                RequestEvent {
                    receiver: Some(receiver),
                    action: Action::Withdraw,
                }
                .event(),
            );
        }
    }

    fn join_session(&self) -> Result<(), gst::FlowError> {
        let this = self.downgrade();
        let joined = if let Some(mut session) = RtpSession::linked_to(&self.passthrough.sink_pad) {
            session.on_sending(move |compound, is_early| {
                this.upgrade()?.feedback_for(compound, is_early)
            });
            (session, true)
        } else if let Some(mut session) = RtpSession::linked_to(&self.passthrough.src_pad) {
            for signal in ["on-bye-ssrc", "on-timeout"] {
                let this = this.clone();
                session.on_source(signal, move |ssrc| {
                    if let Some(this) = this.upgrade() {
                        this.withdraw_request(ssrc);
                    }
                });
            }
            session.on_feedback(move |format, from, about, data| {
                if let Some(this) = this.upgrade() {
                    this.handle_feedback(format, from, about, data);
                }
            });
            (session, false)
        } else {
            gst::element_imp_error!(
                self,
                gst::CoreError::Failed,
                ("rtproifeedback must be linked upstream or downstream of an rtpbin or rtpsession")
            );
            return Err(gst::FlowError::NotLinked);
        };
        lock(&self.state).session = Some(joined);
        Ok(())
    }

    /// Requests an early RTCP packet if a region request is due. If the session refuses, the region
    /// request is sent in the next regular RTCP packet.
    fn request_early_rtcp(&self) {
        let state = lock(&self.state);
        let session = state
            .session
            .as_ref()
            .filter(|(_, is_receiver)| *is_receiver && state.requester.wants_early_packet());
        let session = session.map(|(session, _)| session.object().clone());
        drop(state);
        if let Some(session) = &session {
            session.request_rtcp();
        }
    }
}

impl PacketProbe for RtpRoiFeedback {
    fn passthrough(&self) -> &Passthrough {
        &self.passthrough
    }

    fn packet(&self, packet: &gst::BufferRef) -> Result<bool, gst::FlowError> {
        if lock(&self.state).session.is_none() {
            self.join_session()?;
        }
        if let Ok(packet) = RTPBuffer::from_buffer_readable(packet) {
            let mut state = lock(&self.state);
            if state.ssrc.replace(packet.ssrc()) != Some(packet.ssrc()) {
                state.requester.restart();
            }
            let changes = state.requester.reader.read(&packet);
            if changes.table {
                // The region table changed, so resend the request. It may now select other regions,
                // or the sender may have ignored it under the old table.
                state.requester.restart();
            } else if changes.sent {
                state
                    .requester
                    .on_sent_regions_changed(self.properties.get().units_per_metre);
            }
        }
        self.request_early_rtcp();
        Ok(true)
    }

    fn caps(&self, caps: &gst::StructureRef) {
        let requester = &mut lock(&self.state).requester;
        requester.allowed =
            feedback::KINDS.map(|kind| caps.has_field(format!("{FEEDBACK_PREFIX}ack-{kind}")));
        requester.reader.configure(caps);
    }

    fn upstream_event(&self, event: &gst::Event) -> bool {
        let Some(demand) = RequestEvent::of(event) else {
            return false;
        };
        let mut state = lock(&self.state);
        // Whether this element is on a sender or a receiver is unknown until the first packet.
        let is_receiver = state.session.as_ref().map(|(_, is_receiver)| *is_receiver);
        match demand.action {
            Action::Request(request) => state.requester.set(request),
            Action::Withdraw => state.requester.set(Request::All),
            Action::Invalid => state.malformed += u64::from(is_receiver != Some(false)),
        }
        drop(state);
        self.request_early_rtcp();
        is_receiver.unwrap_or_else(|| RtpSession::linked_to(&self.passthrough.src_pad).is_none())
    }
}

impl RtpRoiFeedback {
    fn stats(&self) -> Stats {
        let state = lock(&self.state);
        gst::Structure::builder("application/x-rtp-roi-feedback-stats")
            .field("requests-sent", state.sent)
            .field("requests-received", state.received)
            .field("requests-malformed", state.malformed)
            .build()
            .into()
    }
}

#[glib::derived_properties]
impl ObjectImpl for RtpRoiFeedback {
    fn constructed(&self) {
        self.parent_constructed();
        self.passthrough.add_to(&*self.obj());
    }
}

impl GstObjectImpl for RtpRoiFeedback {}

impl ElementImpl for RtpRoiFeedback {
    element_class!(
        Metadata {
            long_name: "RTP region-of-interest feedback",
            description: "Carries requests for 3D regions and viewports as RTCP feedback"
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
