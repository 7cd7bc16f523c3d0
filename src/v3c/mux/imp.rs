// SPDX-License-Identifier: MPL-2.0

//! The `GstAggregator` implementation of `v3cmux`. It selects the next input buffer, and decides
//! how long to wait for a stream that has no data.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::prelude::*;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::Content;
use rtppro_bitstream::v3c::mux::{MAX_LAG, Muxer, Output, Scheduler, Statistics};

use super::OnLoss;
use super::pad::MuxPad;
use crate::base::v3c_caps as caps;
use crate::base::{ChangeTracked, Metadata, Stats, Warnings, log};
use crate::base::{element_class, fraction, lock, pad_template};

#[derive(Debug, Clone, Default)]
struct MuxProperties {
    on_loss: OnLoss,
}

#[derive(Default)]
struct State {
    muxer: Muxer,
    scheduler: Scheduler,
    /// The total time spent blocked on downstream. This time does not count towards the timeout of
    /// an input that has no data.
    blocked: Nanos,
    /// The latency that the muxer reports as its own, based on the longest time for which it has
    /// held a group of frames.
    own_latency: Nanos,
    /// The upstream latency plus the aggregator's latency properties. The base class only exposes
    /// the total, so this is the total minus `own_latency`.
    base_latency: Option<Nanos>,
    warnings: Warnings,
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::V3cMux)]
pub struct V3cMux {
    #[property(
        name = "on-loss", get, set, type = OnLoss, member = on_loss,
        nick = "On loss",
        blurb = OnLoss::BLURB,
        default,
        mutable_playing
    )]
    properties: ChangeTracked<MuxProperties>,
    state: Mutex<State>,
    #[property(
        name = "stats", get = Self::stats, type = Stats,
        nick = "Statistics",
        blurb = "frames-out, frames-dropped, groups-whole, groups-damaged and access-units-discarded"
    )]
    statistics: Mutex<Statistics>,
    /// The deadline that `next_time()` returns while no buffer is queued. It has a separate mutex
    /// because the base class holds its own locks when it calls `next_time()`.
    wake_time: Mutex<Option<gst::ClockTime>>,
    /// The frame rate detected from the input timestamps.
    rate: Mutex<Option<Rate>>,
}

#[glib::object_subclass]
impl ObjectSubclass for V3cMux {
    const NAME: &'static str = "GstRtpProV3cMux";
    type Type = super::V3cMux;
    type ParentType = gst_base::Aggregator;
    type Interfaces = (gst::ChildProxy,);
}

fn templates() -> Vec<gst::PadTemplate> {
    let inputs: gst::Caps = Content::ALL
        .into_iter()
        .filter(|&content| content != Content::CommonAtlas)
        .map(caps::of_content)
        .chain(caps::CODECS.map(|codec| caps::video_units(codec).into()))
        .collect();
    let sink = gst::PadTemplate::with_gtype(
        "sink_%u",
        gst::PadDirection::Sink,
        gst::PadPresence::Request,
        &inputs,
        MuxPad::static_type(),
    );
    vec![
        sink.expect("the template's name suits its presence"),
        pad_template("src", gst::PadPresence::Always, &caps::sample_stream()),
    ]
}

impl V3cMux {
    fn pads(&self) -> Vec<MuxPad> {
        self.obj()
            .sink_pads()
            .into_iter()
            .filter_map(|pad| pad.downcast().ok())
            .collect()
    }

    fn reset(&self) {
        let state = &mut *lock(&self.state);
        // Preserve `own_latency`, because the base class retains the value from `set_latency()`.
        *state = State {
            own_latency: state.own_latency,
            ..State::default()
        };
        *lock(&self.wake_time) = None;
    }

    fn now(&self) -> Nanos {
        self.obj()
            .current_running_time()
            .map_or(0, gst::ClockTime::nseconds)
    }

    /// Passes the queued buffer with the earliest running time to the muxer. Returns `false` if no
    /// pad has a buffer.
    fn take_next(
        &self,
        pads: &[MuxPad],
        now: Nanos,
        muxer: &mut Muxer,
    ) -> Result<bool, gst::FlowError> {
        let waiting = pads
            .iter()
            .enumerate()
            .filter_map(|(index, pad)| Some((pad.time_of(&pad.peek_buffer()?), index)));
        let Some((source, buffer)) = waiting
            .min()
            .and_then(|(_, index)| Some((index, pads[index].pop_buffer()?)))
        else {
            return Ok(false);
        };
        pads[source]
            .feed(&buffer, source, now, muxer)
            .map_err(|cause| {
                gst::element_imp_error!(
                    self,
                    gst::StreamError::Mux,
                    (
                        "Cannot write the stream of {}: {cause}",
                        pads[source].name()
                    )
                );
                gst::FlowError::NotNegotiated
            })?;
        Ok(true)
    }

    /// Raises the reported latency if a group of frames was held for longer than that latency. Call
    /// this before pushing the group.
    fn report_latency(&self, state: &mut State, held: Nanos) {
        if held > state.own_latency {
            state.own_latency = held + MAX_LAG / 2;
            self.obj()
                .set_latency(gst::ClockTime::from_nseconds(state.own_latency), None);
        }
    }

    /// Sets the source caps. They include the detected frame rate, unless downstream rejects it.
    fn set_output_caps(&self) {
        let plain = caps::sample_stream();
        let with_rate = lock(&self.rate).map(|rate| {
            let mut caps = plain.clone();
            caps.make_mut().set("framerate", fraction(Some(rate)));
            caps
        });
        let element = self.obj();
        let caps = with_rate
            .filter(|caps| element.src_pad().peer_query_accept_caps(caps))
            .unwrap_or(plain);
        log::debug!(self.obj(), "Setting the output caps {caps}");
        element.set_src_caps(&caps);
    }

    fn push(&self, output: Output) -> Result<(), gst::FlowError> {
        // A damaged group of frames may have wrong timestamps, so it must not change a frame rate
        // that was already detected.
        let rate = output.frame_interval.and_then(Rate::nearest_common);
        let known = *lock(&self.rate);
        if rate.is_some() && rate != known && (known.is_none() || output.is_whole) {
            *lock(&self.rate) = rate;
            self.set_output_caps();
        }
        let (start, end) = output.span;
        for (index, data) in output.units.into_iter().enumerate() {
            let mut buffer = gst::Buffer::from_mut_slice(data);
            let writable = buffer.make_mut();
            writable.set_pts(gst::ClockTime::from_nseconds(start));
            writable.set_duration(
                end.map(|end| gst::ClockTime::from_nseconds(end.saturating_sub(start))),
            );
            let mut flags = gst::BufferFlags::empty();
            flags.set(gst::BufferFlags::DISCONT, output.discont && index == 0);
            flags.set(gst::BufferFlags::CORRUPTED, output.corrupted);
            writable.set_flags(flags);
            self.obj().finish_buffer(buffer)?;
        }
        Ok(())
    }

    fn end(&self, muxer: &Muxer) -> gst::FlowError {
        if muxer.has_started() || muxer.statistics.groups_damaged == 0 {
            return gst::FlowError::Eos;
        }
        let cause = "no group of frames began with a V3C parameter set and a random access point in every component";
        gst::element_imp_error!(
            self,
            gst::StreamError::Mux,
            ("Nothing could be written: {cause}")
        );
        gst::FlowError::Error
    }
}

impl AggregatorImpl for V3cMux {
    fn aggregate(&self, timeout: bool) -> Result<gst::FlowSuccess, gst::FlowError> {
        let element = self.obj();
        let pads = self.pads();
        let latency = element.latency().map(gst::ClockTime::nseconds);
        let state = &mut *lock(&self.state);
        state.base_latency = latency.map(|latency| latency.saturating_sub(state.own_latency));
        if !state.muxer.logger.is_connected() {
            state.muxer.logger = log::logger(&*element);
        }
        state.muxer.keeps_damage = self.properties.get().on_loss == OnLoss::Keep;
        let now = self.now().saturating_sub(state.blocked);
        // Without a timeout, every pad has a buffer queued. Taking one buffer may empty its pad, so
        // only one buffer can be taken in timestamp order.
        for _ in 0..if timeout { pads.len() } else { 1 } {
            if !self.take_next(&pads, now, &mut state.muxer)? {
                break;
            }
        }

        let inputs: Vec<_> = pads.iter().map(MuxPad::status).collect();
        let has_ended = inputs.iter().all(|input| input.has_ended);
        let wait = state.base_latency.map(|latency| latency + MAX_LAG);
        let round = state.scheduler.run(&mut state.muxer, &inputs, now, wait);
        *lock(&self.statistics) = state.muxer.statistics;
        for text in std::mem::take(&mut state.muxer.warnings) {
            state.warnings.post(&*element, &text);
        }

        let before = self.now();
        for (index, output) in std::mem::take(&mut state.muxer.output)
            .into_iter()
            .enumerate()
        {
            if let (Some(wait), (start, end)) = (wait, output.span) {
                let span = end.or(round.lead).unwrap_or(start).saturating_sub(start);
                let overdue = if index < round.on_time { 0 } else { wait };
                self.report_latency(state, span + MAX_LAG + overdue);
            }
            self.push(output)?;
        }
        state.blocked += self.now().saturating_sub(before);

        // Subtract the latency, because the base class adds it to the result of `next_time()`.
        let total_latency = state.base_latency.unwrap_or(0) + state.own_latency;
        *lock(&self.wake_time) = round.timeout.map(|time| {
            gst::ClockTime::from_nseconds((time + state.blocked).saturating_sub(total_latency))
        });
        if has_ended {
            Err(self.end(&state.muxer))
        } else {
            Ok(gst::FlowSuccess::Ok)
        }
    }

    fn next_time(&self) -> Option<gst::ClockTime> {
        let has_buffer = self.pads().iter().any(|pad| pad.has_buffer());
        has_buffer
            .then_some(gst::ClockTime::ZERO)
            .or(*lock(&self.wake_time))
    }

    fn sink_event(&self, pad: &gst_base::AggregatorPad, event: gst::Event) -> bool {
        if let (gst::EventView::Caps(event), Some(pad)) =
            (event.view(), pad.downcast_ref::<MuxPad>())
        {
            pad.set_caps(event.caps_owned());
        }
        self.parent_sink_event(pad, event)
    }

    fn negotiate(&self) -> bool {
        self.set_output_caps();
        true
    }

    /// Rejects allocation queries immediately. The base class would serialize them behind the
    /// queued buffers, which would block upstream until downstream accepts data.
    fn sink_query_pre_queue(
        &self,
        pad: &gst_base::AggregatorPad,
        query: &mut gst::QueryRef,
    ) -> bool {
        !matches!(query.view(), gst::QueryView::Allocation(_))
            && self.parent_sink_query_pre_queue(pad, query)
    }

    fn flush(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
        self.reset();
        for pad in self.pads() {
            pad.reset();
            if let Some(caps) = pad.current_caps() {
                pad.set_caps(caps);
            }
        }
        self.parent_flush()
    }

    fn start(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.statistics) = Statistics::default();
        self.parent_start()
    }

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        self.reset();
        *lock(&self.rate) = None;
        for pad in self.pads() {
            pad.reset();
        }
        self.parent_stop()
    }
}

impl V3cMux {
    fn stats(&self) -> Stats {
        let counts = *lock(&self.statistics);
        gst::Structure::builder("application/x-v3c-stats")
            .field("frames-out", counts.frames_out)
            .field("frames-dropped", counts.frames_dropped)
            .field("groups-whole", counts.groups_whole)
            .field("groups-damaged", counts.groups_damaged)
            .field("access-units-discarded", counts.access_units_discarded)
            .build()
            .into()
    }
}

#[glib::derived_properties]
impl ObjectImpl for V3cMux {}

impl GstObjectImpl for V3cMux {}

impl ElementImpl for V3cMux {
    element_class!(
        Metadata {
            long_name: "V3C muxer",
            description: "Writes V3C or V-DMC components as a sample stream"
        },
        "Codec/Muxer",
        templates()
    );

    fn request_new_pad(
        &self,
        template: &gst::PadTemplate,
        name: Option<&str>,
        caps: Option<&gst::Caps>,
    ) -> Option<gst::Pad> {
        let pad = self.parent_request_new_pad(template, name, caps)?;
        self.obj().child_added(&pad, &pad.name());
        Some(pad)
    }

    fn release_pad(&self, pad: &gst::Pad) {
        self.obj().child_removed(pad, &pad.name());
        self.parent_release_pad(pad);
    }
}

impl ChildProxyImpl for V3cMux {
    fn child_by_name(&self, name: &str) -> Option<glib::Object> {
        self.obj().static_pad(name).map(Cast::upcast)
    }

    fn child_by_index(&self, index: u32) -> Option<glib::Object> {
        self.pads()
            .into_iter()
            .nth(index as usize)
            .map(Cast::upcast)
    }

    fn children_count(&self) -> u32 {
        self.obj().num_sink_pads().into()
    }
}
