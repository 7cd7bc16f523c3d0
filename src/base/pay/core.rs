// SPDX-License-Identifier: MPL-2.0

//! The format-independent payloader logic, which drives a `Packetizer` from `GstRTPBasePayload`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::{RTPBasePayload, RTPHeaderExtension};
use rtppro_bitstream::time::{MAX_TIME, Nanos, Rate};
use rtppro_engine::{Packetizer, SendError};

use super::negotiation::Negotiation;
use super::packets::{InputFrame, PacketWriter};
use super::sink::{PayloaderPacketSink, not_negotiated};
use super::{Description, FeedbackControl, PayFormat, Settings};
use crate::base::{CAT, ChangeTracked, Latency, Properties, Timer, Warnings, log, subframes};
use crate::base::{base_stats, lock, rate_of, stats_spec};

#[derive(Debug, Clone, Copy, Default)]
struct Statistics {
    frames_sent: u64,
    frames_dropped: u64,
    packets_sent: u64,
}

/// The payloader's streaming state, created by the first caps event and dropped on going to READY.
struct State<F: PayFormat> {
    category: gst::DebugCategory,
    packetizer: F::Packetizer,
    input: gst::Structure,
    /// The negotiation result. It is `None` until the first buffer or gap event after the caps.
    negotiated: Option<(Negotiation<F>, Settings<F>)>,
    description: Option<Description<F>>,
    /// The packetizer settings that were in use before renegotiation, if any packet had been sent.
    running: Option<Settings<F>>,
    /// Whether the first frame's PTS and DTS differed. `None` until the first frame arrives.
    reordered: Option<bool>,
    packets: PacketWriter,
    first_sequence_number: Option<u32>,
    /// The PTS of the last frame, and the expected PTS of the next frame.
    times: Option<(Nanos, Nanos)>,
    warnings: Warnings,
    timer: Timer,
}

/// The implementation shared by all payloader elements, generic over the payload format `F`.
pub struct PayCore<F: PayFormat> {
    properties: ChangeTracked<F::Properties>,
    control: Arc<F::FeedbackControl>,
    /// Set by a force-key-unit event to make the packetizer resend parameter sets or headers.
    resend_headers: AtomicBool,
    /// The header extensions added through the `add-extension` signal. They are tracked here
    /// because GStreamer 1.22 has no API for querying them from the base class.
    extensions: ChangeTracked<Vec<RTPHeaderExtension>>,
    statistics: Mutex<Statistics>,
    latency: Latency,
    state: Mutex<Option<State<F>>>,
}

impl<F: PayFormat> Default for PayCore<F> {
    fn default() -> Self {
        Self {
            properties: ChangeTracked::default(),
            control: Arc::default(),
            resend_headers: AtomicBool::default(),
            extensions: ChangeTracked::default(),
            statistics: Mutex::default(),
            latency: Latency::default(),
            state: Mutex::default(),
        }
    }
}

impl<F: PayFormat> State<F> {
    fn new(input: gst::Structure, category: gst::DebugCategory) -> Self {
        Self {
            category,
            packetizer: F::Packetizer::default(),
            input,
            negotiated: None,
            description: None,
            running: None,
            reordered: None,
            packets: PacketWriter::default(),
            first_sequence_number: None,
            times: None,
            warnings: Warnings::default(),
            timer: Timer::default(),
        }
    }

    /// Computes the timestamps and pacing interval for the packets of `buffer`. A buffer without
    /// timestamps is placed directly after the previous frame.
    fn input_frame(&mut self, buffer: &gst::Buffer, pacing: f64, ends: bool) -> InputFrame {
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
        InputFrame {
            pts,
            dts,
            len: buffer.size(),
            delta,
            pacing_interval: (duration as f64 * pacing) as Nanos,
        }
    }
}

impl<F: PayFormat> PayCore<F> {
    pub fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = F::Properties::specs();
        specs.push(stats_spec(
            "The base class's RTP statistics, plus frames-sent, frames-dropped and packets-sent",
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
        F::FeedbackControl::attach(&self.control, element);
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
        let state =
            state.get_or_insert_with(|| State::new(input.clone(), log::own_category(element)));
        if let Some(warning) = F::input_caps_changed(&state.input, &mut input) {
            state.warnings.post(element, warning);
        }
        if state.input != input {
            state.input = input;
            self.properties.touch();
        }
        self.intercept_reconfigure(element);
        Ok(())
    }

    /// Clears the source pad's reconfigure flag and schedules our own renegotiation instead.
    /// Otherwise the base class would renegotiate before the next frame, with caps that lack the
    /// fields derived from that frame.
    fn intercept_reconfigure(&self, element: &RTPBasePayload) {
        if element.src_pad().check_reconfigure() {
            self.properties.touch();
        }
    }

    /// Renegotiates if the properties, the input caps or the header extensions have changed.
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

    /// Runs `work` on the packetizer and pushes the resulting packets downstream. Returns
    /// `Ok(false)` if the packetizer dropped the frame as malformed.
    fn run(
        &self,
        element: &RTPBasePayload,
        state: &mut State<F>,
        frame: Option<&gst::Buffer>,
        work: impl FnOnce(
            &mut F::Packetizer,
            &Settings<F>,
            &mut PayloaderPacketSink<F>,
        ) -> Result<(), SendError>,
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
        let mut sink = PayloaderPacketSink {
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
        gst::log!(
            state.category,
            obj = element,
            "Payloading {} bytes at {}",
            buffer.size(),
            buffer.pts().display()
        );
        if buffer.size() == 0 {
            if subframes::is_discard_marker(buffer) {
                log::debug!(
                    element,
                    "Dropped the rest of a frame: upstream has abandoned it"
                );
                lock(&self.statistics).frames_dropped += 1;
            }
            return Ok(gst::FlowSuccess::Ok);
        }
        // Frame reordering is detected from the first frame only, because receivers are configured
        // once and could not follow a later change.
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
        if self.resend_headers.swap(false, Ordering::Relaxed) {
            state.packetizer.resend_configuration();
        }

        let pacing = state
            .negotiated
            .as_ref()
            .map_or(0.0, |(negotiation, _)| F::pacing(&negotiation.properties));
        self.control
            .before_frame(element, &state.input, &mut state.packetizer);
        // Subframes (tiles or fragments) arrive as they are produced, so they are not paced.
        let is_part = subframes::has_subframe_alignment(&state.input);
        let ends = !is_part || subframes::ends_frame(buffer);
        let source = state.input_frame(buffer, if is_part { 0.0 } else { pacing }, ends);
        state.packets.begin_frame(source);
        let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let held_before = state.packetizer.held_since();
        let valid = self.run(
            element,
            state,
            Some(buffer),
            |packetizer, settings, sink| {
                if is_part {
                    packetizer.packetize_subframe(&data, source.pts, settings, sink)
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

    /// Arms the timer that drains the data buffered in the packetizer if no further frame arrives.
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
                    // A flow error can be ignored here, because pushing the next frame returns it
                    // again.
                    core.drain(element, state).ok();
                }
            },
        );
    }

    /// Processes a sink event, and returns the event to pass to the base class. A segment that is
    /// not in time format is replaced by a default time segment.
    pub fn sink_event(&self, element: &RTPBasePayload, event: gst::Event) -> gst::Event {
        if event.is_serialized()
            && let Some(state) = &mut *lock(&self.state)
        {
            // An event handler cannot return a flow error. Any error has been posted on the bus,
            // and the next frame runs into the same error.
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
                    state.packets.begin_frame(InputFrame {
                        pts: state.times.map_or(now, |times| times.0),
                        dts: Some(now),
                        ..InputFrame::default()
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
                // The flush may have interrupted caps negotiation, so negotiate again.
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
            self.resend_headers.store(true, Ordering::Relaxed);
        }
    }

    /// Returns `true` if the upstream event was consumed and must not reach the base class.
    pub fn src_event(&self, element: &RTPBasePayload, event: &gst::Event) -> bool {
        match event.type_() {
            gst::EventType::Reconfigure => self.intercept_reconfigure(element),
            // A key frame request may come from a new receiver, which also needs the stream
            // headers.
            _ if gst_video::ForceKeyUnitEvent::is(event) => {
                self.resend_headers.store(true, Ordering::Relaxed)
            }
            _ => {}
        }
        self.control.src_event(element, event)
    }
}
