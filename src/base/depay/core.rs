// SPDX-License-Identifier: MPL-2.0

//! The format-independent depayloader logic, which drives a `Depacketizer` from
//! `GstRTPBaseDepayload`.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::RTPBaseDepayload;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use rtppro_bitstream::Error;
use rtppro_engine::{CLOCK_RATE, Depacketizer, Statistics};

use super::stream::DepacketizerInput;
use super::{DepayFormat, Format, PacketObserver, buffer_of};
use crate::base::{CAT, ChangeTracked, Latency, Properties, Timer, Warnings, log};
use crate::base::{NegotiationError, subframes};
use crate::base::{base_stats, lock, stats_spec};
use crate::sdp::caps;
use crate::sdp::parameters::Parameters;

const MAX_UNIT_SIZE: &str = "max-unit-size";

/// If no frame has been output after this many frame boundaries (RTP timestamp changes or marker
/// bits), the depayloader posts a warning.
const MAX_BOUNDARIES_WITHOUT_OUTPUT: u32 = 150;

/// The depayloader's streaming state, created by the first caps and dropped on going to READY.
struct State<F: DepayFormat> {
    category: gst::DebugCategory,
    stream: DepacketizerInput<F::Depacketizer>,
    observer: F::PacketObserver,
    parameters: Parameters,
    /// The stream format from which the current output caps were built.
    format: Option<Format<F>>,
    /// The RTP timestamp at which downstream was last queried for its preferred alignment.
    alignment_queried_at: Option<u32>,
    requests_key_frames: bool,
    /// The statistics as they were last copied to the `stats` property.
    published: Statistics,
    warnings: Warnings,
    timer: Timer,
    /// Whether no packet has arrived since the timer was armed.
    idle: bool,
    /// The last RTP timestamp and the number of frame boundaries (timestamp changes or marker bits)
    /// seen. Updated only until the first frame is output.
    boundaries_without_output: Option<(u32, u32)>,
}

/// The implementation shared by all depayloader elements, generic over the payload format `F`.
pub struct DepayCore<F: DepayFormat> {
    /// The format-specific properties, and the value of `max-unit-size` if the user has set it.
    properties: ChangeTracked<(F::Properties, Option<u32>)>,
    statistics: Mutex<Statistics>,
    latency: Latency,
    state: Mutex<Option<State<F>>>,
}

impl<F: DepayFormat> Default for DepayCore<F> {
    fn default() -> Self {
        Self {
            properties: ChangeTracked::default(),
            statistics: Mutex::default(),
            latency: Latency::default(),
            state: Mutex::default(),
        }
    }
}

fn set_output_caps(element: &RTPBaseDepayload, caps: Option<gst::Caps>, in_subframes: bool) {
    let pad = element.src_pad();
    let caps = caps.map(|caps| subframes::aligned(caps, in_subframes));
    // If downstream rejects the caps, pushing the next buffer fails with not-negotiated.
    if let Some(caps) = caps.filter(|caps| pad.current_caps().as_ref() != Some(caps)) {
        log::debug!(element, "Setting the output caps {caps}");
        pad.push_event(gst::event::Caps::new(&caps));
    }
}

impl<F: DepayFormat> State<F> {
    /// Queues a warning with the likely cause if packets have arrived but no frame has been output.
    fn warn_if_no_output(&mut self) {
        let Statistics {
            frames_out,
            frames_dropped,
            packets_lost,
            packets_malformed,
            ..
        } = self.stream.out.statistics;
        if self.boundaries_without_output.is_none() || frames_out > 0 {
            return;
        }
        let cause = if packets_malformed > 0 {
            format!("{packets_malformed} were malformed, so they may use another payload format")
        } else if packets_lost > 0 {
            format!("{packets_lost} were lost, and {frames_dropped} frames dropped")
        } else if frames_dropped > 0 {
            format!(
                "{frames_dropped} frames lacked their start, their headers or a random access point before them"
            )
        } else {
            "they hold no frame in the payload format version that the caps and properties select"
                .into()
        };
        self.stream.out.warn(format!(
            "Packets have arrived, but no frame has come out: {cause}"
        ));
    }
}

impl<F: DepayFormat> DepayCore<F> {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = F::Properties::specs();
        specs.push(super::max_unit_size_spec(F::MAX_UNIT_SIZE));
        specs.push(stats_spec(
            "The base class's RTP statistics, plus frames-out, frames-dropped, frames-concealed, \
             frames-incomplete, packets-lost and packets-malformed",
        ));
        specs
    }

    pub fn set_property(
        &self,
        element: &RTPBaseDepayload,
        spec: &glib::ParamSpec,
        value: &glib::Value,
    ) {
        self.properties.change(|(properties, max_unit_size)| {
            if spec.name() == MAX_UNIT_SIZE {
                *max_unit_size = value.get().ok();
            } else if properties.set(spec.name(), value).is_none() {
                gst::error!(
                    CAT,
                    obj = element,
                    "{value:?} is not a value for {}",
                    spec.name()
                );
            }
        });
        F::PacketObserver::property_set(element, spec.name(), &self.properties.get().0);
    }

    pub fn property(&self, element: &RTPBaseDepayload, spec: &glib::ParamSpec) -> glib::Value {
        let (properties, max_unit_size) = self.properties.get();
        if spec.name() == MAX_UNIT_SIZE {
            return max_unit_size.unwrap_or(F::MAX_UNIT_SIZE).to_value();
        }
        properties.get(spec.name()).unwrap_or_else(|| {
            let counts = *lock(&self.statistics);
            let mut stats = base_stats(element);
            if let Some(stats) = &mut stats {
                stats.set("frames-out", counts.frames_out);
                stats.set("frames-dropped", counts.frames_dropped);
                stats.set("frames-concealed", counts.frames_concealed);
                stats.set("frames-incomplete", counts.frames_incomplete);
                stats.set("packets-lost", counts.packets_lost);
                stats.set("packets-malformed", counts.packets_malformed);
            }
            stats.to_value()
        })
    }

    pub fn attach(&self, element: &RTPBaseDepayload) {
        self.latency.report_on(element.src_pad());
    }

    pub fn change_state<R>(&self, transition: gst::StateChange, parent: impl FnOnce() -> R) -> R {
        if transition == gst::StateChange::ReadyToPaused {
            *lock(&self.statistics) = Statistics::default();
        }
        let result = parent();
        if transition == gst::StateChange::PausedToReady {
            *lock(&self.state) = None;
        }
        result
    }

    pub fn set_caps(
        &self,
        element: &RTPBaseDepayload,
        caps: &gst::Caps,
    ) -> Result<(), gst::LoggableError> {
        let caps = caps
            .structure(0)
            .ok_or_else(|| gst::loggable_error!(CAT, "Empty caps"))?;
        let mut state = lock(&self.state);
        self.configure(element, &mut state, caps::read(caps))
            .map_err(|cause| {
                gst::element_error!(
                    element,
                    gst::CoreError::Negotiation,
                    ("Cannot read this stream: {cause}")
                );
                gst::loggable_error!(CAT, "{cause}")
            })?;
        if let Some(state) = &mut *state {
            state
                .observer
                .start(element, caps, &self.properties.get().0);
        }
        Ok(())
    }

    fn configure(
        &self,
        element: &RTPBaseDepayload,
        state: &mut Option<State<F>>,
        parameters: Parameters,
    ) -> Result<(), NegotiationError> {
        self.properties.take_change();
        let (properties, max_unit_size) = self.properties.get();
        let max_unit_size = max_unit_size.unwrap_or(F::MAX_UNIT_SIZE) as usize;
        let clock_rate = parameters
            .reader()
            .number("clock-rate", 1..=u32::MAX)
            .unwrap_or(CLOCK_RATE);
        let mut warnings = Vec::new();
        let settings = F::negotiate(&properties, &parameters, &mut warnings)?;
        self.latency
            .set(element, F::Depacketizer::latency(&settings));

        let state = state.get_or_insert_with(|| State {
            category: log::own_category(element),
            stream: DepacketizerInput::new(settings.clone(), clock_rate, max_unit_size),
            observer: F::PacketObserver::default(),
            parameters: parameters.clone(),
            format: None,
            alignment_queried_at: None,
            requests_key_frames: false,
            published: Statistics::default(),
            warnings: Warnings::default(),
            timer: Timer::default(),
            idle: false,
            boundaries_without_output: None,
        });
        state.stream.out.logger = log::logger(element);
        state.stream.configure(settings, clock_rate, max_unit_size);
        state.stream.out.warnings.append(&mut warnings);
        state.requests_key_frames = F::requests_key_frames(&properties);
        self.deliver(element, state);
        set_output_caps(
            element,
            F::caps(&parameters, state.format.as_ref()),
            state.stream.out.in_subframes,
        );
        state.parameters = parameters;
        Ok(())
    }

    #[inline]
    pub fn process(self: &Arc<Self>, element: &RTPBaseDepayload, packet: &RTPBuffer<Readable>) {
        let mut state = lock(&self.state);
        if self.properties.take_change()
            && let Some(parameters) = state.as_ref().map(|state| state.parameters.clone())
            && let Err(cause) = self.configure(element, &mut state, parameters)
        {
            gst::element_error!(
                element,
                gst::CoreError::Negotiation,
                ("Cannot read this stream: {cause}")
            );
        }
        let Some(state) = &mut *state else {
            return;
        };
        // Downstream may be linked only after packets have started to flow, so query its preferred
        // alignment again for each new RTP timestamp until output begins.
        if state.format.is_none()
            && state.stream.out.released() == 0
            && state.alignment_queried_at.replace(packet.timestamp()) != Some(packet.timestamp())
        {
            state.stream.out.in_subframes = subframes::peer_prefers_subframes(element.src_pad());
        }
        state.observer.packet(element, packet);
        gst::trace!(
            state.category,
            obj = element,
            "Packet {} has the timestamp {} and {} bytes of payload",
            packet.seq(),
            packet.timestamp(),
            packet.payload_size()
        );
        state.stream.receive(packet);
        state.idle = false;
        if state.published.frames_out == 0 && packet.payload_size() > 0 {
            let (last, count) = state
                .boundaries_without_output
                .get_or_insert((packet.timestamp(), 1));
            let is_new = std::mem::replace(last, packet.timestamp()) != packet.timestamp();
            *count = count.saturating_add((is_new || packet.is_marker()).into());
            if *count == MAX_BOUNDARIES_WITHOUT_OUTPUT {
                state.warn_if_no_output();
            }
        }
        let out = &state.stream.out;
        if out.statistics != state.published || !out.frames.is_empty() || !out.warnings.is_empty() {
            self.deliver(element, state);
        }
        self.arm_timer(element, state);
    }

    /// Arms the timer that outputs data buffered in the depacketizer if no further packet arrives.
    #[inline]
    fn arm_timer(self: &Arc<Self>, element: &RTPBaseDepayload, state: &mut State<F>) {
        let Some(wait) = state
            .stream
            .depacketizer
            .poll_timeout()
            .filter(|_| !state.timer.is_set())
        else {
            return;
        };
        state.idle = true;
        let core = Arc::clone(self);
        state
            .timer
            .set(element.sink_pad(), wait, move |element, id| {
                if let (Some(element), Some(state)) =
                    (element.downcast_ref(), &mut *lock(&core.state))
                    && state.timer.expire(id)
                {
                    state
                        .stream
                        .depacketizer
                        .handle_timeout(state.idle, &mut state.stream.out);
                    core.deliver(element, state);
                    core.arm_timer(element, state);
                }
            });
    }

    /// Forwards the depacketizer's pending output: statistics, warnings, key frame requests,
    /// frames.
    fn deliver(&self, element: &RTPBaseDepayload, state: &mut State<F>) {
        let out = &mut state.stream.out;
        state.published = out.statistics;
        *lock(&self.statistics) = out.statistics;
        for text in out.warnings.drain(..) {
            state.warnings.post(element, &text);
        }
        if std::mem::take(&mut out.key_frame_wanted) && state.requests_key_frames {
            let request = gst_video::UpstreamForceKeyUnitEvent::builder()
                .all_headers(true)
                .build();
            element.sink_pad().push_event(request);
        }
        for (frame, discont) in out.frames.drain(..) {
            gst::log!(
                state.category,
                obj = element,
                "Pushing {} bytes with the RTP timestamp {}",
                frame.data.len(),
                frame.stamp.timestamp
            );
            if state.format.as_ref() != Some(&frame.format) || !element.src_pad().has_current_caps()
            {
                state.format = Some(frame.format.clone());
                set_output_caps(
                    element,
                    F::caps(&state.parameters, state.format.as_ref()),
                    out.in_subframes,
                );
            }
            // The base class stores the flow error and returns it from its chain function.
            if element.push(buffer_of(frame, discont)).is_err() {
                state.format = None;
                break;
            }
        }
    }

    /// Intercepts the warning that the base class posts for every invalid RTP packet, and counts
    /// the packet as malformed. Returns `true` if `message` is that warning and must not be posted.
    pub fn intercept_invalid_packet_warning(
        &self,
        element: &RTPBaseDepayload,
        message: &gst::Message,
    ) -> bool {
        let is_invalid_packet = matches!(message.view(), gst::MessageView::Warning(warning) if warning.error().matches(gst::StreamError::Decode));
        if is_invalid_packet && let Some(state) = &mut *lock(&self.state) {
            state.stream.out.malformed(Error::Missing("RTP header"));
            self.deliver(element, state);
        }
        is_invalid_packet
    }

    /// Processes a sink event. Returns `true` to pass it to the base class, or `false` to drop it.
    pub fn sink_event(&self, element: &RTPBaseDepayload, event: &gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Eos | gst::EventType::FlushStop => {}
            // The base class delays the segment event until the first frame, and a gap event must
            // not precede the segment, so earlier gap events are dropped.
            gst::EventType::Gap => {
                return element
                    .src_pad()
                    .sticky_event::<gst::event::Segment>(0)
                    .is_some();
            }
            _ => return true,
        }
        if let Some(state) = &mut *lock(&self.state) {
            state.timer.clear();
            if event.type_() == gst::EventType::Eos {
                state.stream.drain();
                state.warn_if_no_output();
                self.deliver(element, state);
            }
            state.stream.reset();
            state.stream.out.frames.clear();
        }
        true
    }
}
