// SPDX-License-Identifier: MPL-2.0

//! The element: its state, events and seeking.
//!
//! A sample stream has no index, so a seek reads it again from the start and leaves out the
//! groups of frames before the target.

use std::sync::{LazyLock, Mutex};

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::outputs::{Outputs, template_name};
use super::reader::Reader;
use crate::bitstream::MAX_UNIT_SIZE;
use crate::bitstream::time::Rate;
use crate::bitstream::v3c::{Content, Item};
use crate::elements::base::v3c_caps as caps;
use crate::elements::base::{
    Metadata, Warnings, element_class, fraction, framerate_spec, lock, pad_template, rate_of,
};

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

#[derive(Debug, Clone)]
struct Seek {
    segment: gst::FormattedSegment<gst::ClockTime>,
    /// The segment is to begin with the group of frames, not at the target.
    snaps: bool,
    seqnum: gst::Seqnum,
}

#[derive(Default)]
struct State {
    caps_rate: Option<Rate>,
    reader: Option<Reader>,
    outputs: Outputs,
    seek: Option<Seek>,
    /// Once it is known where the output begins.
    segment: Option<gst::Event>,
    /// Until then, the group of frames that it may begin with.
    held: Vec<Item>,
    warnings: Warnings,
}

pub struct Imp {
    sink_pad: gst::Pad,
    rate: Mutex<Option<Rate>>,
    /// The last seek, and whether upstream is yet to act on it.
    seek: Mutex<Option<(Seek, bool)>>,
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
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
            rate: Mutex::default(),
            seek: Mutex::default(),
            state: Mutex::default(),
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
            Imp::catch_panic_pad_function(parent, || false, |imp| imp.src_event(pad, event))
        })
        .query_function(|pad, parent, query| {
            Imp::catch_panic_pad_function(parent, || false, |imp| imp.src_query(pad, query))
        })
        .build()
}

impl State {
    /// Settles where the output begins, if the held items show it.
    fn find_start(&mut self, at_end: bool) {
        let mut segment = self
            .seek
            .as_ref()
            .map_or_else(gst::FormattedSegment::new, |seek| seek.segment.clone());
        let target = segment.start().unwrap_or_default().nseconds();
        let opens = |item: &Item| item.content == Content::Vps && item.pts <= target;
        if let Some(group) = self
            .held
            .iter()
            .rev()
            .find(|item| opens(item))
            .map(|item| item.pts)
        {
            self.held.drain(
                ..self
                    .held
                    .iter()
                    .position(|item| opens(item) && item.pts == group)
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
                .map(|item| item.data.len() + size_of::<Item>())
                .sum::<usize>()
                > MAX_UNIT_SIZE)
        {
            return;
        }
        if let Some(first) = self
            .held
            .first()
            .filter(|_| self.seek.as_ref().is_some_and(|seek| seek.snaps))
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

    fn deliver(&mut self, element: &gst::Element, at_end: bool) -> Flow {
        let Some(Reader { timeline, .. }) = &mut self.reader else {
            return Ok(gst::FlowSuccess::Ok);
        };
        timeline
            .warnings
            .drain(..)
            .for_each(|text| self.warnings.post(element, &text));
        if timeline.items.is_empty() && !at_end {
            return Ok(gst::FlowSuccess::Ok);
        }
        let rate = timeline.rate();
        self.outputs
            .add_pads(element, &timeline.items, rate, source_pad);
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
            self.outputs.push(item, rate)?;
        }
        Ok(gst::FlowSuccess::Ok)
    }
}

impl Imp {
    /// Reads on with `buffer`, or to the end without one.
    fn read(&self, buffer: Option<gst::Buffer>) -> Flow {
        let (element, at_end) = (self.obj(), buffer.is_none());
        let state = &mut *lock(&self.state);
        let rate = lock(&self.rate).or(state.caps_rate);
        let reader = state.reader.get_or_insert_with(|| Reader::new(rate));
        buffer.into_iter().for_each(|buffer| reader.add(buffer));
        while let Some(reader) = &mut state.reader {
            let step = reader.step(at_end);
            let is_over = step.is_err() || (at_end && step == Ok(false));
            if is_over {
                reader.timeline.end_group();
            }
            let flow = state.deliver(element.upcast_ref(), is_over);
            match step {
                Ok(true) => drop(flow?),
                Ok(false) => return flow,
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

    fn restart(&self) {
        let state = &mut *lock(&self.state);
        state.seek = lock(&self.seek)
            .as_mut()
            .and_then(|(seek, due)| std::mem::take(due).then(|| seek.clone()));
        (state.reader, state.segment) = (None, None);
        state.held.clear();
        state.outputs.interrupt();
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Caps(caps) => {
                let rate = caps
                    .caps()
                    .structure(0)
                    .and_then(|caps| caps.get("framerate").ok());
                lock(&self.state).caps_rate = rate.and_then(rate_of);
                return true;
            }
            gst::EventView::StreamStart(_) | gst::EventView::Segment(_) => return true,
            gst::EventView::FlushStop(_) => self.restart(),
            // A source sends EOS after an error too, which does not make the stream a truncated one.
            gst::EventView::Eos(_)
                if self.sink_pad.last_flow_result() == Err(gst::FlowError::Error) => {}
            gst::EventView::Eos(_) => {
                let flow = self.read(None);
                if flow.is_ok() && lock(&self.state).outputs.is_empty() {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Demux,
                        ("The V3C sample stream has no whole unit")
                    );
                } else if let Err(
                    flow @ (gst::FlowError::NotLinked | gst::FlowError::NotNegotiated),
                ) = flow
                {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Failed,
                        ("The stream cannot go on: {flow}")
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
        let possible = rate > 0.0
            && flags.contains(gst::SeekFlags::FLUSH)
            && !flags.contains(gst::SeekFlags::SEGMENT);
        if !possible
            || segment
                .do_seek(rate, flags, start_type, start, stop_type, stop)
                .is_none()
        {
            return false;
        }
        let seek = Seek {
            segment,
            snaps: flags.contains(gst::SeekFlags::KEY_UNIT),
            seqnum: event.seqnum(),
        };
        // Each sink passes the same seek up.
        if lock(&self.seek)
            .as_ref()
            .is_some_and(|(last, _)| last.seqnum == seek.seqnum)
        {
            return true;
        }
        *lock(&self.seek) = Some((seek, true));
        let (set, none) = (gst::SeekType::Set, gst::SeekType::None);
        let to_start = gst::event::Seek::builder(
            1.0,
            gst::SeekFlags::FLUSH,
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
}

impl ObjectImpl for Imp {
    fn properties() -> &'static [glib::ParamSpec] {
        static SPECS: LazyLock<[glib::ParamSpec; 1]> = LazyLock::new(|| [framerate_spec()]);
        &*SPECS
    }

    fn set_property(&self, _id: usize, value: &glib::Value, _spec: &glib::ParamSpec) {
        *lock(&self.rate) = value.get().ok().and_then(rate_of);
    }

    fn property(&self, _id: usize, _spec: &glib::ParamSpec) -> glib::Value {
        fraction(*lock(&self.rate)).to_value()
    }

    fn constructed(&self) {
        self.parent_constructed();
        self.obj()
            .add_pad(&self.sink_pad)
            .expect("it is the first pad");
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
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
        }
        result
    }
}
