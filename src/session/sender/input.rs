// SPDX-License-Identifier: MPL-2.0

//! Probes on the source pads of `v3cdemux` that hold each buffer until its send time and convert
//! its timestamps to the continuous timeline of the RTP session.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use rtppro_bitstream::time::{MAX_TIME, Nanos};

use super::pacer::Pacer;
use crate::base::lock;

/// The operations of `rtpv3csink` that the probes on the demuxer's source pads call.
pub trait SessionControl: Send + Sync + 'static {
    /// Builds the RTP session if it does not exist yet. Called when the bin is playing and data is
    /// about to flow. Returns `false` if there is no session to send the data on.
    fn connect(&self) -> bool;
    fn start_delay(&self) -> Nanos;
    /// Returns how long to delay EOS after the last frame, so that retransmission requests can
    /// still be served. Only the first call returns the delay; later calls return 0.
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

/// The state of the blocking probe that paces one source pad of the demuxer.
struct PacingProbe<S> {
    sender: Arc<S>,
    pacer: Arc<Pacer>,
    segment: Arc<Mutex<Segment>>,
}

impl<S: SessionControl> PacingProbe<S> {
    /// Blocks until a buffer, gap event or EOS event is due, and converts its timestamps to session
    /// time. Other events pass immediately. Returns `None` if the data must be dropped.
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

/// Installs the pacing probes on a source pad of the demuxer. The probes also absorb flush events
/// and replace each segment, so downstream elements see a single open-ended segment.
pub fn attach<S: SessionControl>(pad: &gst::Pad, sender: Arc<S>, pacer: Arc<Pacer>) {
    let segment = Arc::new(Mutex::new(Segment::new()));
    let input = PacingProbe {
        sender,
        pacer: Arc::clone(&pacer),
        segment: Arc::clone(&segment),
    };
    // The probe links its own pad when it builds the session, which only a blocking probe may do.
    pad.add_probe(
        gst::PadProbeType::BLOCK | gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM,
        move |pad, info| {
            // Discard with `Handled`, because with `Drop` GStreamer 1.22 would free an event twice.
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
