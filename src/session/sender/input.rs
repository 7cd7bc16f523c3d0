// SPDX-License-Identifier: MPL-2.0

//! The demuxer's pads, where data waits for its time and gets the session's timestamps.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::time::{MAX_TIME, Nanos};

use super::pacer::Pacer;
use crate::base::lock;

/// What the pads need of their bin.
pub trait Sender: Send + Sync + 'static {
    /// The bin plays and data is about to flow. False if there is no session for it.
    fn connect(&self) -> bool;
    fn start_delay(&self) -> Nanos;
    /// How long the session stays after its last frame. Only the first call gets a time.
    fn take_linger(&self) -> Nanos;
}

type Segment = gst::FormattedSegment<gst::ClockTime>;

fn running_time(segment: &Segment, time: Option<gst::ClockTime>) -> Option<i64> {
    Some(match segment.to_running_time_full(time?)? {
        gst::Signed::Positive(time) => time.nseconds().min(MAX_TIME) as i64,
        gst::Signed::Negative(time) => -(time.nseconds().min(MAX_TIME) as i64),
    })
}

fn clock_time(time: i64) -> gst::ClockTime {
    gst::ClockTime::from_nseconds(time.clamp(0, MAX_TIME as i64) as u64)
}

struct Input<S> {
    sender: Arc<S>,
    pacer: Arc<Pacer>,
    segment: Arc<Mutex<Segment>>,
}

impl<S: Sender> Input<S> {
    /// Gives `None` for what is to be dropped.
    fn admit(&self, pad: &gst::Pad, info: &mut gst::PadProbeInfo) -> Option<()> {
        let kind = info.event().map(|event| event.type_());
        if !matches!(kind, None | Some(gst::EventType::Gap | gst::EventType::Eos)) {
            return Some(());
        }
        let bin = pad.parent()?.parent().and_downcast::<gst::Element>()?;
        (self.pacer.wait(&bin, 0) && self.sender.connect()).then_some(())?;
        let segment = lock(&self.segment).clone();
        let pace = |due: i64, end: i64| self.pacer.pace(&bin, due, end, self.sender.start_delay());
        if let Some(buffer) = info.buffer_mut() {
            let pts = running_time(&segment, buffer.pts())?;
            let dts = running_time(&segment, buffer.dts()).unwrap_or(pts);
            let end =
                running_time(&segment, buffer.pts().opt_add(buffer.duration())).unwrap_or(pts);
            let offset = pace(dts, end)?;
            let buffer = buffer.make_mut();
            buffer.set_pts(clock_time(pts + offset));
            buffer.set_dts(clock_time(dts + offset));
        } else if let gst::EventView::Gap(gap) = info.event()?.view() {
            let (start, duration) = gap.get();
            let end = running_time(&segment, start.opt_add(duration))?;
            let start = running_time(&segment, Some(start))?;
            let offset = pace(end, end)?;
            info.data = Some(gst::PadProbeData::Event(gst::event::Gap::new(
                clock_time(start + offset),
                clock_time(end - start),
            )));
        } else {
            let now = bin
                .current_running_time()
                .map_or(0, gst::ClockTime::nseconds);
            return self
                .pacer
                .wait(&bin, now + self.sender.take_linger())
                .then_some(());
        }
        Some(())
    }
}

/// Downstream of `pad` there is then one endless segment, and no flush.
pub fn attach<S: Sender>(pad: &gst::Pad, sender: Arc<S>, pacer: Arc<Pacer>) {
    let segment = Arc::new(Mutex::new(Segment::new()));
    let input = Input {
        sender,
        pacer: Arc::clone(&pacer),
        segment: Arc::clone(&segment),
    };
    // Only a blocking probe may link the pad that it is on.
    pad.add_probe(
        gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM,
        move |pad, info| {
            // GStreamer 1.22 would free a dropped event a second time.
            input
                .admit(pad, info)
                .map_or(gst::PadProbeReturn::Handled, |()| gst::PadProbeReturn::Pass)
        },
    );
    pad.add_probe(
        gst::PadProbeType::EVENT_DOWNSTREAM | gst::PadProbeType::EVENT_FLUSH,
        move |_, info| {
            match info.event().map(|event| event.view()) {
                Some(gst::EventView::FlushStart(_)) => pacer.set_flushing(true),
                Some(gst::EventView::FlushStop(_)) => pacer.set_flushing(false),
                Some(gst::EventView::SegmentDone(_)) => pacer.end_segment(),
                Some(gst::EventView::Segment(event)) => {
                    pacer.start_segment(event.seqnum());
                    *lock(&segment) = event.segment().downcast_ref().cloned().unwrap_or_default();
                    info.data = Some(gst::PadProbeData::Event(gst::event::Segment::new(
                        &Segment::new(),
                    )));
                    return gst::PadProbeReturn::Ok;
                }
                _ => return gst::PadProbeReturn::Ok,
            }
            gst::PadProbeReturn::Handled
        },
    );
}
