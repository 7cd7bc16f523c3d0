// SPDX-License-Identifier: MPL-2.0

//! Runs a packetizer on `GstRTPBasePayload`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPHeaderExtension};
use rtppro_bitstream::time::{MAX_TIME, Nanos, Rate};
use rtppro_engine::{Packetizer, SendError};

use super::negotiation::Negotiation;
use super::packets::{Packets, Source};
use super::sink::{Sink, not_negotiated};
use super::{Control, Description, PayFormat, Settings};
use crate::base::{CAT, Latency, Properties, Settable, Timer, Warnings, parts};
use crate::base::{base_stats, lock, rate_of, stats_spec};

#[derive(Debug, Clone, Copy, Default)]
struct Statistics {
    frames_sent: u64,
    frames_dropped: u64,
    packets_sent: u64,
}

/// What belongs to the streaming thread.
struct State<F: PayFormat> {
    packetizer: F::Packetizer,
    input: gst::Structure,
    /// `None` until the first frame or gap after new input caps.
    negotiated: Option<(Negotiation<F>, Settings<F>)>,
    description: Option<Description<F>>,
    /// The settings that packets have been sent with.
    running: Option<Settings<F>>,
    reordered: Option<bool>,
    packets: Packets,
    first_sequence_number: Option<u32>,
    /// The times of the last frame and, as far as is known, of the next.
    times: Option<(Nanos, Nanos)>,
    warnings: Warnings,
    timer: Timer,
}

pub struct PayCore<F: PayFormat> {
    properties: Settable<F::Properties>,
    control: Arc<F::Control>,
    configuration_wanted: AtomicBool,
    /// GStreamer 1.22 has no way to ask the base class for them.
    extensions: Settable<Vec<RTPHeaderExtension>>,
    statistics: Mutex<Statistics>,
    latency: Latency,
    state: Mutex<Option<State<F>>>,
}

impl<F: PayFormat> Default for PayCore<F> {
    fn default() -> Self {
        Self {
            properties: Settable::default(),
            control: Arc::default(),
            configuration_wanted: AtomicBool::default(),
            extensions: Settable::default(),
            statistics: Mutex::default(),
            latency: Latency::default(),
            state: Mutex::default(),
        }
    }
}

impl<F: PayFormat> State<F> {
    fn new(input: gst::Structure) -> Self {
        Self {
            packetizer: F::Packetizer::default(),
            input,
            negotiated: None,
            description: None,
            running: None,
            reordered: None,
            packets: Packets::default(),
            first_sequence_number: None,
            times: None,
            warnings: Warnings::default(),
            timer: Timer::default(),
        }
    }

    /// A frame without timestamps follows the one before.
    fn source(&mut self, buffer: &gst::Buffer, pacing: f64, ends: bool) -> Source {
        let nanos = |time: Option<gst::ClockTime>| time.map(|time| time.nseconds().min(MAX_TIME));
        let dts = nanos(buffer.dts());
        let pts = nanos(buffer.pts())
            .or(dts)
            .unwrap_or(self.times.map_or(0, |(_, next)| next));
        let duration = nanos(buffer.duration())
            .or(Some(0).filter(|_| !ends))
            .or_else(|| {
                Some(
                    self.input
                        .get("framerate")
                        .ok()
                        .and_then(rate_of)?
                        .time_of(1),
                )
            })
            .or_else(|| pts.checked_sub(self.times?.0).filter(|&step| step > 0))
            .unwrap_or(Rate::FALLBACK.time_of(1));
        self.times = Some((pts, (pts + duration).min(MAX_TIME)));
        let delta = buffer.flags().contains(gst::BufferFlags::DELTA_UNIT);
        Source {
            pts,
            dts,
            len: buffer.size(),
            delta,
            spread: (duration as f64 * pacing) as Nanos,
        }
    }
}

impl<F: PayFormat> PayCore<F> {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = F::Properties::specs();
        specs.push(stats_spec(
            "The stock RTP statistics, and frames-sent, frames-dropped and packets-sent",
        ));
        specs
    }

    pub fn set_property(
        &self,
        element: &RTPBasePayload,
        spec: &glib::ParamSpec,
        value: &glib::Value,
    ) {
        if self
            .properties
            .change(|properties| properties.set(spec.name(), value))
            .is_none()
        {
            gst::error!(
                CAT,
                obj = element,
                "{value:?} is not a value for {}",
                spec.name()
            );
        }
        self.control.configure(&self.properties.get());
    }

    pub fn property(&self, element: &RTPBasePayload, spec: &glib::ParamSpec) -> glib::Value {
        self.properties.get().get(spec.name()).unwrap_or_else(|| {
            let counts = *lock(&self.statistics);
            let mut stats = base_stats(element);
            if let Some(stats) = &mut stats {
                stats.set("frames-sent", counts.frames_sent);
                stats.set("frames-dropped", counts.frames_dropped);
                stats.set("packets-sent", counts.packets_sent);
                self.control.add_statistics(stats);
            }
            stats.to_value()
        })
    }

    pub fn attach(self: &Arc<Self>, element: &RTPBasePayload) {
        self.latency.report_on(element.src_pad());
        F::Control::attach(&self.control, element);
        for signal in ["add-extension", "clear-extensions"] {
            let core = Arc::clone(self);
            element.connect(signal, true, move |arguments| {
                match arguments.get(1).and_then(|added| added.get().ok()) {
                    Some(added) => core.extensions.change(|all| all.insert(0, added)),
                    None => core.extensions.change(Vec::clear),
                }
                core.intercept_reconfigure(arguments.first()?.get().ok()?);
                None
            });
        }
    }

    pub fn change_state<R>(&self, transition: gst::StateChange, parent: impl FnOnce() -> R) -> R {
        if transition == gst::StateChange::ReadyToPaused {
            *lock(&self.statistics) = Statistics::default();
        }
        let result = parent();
        if transition == gst::StateChange::PausedToReady {
            *lock(&self.state) = None;
            self.control.stop();
        }
        result
    }

    pub fn set_caps(
        &self,
        element: &RTPBasePayload,
        caps: &gst::Caps,
    ) -> Result<(), gst::LoggableError> {
        let mut input = caps
            .structure(0)
            .ok_or_else(|| gst::loggable_error!(CAT, "Empty caps"))?
            .to_owned();
        let mut state = lock(&self.state);
        let state = state.get_or_insert_with(|| State::new(input.clone()));
        if let Some(warning) = F::follow_input(&state.input, &mut input) {
            state.warnings.post(element, warning);
        }
        if state.input != input {
            state.input = input;
            self.properties.touch();
        }
        self.intercept_reconfigure(element);
        Ok(())
    }

    /// Before a frame the base class would set the caps that it has, which lack what the frame tells.
    fn intercept_reconfigure(&self, element: &RTPBasePayload) {
        if element.src_pad().check_reconfigure() {
            self.properties.touch();
        }
    }

    /// Negotiates again if the properties, the caps or the extensions have changed.
    fn negotiate(
        &self,
        element: &RTPBasePayload,
        state: &mut State<F>,
    ) -> Result<(), gst::FlowError> {
        if !(self.properties.take_change() | self.extensions.take_change())
            && state.negotiated.is_some()
        {
            return Ok(());
        }
        self.drain(element, state)?;
        if let Some((before, settings)) = state.negotiated.take() {
            state.description = before.description;
            state.running = Some(settings).filter(|_| state.packets.count > 0);
        }
        let reordered =
            state.reordered == Some(true) || state.input.get("reordered").unwrap_or(false);
        let properties = self.properties.get();
        let input = state.input.clone();
        let negotiated = Negotiation::new(
            element,
            properties,
            input,
            reordered,
            state.description.clone(),
            state.running.clone(),
        );
        let (negotiation, settings) =
            negotiated.map_err(|cause| not_negotiated(element, &cause))?;
        self.latency.set(element, F::Packetizer::latency(&settings));
        state.negotiated = Some((negotiation, settings));
        state.packets.extensions = None;
        Ok(())
    }

    /// Lets the packetizer work, and returns whether its frame was valid.
    fn run(
        &self,
        element: &RTPBasePayload,
        state: &mut State<F>,
        frame: Option<&gst::Buffer>,
        work: impl FnOnce(&mut F::Packetizer, &Settings<F>, &mut Sink<F>) -> Result<(), SendError>,
    ) -> Result<bool, gst::FlowError> {
        let State {
            packetizer,
            negotiated,
            packets,
            first_sequence_number,
            warnings,
            ..
        } = state;
        let Some((negotiation, settings)) = negotiated else {
            return Ok(true);
        };
        let flow = gst::FlowError::Error;
        let mut sink = Sink {
            control: &*self.control,
            extensions: &self.extensions,
            element,
            negotiation,
            settings,
            packets,
            first_sequence_number,
            warnings,
            frame,
            flow,
        };
        let result = work(packetizer, settings, &mut sink);
        let flow = sink.flow;
        let pushed = packets.push(element);
        match result {
            Ok(()) => pushed.map(|()| true),
            Err(SendError::Stopped) => Err(flow),
            Err(SendError::Malformed(cause)) => {
                warnings.post(element, &format!("A damaged frame was dropped: {cause}"));
                pushed.map(|()| false)
            }
            Err(SendError::Unsupported(cause)) => {
                gst::element_error!(element, gst::StreamError::Format, ("{cause}"));
                Err(gst::FlowError::Error)
            }
        }
    }

    fn drain(&self, element: &RTPBasePayload, state: &mut State<F>) -> Result<(), gst::FlowError> {
        state.timer.clear();
        let result = self.run(element, state, None, |packetizer, _, sink| {
            packetizer.drain(sink)
        });
        lock(&self.statistics).packets_sent = state.packets.count;
        result.map(drop)
    }

    pub fn handle_buffer(
        self: &Arc<Self>,
        element: &RTPBasePayload,
        buffer: &gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let mut state = lock(&self.state);
        let state = state.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        state.packets.discont |= buffer.flags().contains(gst::BufferFlags::DISCONT);
        if buffer.size() == 0 {
            lock(&self.statistics).frames_dropped += u64::from(parts::is_void(buffer));
            return Ok(gst::FlowSuccess::Ok);
        }
        // Receivers are set up once, so only the first frame can tell of reordering.
        if state.reordered.is_none() {
            state.reordered = Some(
                buffer
                    .pts()
                    .zip(buffer.dts())
                    .is_some_and(|(pts, dts)| pts != dts),
            );
            self.properties.touch();
        }
        self.negotiate(element, state)?;
        if self.configuration_wanted.swap(false, Ordering::Relaxed) {
            state.packetizer.resend_configuration();
        }

        let pacing = state
            .negotiated
            .as_ref()
            .map_or(0.0, |(negotiation, _)| F::pacing(&negotiation.properties));
        self.control
            .before_frame(element, &state.input, &mut state.packetizer);
        // A part has only just been made, so it is not held back.
        let is_part = parts::are_parts(&state.input);
        let ends = !is_part || parts::ends_frame(buffer);
        let source = state.source(buffer, if is_part { 0.0 } else { pacing }, ends);
        state.packets.begin_frame(source);
        let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let held_before = state.packetizer.held_since();
        let valid = self.run(
            element,
            state,
            Some(buffer),
            |packetizer, settings, sink| {
                if is_part {
                    packetizer.packetize_part(&data, source.pts, settings, sink)
                } else {
                    packetizer.packetize(&data, source.pts, settings, sink)
                }
            },
        )?;
        if state.packetizer.held_since() != held_before {
            self.arm_timer(element, state);
        }

        let mut statistics = lock(&self.statistics);
        statistics.frames_sent += u64::from(ends && valid);
        statistics.frames_dropped += u64::from(ends && !valid);
        statistics.packets_sent = state.packets.count;
        Ok(gst::FlowSuccess::Ok)
    }

    /// Arms the timer that sends held data if no further frame arrives.
    fn arm_timer(self: &Arc<Self>, element: &RTPBasePayload, state: &mut State<F>) {
        state.timer.clear();
        let Some((_, settings)) = state
            .negotiated
            .as_ref()
            .filter(|_| state.packetizer.held_since().is_some())
        else {
            return;
        };
        let core = Arc::clone(self);
        state.timer.set(
            element.sink_pad(),
            F::Packetizer::latency(settings),
            move |element, id| {
                if let (Some(element), Some(state)) =
                    (element.downcast_ref(), &mut *lock(&core.state))
                    && state.timer.expire(id)
                {
                    // The next frame meets any flow error again.
                    core.drain(element, state).ok();
                }
            },
        );
    }

    /// Prepares for `event`, and gives what the base class is to handle.
    pub fn sink_event(&self, element: &RTPBasePayload, event: gst::Event) -> gst::Event {
        if event.is_serialized()
            && let Some(state) = &mut *lock(&self.state)
        {
            // An event has no flow result. Any error is on the bus, and the next frame meets it again.
            self.before_event(element, state, &event).ok();
        }
        match event.view() {
            gst::EventView::Segment(segment) if segment.segment().format() != gst::Format::Time => {
                let segment = gst::FormattedSegment::<gst::ClockTime>::new();
                gst::event::Segment::builder(&segment)
                    .seqnum(event.seqnum())
                    .build()
            }
            _ => event,
        }
    }

    fn before_event(
        &self,
        element: &RTPBasePayload,
        state: &mut State<F>,
        event: &gst::Event,
    ) -> Result<(), gst::FlowError> {
        match event.type_() {
            gst::EventType::Eos | gst::EventType::Segment | gst::EventType::StreamStart => {
                self.drain(element, state)?
            }
            gst::EventType::Gap => {
                self.drain(element, state)?;
                self.negotiate(element, state)?;
                if let Some((negotiation, settings)) =
                    state.negotiated.as_mut().filter(|(n, _)| !n.is_done())
                {
                    negotiation
                        .apply(element, settings)
                        .map_err(|cause| not_negotiated(element, &cause))?;
                }
                if let gst::EventView::Gap(gap) = event.view() {
                    let now = gap.get().0.nseconds().min(MAX_TIME);
                    state.packets.begin_frame(Source {
                        pts: state.times.map_or(now, |times| times.0),
                        dts: Some(now),
                        ..Source::default()
                    });
                    self.run(element, state, None, |packetizer, _, sink| {
                        packetizer.idle(now, sink)
                    })?;
                }
            }
            gst::EventType::FlushStop => {
                state.packetizer.flush();
                state.timer.clear();
                state.times = None;
                // The flush may have cut a negotiation short.
                self.properties.touch();
            }
            _ => self.note_key_unit_request(event),
        }
        Ok(())
    }

    fn note_key_unit_request(&self, event: &gst::Event) {
        let request = event
            .structure()
            .filter(|_| gst_video::ForceKeyUnitEvent::is(event));
        if request.is_some_and(|request| request.get("all-headers").unwrap_or(false)) {
            self.configuration_wanted.store(true, Ordering::Relaxed);
        }
    }

    /// Returns whether the event was handled.
    pub fn src_event(&self, element: &RTPBasePayload, event: &gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Reconfigure => self.intercept_reconfigure(element),
            // A receiver that asks for a key frame may be a new one.
            _ if gst_video::ForceKeyUnitEvent::is(event) => {
                self.configuration_wanted.store(true, Ordering::Relaxed)
            }
            _ => {}
        }
        self.control.src_event(element, event)
    }
}
