// SPDX-License-Identifier: MPL-2.0

//! The format-independent parser logic, which drives a `Framer` from `GstBaseParse`.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::*;
use gst_base::{BaseParse, BaseParseFrame, BaseParseFrameFlags};
use rtppro_bitstream::framer::{Frame, Framer, Input, Step, SubframePosition};
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::{Error, MAX_UNIT_SIZE};

use super::ParseFormat;
use crate::base::{Warnings, fraction, lock, log, rate_of, subframes};

/// The number of extra bytes to request in pull mode. The start of the next frame shows whether the
/// current frame is complete, and reading ahead in a file adds no latency.
const READ_AHEAD: usize = 16;

struct State<R: Framer> {
    framer: R,
    caps_rate: Option<Rate>,
    /// The stream format and frame rate from which the current output caps were built.
    current: Option<(R::Format, Rate)>,
    /// The number of video fields (two per frame) output since the frame rate last changed.
    fields: u64,
    /// The number of bytes skipped since the last frame, and the error that caused the first skip.
    skipped: Option<(usize, Error)>,
    /// False if the last `handle_frame` call skipped all of its input, leaving nothing to drain.
    has_unread_input: bool,
    /// Whether downstream wants subframes (tiles or fragments). `None` until it has been queried.
    in_subframes: Option<bool>,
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
            has_unread_input: false,
            in_subframes: None,
            warnings: Warnings::default(),
        }
    }
}

/// The implementation shared by the parser elements, generic over the codec `F`.
pub struct ParseCore<F: ParseFormat> {
    rate: Mutex<Option<Rate>>,
    /// The target position of the last seek in a stream without timestamps.
    seek_target: Mutex<Option<gst::ClockTime>>,
    state: Mutex<State<F::Framer>>,
    /// Set only when the parser outputs subframes. Holds the frame duration and, while a frame's
    /// last subframe is still to be pushed, the PTS of that frame.
    parts: Mutex<Option<(gst::ClockTime, Option<Option<gst::ClockTime>>)>>,
}

impl<F: ParseFormat> Default for ParseCore<F> {
    fn default() -> Self {
        Self {
            rate: Mutex::default(),
            seek_target: Mutex::default(),
            state: Mutex::default(),
            parts: Mutex::default(),
        }
    }
}

type HandleFrameResult = Result<(gst::FlowSuccess, u32), gst::FlowError>;

impl<F: ParseFormat> ParseCore<F> {
    pub fn set_rate(&self, value: &glib::Value) {
        *lock(&self.rate) = value.get().ok().and_then(rate_of);
    }

    pub fn rate(&self) -> glib::Value {
        fraction(*lock(&self.rate)).to_value()
    }

    pub fn start(&self, element: &BaseParse) {
        *lock(&self.state) = Default::default();
        *lock(&self.seek_target) = Default::default();
        *lock(&self.parts) = Default::default();
        element.set_min_frame_size(1);
    }

    pub fn set_caps(&self, caps: &gst::Caps) {
        let rate = caps
            .structure(0)
            .and_then(|caps| caps.get("framerate").ok())
            .and_then(rate_of);
        lock(&self.state).caps_rate = rate.filter(|_| F::HAS_FRAMERATE_PROPERTY);
    }

    fn fail(element: &BaseParse, cause: &Error) -> HandleFrameResult {
        gst::element_error!(
            element,
            gst::StreamError::WrongType,
            ("Cannot read this as {}: {cause}", F::CODEC)
        );
        Err(gst::FlowError::Error)
    }

    /// Handles an upstream event, and makes every seek in a stream without timestamps accurate.
    /// Otherwise the base class would estimate the byte offset from the bit rate, and would stamp
    /// whichever frame it found there with the target time.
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
        if has_upstream_timestamps(element) {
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
        let before = std::mem::replace(&mut *lock(&self.seek_target), target);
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
            *lock(&self.seek_target) = before;
        }
        is_done
    }

    /// Returns whether `frame` ends at or before the seek target and must be dropped. An accurate
    /// seek resumes parsing at the last known frame, and the base class would push the frames from
    /// there to the target. A sink cannot clip their RTP packets, which have no duration.
    pub fn precedes_seek_target(&self, frame: &gst::BufferRef) -> bool {
        let end = frame
            .pts()
            .or(frame.dts())
            .opt_add(lock(&self.parts).map(|parts| parts.0).or(frame.duration()));
        end.zip(*lock(&self.seek_target))
            .is_some_and(|(end, target)| end <= target)
    }

    /// Pushes a discard marker if a new frame starts before the previous frame's last subframe was
    /// pushed, so that downstream drops the unfinished frame.
    pub fn before_push(
        &self,
        element: &BaseParse,
        frame: &BaseParseFrame,
    ) -> Result<(), gst::FlowError> {
        let Some(part) = frame.buffer() else {
            return Ok(());
        };
        let now_open = (!subframes::ends_frame(part)).then(|| part.pts());
        let open = lock(&self.parts)
            .as_mut()
            .and_then(|(_, open)| std::mem::replace(open, now_open));
        match open.filter(|_| !part.flags().contains(gst::BufferFlags::DELTA_UNIT)) {
            Some(pts) => element
                .src_pad()
                .push(subframes::discard_marker(pts))
                .map(drop),
            None => Ok(()),
        }
    }

    /// Called at EOS. If no frame was found, posts an error with the cause, which the base class's
    /// own error would not include.
    pub fn report_if_no_frames(&self, element: &BaseParse) {
        let state = lock(&self.state);
        // If input remains, the base class drains it through `handle_frame`, which posts the error.
        if let (None, Some((_, cause)), false) =
            (&state.current, &state.skipped, state.has_unread_input)
        {
            Self::fail(element, cause).ok();
        }
    }

    pub fn handle_frame(
        &self,
        element: &BaseParse,
        mut frame: BaseParseFrame,
    ) -> HandleFrameResult {
        let state = &mut *lock(&self.state);
        let given_rate = lock(&self.rate).or(state.caps_rate);
        let buffer = frame.buffer().ok_or(gst::FlowError::Error)?;
        if buffer.flags().contains(gst::BufferFlags::DISCONT)
            && buffer.offset() > 0
            && !has_upstream_timestamps(element)
        {
            state.framer.jump();
        }
        let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let available = data.len();
        let at_end = element.is_draining();
        let wants_rate = given_rate.is_none() && !has_upstream_timestamps(element);
        let input = Input {
            data: &data,
            at_end,
            timed: has_upstream_timestamps(element),
            wants_rate,
        };
        let (step, place) = if *state
            .in_subframes
            .get_or_insert_with(|| subframes::peer_prefers_subframes(element.src_pad()))
        {
            state.framer.step_subframe(input)
        } else {
            (state.framer.step(input), SubframePosition::WHOLE)
        };
        drop(data);

        state.has_unread_input = !matches!(step, Step::Skip { len, .. } if len == available);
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
                // Drop the bytes as a frame instead of skipping them. The base class fails after
                // skipping 2 MiB, and a single damaged frame can be larger than that.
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
        (found, place): (Frame<<F::Framer as Framer>::Format>, SubframePosition),
        given_rate: Option<Rate>,
    ) -> HandleFrameResult {
        if let Some(text) = found.warning {
            state.warnings.post(element, text);
        }
        let rate = given_rate.or(found.rate).unwrap_or(Rate::FALLBACK);
        let current = (found.format, rate);
        let in_subframes = state.in_subframes == Some(true);
        if state.current.as_ref() != Some(&current) {
            if given_rate.or(found.rate).is_none() && !has_upstream_timestamps(element) {
                state.warnings.post(element, Rate::FALLBACK_WARNING);
            }
            if state
                .current
                .as_ref()
                .is_some_and(|before| before.1 != rate)
            {
                state.fields = 0;
            }
            let caps = subframes::aligned(F::caps(&current.0, rate), in_subframes);
            log::debug!(element, "Setting the output caps {caps}");
            element.src_pad().push_event(gst::event::Caps::new(&caps));
            if in_subframes {
                lock(&self.parts).get_or_insert_default().0 =
                    gst::ClockTime::from_nseconds(rate.time_of(1));
            }
            state.current = Some(current);
        }

        // The base class computes timestamps by summing durations. Each duration is therefore the
        // difference of two exact times, so that rounding errors do not accumulate.
        let start = rate.time_of_part(state.fields, 2);
        state.fields += u64::from(found.fields);
        let buffer = frame.buffer_mut().ok_or(gst::FlowError::Error)?;
        buffer.set_duration(gst::ClockTime::from_nseconds(
            rate.time_of_part(state.fields, 2) - start,
        ));
        let mut flags = buffer.flags();
        flags.set(gst::BufferFlags::DELTA_UNIT, !place.opens);
        if in_subframes {
            flags.set(gst::BufferFlags::MARKER, place.ends);
        }
        buffer.unset_flags(gst::BufferFlags::DELTA_UNIT | gst::BufferFlags::MARKER);
        buffer.set_flags(flags);
        if state.skipped.take().is_some() {
            buffer.set_flags(gst::BufferFlags::DISCONT);
        }
        // This frame will be dropped by the seek, so the next frame cannot rely on its headers.
        if place.ends && self.precedes_seek_target(buffer) {
            state.framer.jump();
        }
        // Set an output buffer, or the base class would copy the frame out of its adapter again.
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

/// Returns whether upstream provides timestamps, which is indicated by a segment in time format.
fn has_upstream_timestamps(element: &BaseParse) -> bool {
    let segment = element.sink_pad().sticky_event::<gst::event::Segment>(0);
    segment.is_some_and(|event| event.segment().format() == gst::Format::Time)
}
