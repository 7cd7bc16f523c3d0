// SPDX-License-Identifier: MPL-2.0

//! The implementation of `v3cdemux`: streaming state, event handling and seeking.
//!
//! A sample stream has no index, so a seek rereads the stream from the start and discards the
//! groups of frames before the seek target.

use std::collections::BTreeMap;
use std::sync::{Mutex, OnceLock};

use gst::prelude::*;
use gst::subclass::prelude::*;
use rtppro_bitstream::MAX_UNIT_SIZE;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_bitstream::v3c::{Content, TimedUnit};

use super::outputs::{Outputs, template_name};
use super::reader::{Reader, Step};
use crate::base::v3c_caps as caps;
use crate::base::{
    FRAMERATE_BLURB, Metadata, Warnings, element_class, fraction, lock, pad_template, rate_of,
};

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// A callback that inspects access units before the demuxer pushes them.
type Preview = Box<dyn Fn(&[TimedUnit]) + Send + Sync>;

#[derive(Debug, Clone)]
struct Seek {
    segment: gst::FormattedSegment<gst::ClockTime>,
    /// Whether this is a key-unit seek, whose segment starts at the beginning of the group of
    /// frames that contains the target.
    is_key_unit: bool,
    seqnum: gst::Seqnum,
    flushes: bool,
}

#[derive(Default)]
struct State {
    caps_rate: Option<Rate>,
    reader: Option<Reader>,
    outputs: Outputs,
    seek: Option<Seek>,
    /// The output segment event. `None` until the start position of the output is known.
    segment: Option<gst::Event>,
    /// Access units that have not been pushed yet. Until `segment` is known, these are the group of
    /// frames with which the output may start.
    held: Vec<TimedUnit>,
    /// The end time of the last frame that was pushed.
    position: Nanos,
    warnings: Warnings,
}

#[derive(glib::Properties)]
#[properties(wrapper_type = super::V3cDemux)]
pub struct V3cDemux {
    sink_pad: gst::Pad,
    pub(super) preview: OnceLock<Preview>,
    #[property(
        name = "framerate", get = Self::framerate, set = Self::set_framerate, type = gst::Fraction,
        nick = "Frame rate",
        blurb = FRAMERATE_BLURB,
        minimum = gst::Fraction::new(0, 1),
        mutable_ready
    )]
    rate: Mutex<Option<Rate>>,
    /// The most recent seek, and whether it is still pending upstream.
    seek: Mutex<Option<(Seek, bool)>>,
    state: Mutex<State>,
    /// The first access unit of each source pad, keyed by pad name. The entry is inserted before
    /// `pad-added` is emitted.
    first_units: Mutex<BTreeMap<String, Vec<u8>>>,
}

#[glib::object_subclass]
impl ObjectSubclass for V3cDemux {
    const NAME: &'static str = "GstRtpProV3cDemux";
    type Type = super::V3cDemux;
    type ParentType = gst::Element;

    fn with_class(class: &Self::Class) -> Self {
        let template = class
            .pad_template("sink")
            .expect("the class has this template");
        let sink_pad = gst::Pad::builder_from_template(&template)
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.read(Some(buffer)),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.sink_event(event))
            })
            .build();
        Self {
            sink_pad,
            preview: OnceLock::new(),
            rate: Mutex::default(),
            seek: Mutex::default(),
            state: Mutex::default(),
            first_units: Mutex::default(),
        }
    }
}

fn templates() -> Vec<gst::PadTemplate> {
    let sources = Content::ALL.map(|content| {
        pad_template(
            template_name(content),
            gst::PadPresence::Sometimes,
            &caps::of_content(content),
        )
    });
    [
        &[pad_template(
            "sink",
            gst::PadPresence::Always,
            &caps::sample_stream(),
        )],
        &sources[..],
    ]
    .concat()
}

fn source_pad(template: &gst::PadTemplate, name: String) -> gst::Pad {
    gst::Pad::builder_from_template(template)
        .name(name)
        .event_function(|pad, parent, event| {
            V3cDemux::catch_panic_pad_function(parent, || false, |imp| imp.src_event(pad, event))
        })
        .query_function(|pad, parent, query| {
            V3cDemux::catch_panic_pad_function(parent, || false, |imp| imp.src_query(pad, query))
        })
        .build()
}

impl State {
    /// Discards the groups of frames before the seek target, and creates the output segment once
    /// the held access units reach the target, the size limit or the end of the stream.
    fn find_start(&mut self, at_end: bool) {
        let mut segment = self
            .seek
            .as_ref()
            .map_or_else(gst::FormattedSegment::new, |seek| seek.segment.clone());
        let target = segment.start().unwrap_or_default().nseconds();
        let starts_group = |item: &TimedUnit| item.content == Content::Vps && item.pts <= target;
        if let Some(group) = self
            .held
            .iter()
            .rev()
            .find(|item| starts_group(item))
            .map(|item| item.pts)
        {
            self.held.drain(
                ..self
                    .held
                    .iter()
                    .position(|item| starts_group(item) && item.pts == group)
                    .unwrap_or(0),
            );
        }
        let reached = self
            .held
            .last()
            .is_some_and(|item| item.dts + item.duration > target);
        if !(reached
            || at_end
            || self
                .held
                .iter()
                .map(|item| item.data.len() + size_of::<TimedUnit>())
                .sum::<usize>()
                > MAX_UNIT_SIZE)
        {
            return;
        }
        if let Some(first) = self
            .held
            .first()
            .filter(|_| self.seek.as_ref().is_some_and(|seek| seek.is_key_unit))
        {
            let start = gst::ClockTime::from_nseconds(first.pts);
            segment.set_start(start);
            segment.set_time(start);
            segment.set_position(start);
        }
        self.segment = Some(
            gst::event::Segment::builder(&segment)
                .seqnum_if_some(self.seek.as_ref().map(|seek| seek.seqnum))
                .build(),
        );
    }

    /// The running time that the output has reached.
    fn running_time(&self) -> Option<gst::ClockTime> {
        let gst::EventView::Segment(event) = self.segment.as_ref()?.view() else {
            return None;
        };
        let segment = event.segment().downcast_ref::<gst::ClockTime>()?;
        let position = gst::ClockTime::from_nseconds(self.position);
        segment.to_running_time(position.min(segment.stop().unwrap_or(position)))
    }

    fn deliver(&mut self, imp: &V3cDemux, at_end: bool) -> Flow {
        let element = imp.obj();
        let element: &gst::Element = element.upcast_ref();
        let Some(Reader { timeline, .. }) = &mut self.reader else {
            return Ok(gst::FlowSuccess::Ok);
        };
        for text in timeline.warnings.drain(..) {
            self.warnings.post(element, &text);
        }
        if timeline.items.is_empty() && !at_end {
            return Ok(gst::FlowSuccess::Ok);
        }
        let rate = timeline.rate();
        if let Some(callback) = imp.preview.get() {
            callback(&timeline.items);
        }
        self.outputs
            .add_pads(element, &timeline.items, rate, |template, name, first| {
                lock(&imp.first_units).insert(name.clone(), first.data.clone());
                source_pad(template, name)
            });
        self.held.append(&mut timeline.items);
        if self.segment.is_none() {
            self.find_start(at_end);
        }
        let Some(gst::EventView::Segment(segment)) =
            self.segment.as_ref().map(|event| event.view())
        else {
            return Ok(gst::FlowSuccess::Ok);
        };
        let segment = segment.to_owned();
        self.outputs.advance(&segment, 0);
        let stop = self
            .seek
            .as_ref()
            .and_then(|seek| seek.segment.stop())
            .map(gst::ClockTime::nseconds);
        for item in self.held.drain(..) {
            if stop.is_some_and(|stop| item.dts >= stop) {
                return Err(gst::FlowError::Eos);
            }
            self.outputs.advance(&segment, item.dts);
            self.position = self.position.max(item.pts + item.duration);
            self.outputs.push(item, rate)?;
        }
        Ok(gst::FlowSuccess::Ok)
    }
}

impl V3cDemux {
    pub fn first_unit(&self, pad: &gst::Pad) -> Option<Vec<u8>> {
        lock(&self.first_units).get(pad.name().as_str()).cloned()
    }

    /// Parses `buffer` and pushes the completed access units. `None` signals the end of the input
    /// and drains the remaining data.
    fn read(&self, buffer: Option<gst::Buffer>) -> Flow {
        let at_end = buffer.is_none();
        let state = &mut *lock(&self.state);
        let rate = lock(&self.rate).or(state.caps_rate);
        let reader = state.reader.get_or_insert_with(|| Reader::new(rate));
        if let Some(buffer) = buffer {
            reader.add(&buffer.map_readable().map_err(|_| gst::FlowError::Error)?);
        }
        while let Some(reader) = &mut state.reader {
            let step = reader.step(at_end);
            let is_over = step.is_err() || (at_end && step == Ok(Step::Starved));
            if is_over {
                reader.timeline.end_group();
            }
            let flow = state.deliver(self, is_over);
            match step {
                Ok(Step::Starved) => return flow,
                Ok(step) => {
                    flow?;
                    if step == Step::Skipped {
                        state.outputs.mark_discont();
                    }
                }
                Err(cause) => {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Demux,
                        ("Cannot read this as a V3C sample stream: {cause}")
                    );
                    state.reader = None;
                }
            }
        }
        Err(gst::FlowError::Error)
    }

    /// Resets the parser when upstream restarts the stream, after a flush or a non-flushing seek.
    fn restart(&self) {
        let state = &mut *lock(&self.state);
        let reached = state.running_time();
        state.seek = lock(&self.seek)
            .as_mut()
            .and_then(|(seek, due)| std::mem::take(due).then(|| seek.clone()));
        if let (Some(seek), Some(reached)) =
            (state.seek.as_mut().filter(|seek| !seek.flushes), reached)
        {
            seek.segment.set_base(reached);
        }
        let flushes = state.seek.as_ref().is_none_or(|seek| seek.flushes);
        state.reader = None;
        state.segment = None;
        state.position = 0;
        state.held.clear();
        state.outputs.interrupt(flushes);
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Caps(caps) => {
                let rate = caps
                    .caps()
                    .structure(0)
                    .and_then(|caps| caps.get("framerate").ok());
                let rate = rate.and_then(rate_of);
                let state = &mut *lock(&self.state);
                let has_changed = std::mem::replace(&mut state.caps_rate, rate) != rate;
                if let Some((reader, rate)) = state.reader.as_mut().zip(rate)
                    && has_changed
                    && lock(&self.rate).is_none()
                {
                    reader.timeline.change_rate(rate);
                }
                return true;
            }
            gst::EventView::StreamStart(_) => return true,
            gst::EventView::Segment(_) => {
                if lock(&self.seek)
                    .as_ref()
                    .is_some_and(|(seek, due)| *due && !seek.flushes)
                {
                    self.restart();
                }
                return true;
            }
            gst::EventView::SegmentDone(_) => {
                self.read(None).ok();
                let position = gst::ClockTime::from_nseconds(lock(&self.state).position);
                let event = gst::event::SegmentDone::builder(position)
                    .seqnum(event.seqnum())
                    .build();
                return gst::Pad::event_default(&self.sink_pad, Some(&*self.obj()), event);
            }
            gst::EventView::FlushStop(_) => self.restart(),
            // A source also sends EOS after a flow error. Do not report that as a truncated stream.
            gst::EventView::Eos(_)
                if self.sink_pad.last_flow_result() == Err(gst::FlowError::Error) => {}
            gst::EventView::Eos(_) => {
                let flow = self.read(None);
                if flow.is_ok() && lock(&self.state).outputs.is_empty() {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Demux,
                        ("The V3C sample stream contains no complete V3C unit")
                    );
                } else if let Err(
                    flow @ (gst::FlowError::NotLinked | gst::FlowError::NotNegotiated),
                ) = flow
                {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Failed,
                        ("Streaming stopped: {flow}")
                    );
                }
            }
            _ => {}
        }
        gst::Pad::event_default(&self.sink_pad, Some(&*self.obj()), event)
    }

    fn src_event(&self, pad: &gst::Pad, event: gst::Event) -> bool {
        let gst::EventView::Seek(request) = event.view() else {
            return gst::Pad::event_default(pad, Some(&*self.obj()), event);
        };
        let (rate, flags, start_type, start, stop_type, stop) = request.get();
        let (gst::GenericFormattedValue::Time(start), gst::GenericFormattedValue::Time(stop)) =
            (start, stop)
        else {
            return false;
        };
        let mut segment = gst::FormattedSegment::<gst::ClockTime>::new();
        if rate <= 0.0
            || segment
                .do_seek(rate, flags, start_type, start, stop_type, stop)
                .is_none()
        {
            return false;
        }
        let seek = Seek {
            segment,
            is_key_unit: flags.contains(gst::SeekFlags::KEY_UNIT),
            seqnum: event.seqnum(),
            flushes: flags.contains(gst::SeekFlags::FLUSH),
        };
        // Every downstream sink forwards the same seek event, so handle each seqnum only once.
        if lock(&self.seek)
            .as_ref()
            .is_some_and(|(last, _)| last.seqnum == seek.seqnum)
        {
            return true;
        }
        *lock(&self.seek) = Some((seek, true));
        let set = gst::SeekType::Set;
        let none = gst::SeekType::None;
        let to_start = gst::event::Seek::builder(
            1.0,
            flags & (gst::SeekFlags::FLUSH | gst::SeekFlags::SEGMENT),
            set,
            Some(gst::format::Bytes::ZERO),
            none,
            gst::format::Bytes::NONE,
        );
        let done = self
            .sink_pad
            .push_event(to_start.seqnum(event.seqnum()).build());
        lock(&self.seek).take_if(|_| !done);
        done
    }

    fn src_query(&self, pad: &gst::Pad, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Seeking(query) => {
                let mut upstream = gst::query::Seeking::new(gst::Format::Bytes);
                let seekable = query.format() == gst::Format::Time
                    && self.sink_pad.peer_query(&mut upstream)
                    && upstream.result().0;
                let none = gst::GenericFormattedValue::none_for_format(query.format());
                query.set(
                    seekable,
                    gst::GenericFormattedValue::new(query.format(), 0),
                    none,
                );
                true
            }
            _ => gst::Pad::query_default(pad, Some(&*self.obj()), query),
        }
    }

    fn framerate(&self) -> gst::Fraction {
        fraction(*lock(&self.rate))
    }

    fn set_framerate(&self, framerate: gst::Fraction) {
        *lock(&self.rate) = rate_of(framerate);
    }
}

#[glib::derived_properties]
impl ObjectImpl for V3cDemux {
    fn constructed(&self) {
        self.parent_constructed();
        self.obj()
            .add_pad(&self.sink_pad)
            .expect("it is the first pad");
    }
}

impl GstObjectImpl for V3cDemux {}

impl ElementImpl for V3cDemux {
    element_class!(
        Metadata {
            long_name: "V3C demuxer",
            description: "Splits a V3C or V-DMC sample stream into its components"
        },
        "Codec/Demuxer",
        templates()
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            let state = std::mem::take(&mut *lock(&self.state));
            state.outputs.remove_from(self.obj().upcast_ref());
            *lock(&self.seek) = None;
            lock(&self.first_units).clear();
        }
        result
    }
}
