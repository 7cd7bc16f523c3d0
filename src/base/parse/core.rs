// SPDX-License-Identifier: MPL-2.0

//! Runs a framer on `GstBaseParse`.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::{BaseParse, BaseParseFrame, BaseParseFrameFlags};
use rtppro_bitstream::framer::{Frame, Framer, Input, Place, Step};
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::{Error, MAX_UNIT_SIZE};

use super::ParseFormat;
use crate::base::{Warnings, fraction, lock, parts, rate_of};

/// The start of the next frame shows whether this one is whole. In a file it costs no delay.
const READ_AHEAD: usize = 16;

struct State<R: Framer> {
    framer: R,
    caps_rate: Option<Rate>,
    /// What the output caps were made from.
    current: Option<(R::Format, Rate)>,
    /// Since the rate last changed.
    fields: u64,
    /// The bytes skipped since the last frame, and why the first of them were.
    skipped: Option<(usize, Error)>,
    /// Bytes were left unread in the last call.
    has_rest: bool,
    /// Whether downstream wants parts of frames; `None` until it is asked.
    in_parts: Option<bool>,
    warnings: Warnings,
}

impl<R: Framer> Default for State<R> {
    fn default() -> Self {
        Self {
            framer: R::default(),
            caps_rate: None,
            current: None,
            fields: 0,
            skipped: None,
            has_rest: false,
            in_parts: None,
            warnings: Warnings::default(),
        }
    }
}

pub struct ParseCore<F: ParseFormat> {
    rate: Mutex<Option<Rate>>,
    /// Of the last seek in a raw stream.
    target: Mutex<Option<gst::ClockTime>>,
    state: Mutex<State<F::Framer>>,
    /// If parts are pushed: a frame's duration, and the time of one that has had no end yet.
    parts: Mutex<Option<(gst::ClockTime, Option<Option<gst::ClockTime>>)>>,
}

impl<F: ParseFormat> Default for ParseCore<F> {
    fn default() -> Self {
        Self {
            rate: Mutex::default(),
            target: Mutex::default(),
            state: Mutex::default(),
            parts: Mutex::default(),
        }
    }
}

type Handled = Result<(gst::FlowSuccess, u32), gst::FlowError>;

impl<F: ParseFormat> ParseCore<F> {
    pub fn set_rate(&self, value: &glib::Value) {
        *lock(&self.rate) = value.get().ok().and_then(rate_of);
    }

    pub fn rate(&self) -> glib::Value {
        fraction(*lock(&self.rate)).to_value()
    }

    pub fn start(&self, element: &BaseParse) {
        *lock(&self.state) = Default::default();
        *lock(&self.target) = Default::default();
        *lock(&self.parts) = Default::default();
        element.set_min_frame_size(1);
    }

    pub fn set_caps(&self, caps: &gst::Caps) {
        let rate = caps
            .structure(0)
            .and_then(|caps| caps.get("framerate").ok())
            .and_then(rate_of);
        lock(&self.state).caps_rate = rate.filter(|_| F::TAKES_RATE);
    }

    fn fail(element: &BaseParse, cause: &Error) -> Handled {
        gst::element_error!(
            element,
            gst::StreamError::WrongType,
            ("Cannot read this as {}: {cause}", F::CODEC)
        );
        Err(gst::FlowError::Error)
    }

    /// A raw stream has no times, so the base class could only guess the place of a seek from the
    /// bit rate, and would then give the frames there the target's time.
    pub fn src_event(
        &self,
        element: &BaseParse,
        event: gst::Event,
        parent: impl FnOnce(gst::Event) -> bool,
    ) -> bool {
        let gst::EventView::Seek(seek) = event.view() else {
            return parent(event);
        };
        let (rate, flags, start_type, start, stop_type, stop) = seek.get();
        if is_timed(element) {
            return parent(event);
        }
        let target = match start {
            gst::GenericFormattedValue::Time(time)
                if rate > 0.0 && start_type == gst::SeekType::Set =>
            {
                time
            }
            _ => None,
        };
        let before = std::mem::replace(&mut *lock(&self.target), target);
        let exact = gst::event::Seek::builder(
            rate,
            flags | gst::SeekFlags::ACCURATE,
            start_type,
            start,
            stop_type,
            stop,
        );
        let is_done = parent(exact.seqnum(event.seqnum()).build());
        if !is_done {
            *lock(&self.target) = before;
        }
        is_done
    }

    /// A seek reads on from the last frame that is known. The base class would push the frames
    /// before the target, and no sink can clip their packets, which have no duration.
    pub fn precedes_target(&self, frame: &gst::BufferRef) -> bool {
        let end = frame
            .pts()
            .or(frame.dts())
            .opt_add(lock(&self.parts).map(|parts| parts.0).or(frame.duration()));
        end.zip(*lock(&self.target))
            .is_some_and(|(end, target)| end <= target)
    }

    /// Voids a frame that has had no end, when the next begins.
    pub fn before_push(
        &self,
        element: &BaseParse,
        frame: &BaseParseFrame,
    ) -> Result<(), gst::FlowError> {
        let Some(part) = frame.buffer() else {
            return Ok(());
        };
        let now_open = (!parts::ends_frame(part)).then(|| part.pts());
        let open = lock(&self.parts)
            .as_mut()
            .and_then(|(_, open)| std::mem::replace(open, now_open));
        match open.filter(|_| !part.flags().contains(gst::BufferFlags::DELTA_UNIT)) {
            Some(pts) => element.src_pad().push(parts::void(pts)).map(drop),
            None => Ok(()),
        }
    }

    /// Says why a stream has had no frame, which the base class cannot.
    pub fn before_end(&self, element: &BaseParse) {
        let state = lock(&self.state);
        // With bytes left over, the base class drains them through `handle_frame`.
        if let (None, Some((_, cause)), false) = (&state.current, &state.skipped, state.has_rest) {
            Self::fail(element, cause).ok();
        }
    }

    pub fn handle_frame(&self, element: &BaseParse, mut frame: BaseParseFrame) -> Handled {
        let state = &mut *lock(&self.state);
        let given_rate = lock(&self.rate).or(state.caps_rate);
        let buffer = frame.buffer().ok_or(gst::FlowError::Error)?;
        if buffer.flags().contains(gst::BufferFlags::DISCONT)
            && buffer.offset() > 0
            && !is_timed(element)
        {
            state.framer.jump();
        }
        let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let available = data.len();
        let at_end = element.is_draining();
        let wants_rate = given_rate.is_none() && !is_timed(element);
        let input = Input {
            data: &data,
            at_end,
            timed: is_timed(element),
            wants_rate,
        };
        let (step, place) = if *state
            .in_parts
            .get_or_insert_with(|| parts::wants_parts(element.src_pad()))
        {
            state.framer.step_part(input)
        } else {
            (state.framer.step(input), Place::WHOLE)
        };
        drop(data);

        state.has_rest = !matches!(step, Step::Skip { len, .. } if len == available);
        element.set_min_frame_size(1);
        match step {
            Step::Need(len) => {
                let is_pulling = element.sink_pad().mode() == gst::PadMode::Pull;
                let len = len.saturating_add(if is_pulling { READ_AHEAD } else { 0 });
                element.set_min_frame_size(u32::try_from(len).unwrap_or(u32::MAX));
                Ok((gst::FlowSuccess::Ok, 0))
            }
            Step::Fail(cause) => Self::fail(element, &cause),
            Step::Skip { len, cause } => {
                state
                    .warnings
                    .post(element, &format!("Part of the stream was skipped: {cause}"));
                let (skipped, first_cause) = state.skipped.get_or_insert((0, cause));
                *skipped = skipped.saturating_add(len);
                let size = || {
                    element
                        .sink_pad()
                        .peer_query_duration::<gst::format::Bytes>()
                };
                let is_all = || {
                    (at_end && len == available)
                        || size().is_some_and(|size| *size == *skipped as u64)
                };
                if state.current.is_none() && (*skipped > MAX_UNIT_SIZE || is_all()) {
                    return Self::fail(element, first_cause);
                }
                // The base class gives up after 2 MiB of plain skipping, which is less than a frame.
                frame.set_flags(BaseParseFrameFlags::DROP | BaseParseFrameFlags::NO_FRAME);
                if let Some(buffer) = frame.buffer_mut() {
                    buffer.set_duration(gst::ClockTime::ZERO);
                }
                element
                    .finish_frame(frame, len as u32)
                    .map(|flow| (flow, 0))
            }
            Step::Frame(found) => self.finish(element, state, frame, (found, place), given_rate),
        }
    }

    fn finish(
        &self,
        element: &BaseParse,
        state: &mut State<F::Framer>,
        mut frame: BaseParseFrame,
        (found, place): (Frame<<F::Framer as Framer>::Format>, Place),
        given_rate: Option<Rate>,
    ) -> Handled {
        if let Some(text) = found.warning {
            state.warnings.post(element, text);
        }
        let rate = given_rate.or(found.rate).unwrap_or(Rate::FALLBACK);
        let current = (found.format, rate);
        let in_parts = state.in_parts == Some(true);
        if state.current.as_ref() != Some(&current) {
            if given_rate.or(found.rate).is_none() && !is_timed(element) {
                state.warnings.post(element, Rate::FALLBACK_WARNING);
            }
            if state
                .current
                .as_ref()
                .is_some_and(|before| before.1 != rate)
            {
                state.fields = 0;
            }
            element
                .src_pad()
                .push_event(gst::event::Caps::new(&parts::aligned(
                    F::caps(&current.0, rate),
                    in_parts,
                )));
            if in_parts {
                lock(&self.parts).get_or_insert_default().0 =
                    gst::ClockTime::from_nseconds(rate.time_of(1));
            }
            state.current = Some(current);
        }

        // The base class adds up durations, so each is what keeps the sum exact.
        let start = rate.time_of_part(state.fields, 2);
        state.fields += u64::from(found.fields);
        let buffer = frame.buffer_mut().ok_or(gst::FlowError::Error)?;
        buffer.set_duration(gst::ClockTime::from_nseconds(
            rate.time_of_part(state.fields, 2) - start,
        ));
        let mut flags = buffer.flags();
        flags.set(gst::BufferFlags::DELTA_UNIT, !place.opens);
        if in_parts {
            flags.set(gst::BufferFlags::MARKER, place.ends);
        }
        buffer.unset_flags(gst::BufferFlags::DELTA_UNIT | gst::BufferFlags::MARKER);
        buffer.set_flags(flags);
        if state.skipped.take().is_some() {
            buffer.set_flags(gst::BufferFlags::DISCONT);
        }
        // The next frame must do without this one's headers.
        if place.ends && self.precedes_target(buffer) {
            state.framer.jump();
        }
        // Without an output buffer, the base class would copy the frame from its pieces again.
        let mut output = match found.repaired {
            Some(repaired) => gst::Buffer::from_mut_slice(repaired),
            None => buffer
                .copy_region(gst::BufferCopyFlags::MEMORY, ..found.len)
                .map_err(|_| gst::FlowError::Error)?,
        };
        buffer
            .copy_into(output.make_mut(), gst::BUFFER_COPY_METADATA, ..)
            .map_err(|_| gst::FlowError::Error)?;
        frame.set_output_buffer(output);
        element
            .finish_frame(frame, found.len as u32)
            .map(|flow| (flow, 0))
    }
}

/// Whether the input has timestamps of its own.
fn is_timed(element: &BaseParse) -> bool {
    let segment = element.sink_pad().sticky_event::<gst::event::Segment>(0);
    segment.is_some_and(|event| event.segment().format() == gst::Format::Time)
}
