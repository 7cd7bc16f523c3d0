// SPDX-License-Identifier: MPL-2.0

//! The streaming state of `rtpprosink`, which timestamps and sends frames and generates the SDP.

use std::sync::{Arc, Mutex};

use gst::prelude::*;
use gst_base::BaseSink;
use gst_base::prelude::*;
use rtppro_bitstream::time::{MAX_TIME, MILLISECOND, Nanos, Rate, SECOND};
use rtppro_engine::SendError;
use rtppro_udp::Route;

use super::payloader::{self, Payloader};
use super::properties::SinkProperties;
use super::reporter::{Reporter, SenderState};
use super::wire::{PacketWriter, Timebase};
use crate::base::transport::error::Result;
use crate::base::transport::sdp_file::write_sdp;
use crate::base::{NegotiationError, log, rate_of, subframes};
use crate::link::member::now;
use crate::sdp::Session;
use crate::sdp::link::{Destination, is_source_specific};

/// The longest time over which one frame's packets are paced, even if the frame lasts longer.
const MAX_SPREAD: Nanos = SECOND;

pub struct Stream {
    category: gst::DebugCategory,
    pub wire: PacketWriter,
    properties: SinkProperties,
    input: Option<(gst::Structure, Box<dyn Payloader>)>,
    session: Option<Session>,
    /// The monotonic time at which `start-delay` ends and sending may begin.
    start: Option<Nanos>,
    /// The timestamp of the last frame, and the expected timestamp of the next frame.
    times: Option<(Nanos, Nanos)>,
    /// The number of bytes received so far of the current frame, if it is arriving in subframes.
    open: Option<usize>,
    last_len: Option<usize>,
}

fn destination(route: &Route) -> Destination {
    // Find the local IP address for the route by connecting a UDP socket, which sends no packets.
    let own_address = || {
        let mut route = route.clone();
        route.from.set_port(0);
        let socket = route.open().ok()?;
        socket.connect(&route.to.into()).ok()?;
        Some(socket.local_addr().ok()?.as_socket()?.ip()).filter(|own| !own.is_unspecified())
    };
    Destination {
        address: route.to,
        source: is_source_specific(route.to.ip())
            .then(own_address)
            .flatten(),
    }
}

impl Stream {
    pub fn new(
        sink: &BaseSink,
        properties: SinkProperties,
        ledger: &Arc<Mutex<SenderState>>,
    ) -> Result<Self> {
        let routes = properties.link.routes()?;
        for (index, route) in routes.iter().enumerate() {
            log::debug!(sink, "Sending path {index} to {}", route.to);
        }
        let reporter = Reporter::new(
            sink.upcast_ref(),
            &routes,
            properties.link.circuit_breaker,
            ledger,
        )?;
        let wire = PacketWriter::new(routes, reporter, &properties.link)?;
        Ok(Self {
            category: log::own_category(sink),
            wire,
            properties,
            input: None,
            session: None,
            start: None,
            times: None,
            open: None,
            last_len: None,
        })
    }

    pub fn configure(
        &mut self,
        properties: SinkProperties,
        caps: Option<&gst::StructureRef>,
    ) -> std::result::Result<(), NegotiationError> {
        self.properties = properties;
        match (&mut self.input, caps) {
            (Some((input, payloader)), caps)
                if caps.is_none_or(|caps| caps.name() == input.name()) =>
            {
                if let Some(caps) = caps {
                    *input = caps.to_owned();
                }
                payloader.configure(&self.properties, input)
            }
            (Some(_), _) => Err(NegotiationError::Incompatible(
                "the codec cannot change, as receivers have the SDP",
            )),
            (None, Some(caps)) => {
                self.input = Some((caps.to_owned(), payloader::new(&self.properties, caps)?));
                Ok(())
            }
            (None, None) => Ok(()),
        }
    }

    pub fn takes_parts(&self) -> bool {
        self.input
            .as_ref()
            .is_some_and(|(input, _)| subframes::has_subframe_alignment(input))
    }

    /// Estimates the total size in bytes of the frame that starts with `buffer`.
    fn expected_len(&self, buffer: &gst::Buffer) -> usize {
        let side = |name| {
            self.input
                .as_ref()
                .and_then(|(input, _)| input.get::<i32>(name).ok())
                .map_or(0, |side| side.unsigned_abs() as usize)
        };
        if self.takes_parts() {
            self.last_len
                .unwrap_or(side("width").saturating_mul(side("height")) / 2)
                .max(buffer.size())
        } else {
            buffer.size()
        }
    }

    fn rate(&self) -> Option<Rate> {
        rate_of(self.input.as_ref()?.0.get("framerate").ok()?)
    }

    /// Generates the SDP and, if it has changed, writes it to `sdp-location` and returns it. For
    /// the first SDP, the format parameters are read from `frame`.
    pub fn describe(&mut self, sink: &BaseSink, frame: Option<&[u8]>) -> Result<Option<String>> {
        let rate = self.rate();
        let Some((_, payloader)) = &mut self.input else {
            return Ok(None);
        };
        if let Some(frame) = frame.filter(|_| self.session.is_none()) {
            payloader.preview(frame, sink, &mut self.wire);
        }
        let Some(format) = payloader.take_format() else {
            return Ok(None);
        };
        let link = &self.properties.link;
        let destinations: Vec<_> = self.wire.routes().map(destination).collect();
        let mut session = Session::of_link(&format, rate, &destinations, link.ttl_mc as u8);
        if let Some(earlier) = &self.session {
            session.supersede(earlier);
        }
        let text = session.to_string();
        if self
            .session
            .replace(session)
            .is_some_and(|earlier| earlier.to_string() == text)
        {
            return Ok(None);
        }
        log::debug!(sink, "The stream has the SDP {text:?}");
        if let Some(location) = &link.sdp_location {
            write_sdp(location, &text)?;
        }
        self.start
            .get_or_insert(now() + Nanos::from(link.start_delay) * MILLISECOND);
        Ok(Some(text))
    }

    /// Returns the time remaining until `start-delay` has elapsed.
    pub fn delay(&self) -> Nanos {
        self.start.map_or(0, |start| start.saturating_sub(now()))
    }

    /// Returns a frame's timestamp and duration. A frame without a timestamp is placed directly
    /// after the previous frame.
    fn time(&mut self, buffer: &gst::Buffer) -> (Nanos, Nanos) {
        let nanos = |time: Option<gst::ClockTime>| time.map(|time| time.nseconds().min(MAX_TIME));
        let time =
            nanos(buffer.pts().or(buffer.dts())).unwrap_or(self.times.map_or(0, |(_, next)| next));
        let duration = nanos(buffer.duration())
            .filter(|&duration| duration > 0 || !self.takes_parts())
            .or_else(|| Some(self.rate()?.time_of(1)))
            .or_else(|| time.checked_sub(self.times?.0).filter(|&step| step > 0))
            .unwrap_or(Rate::FALLBACK.time_of(1));
        self.times = Some((time, (time + duration).min(MAX_TIME)));
        (time, duration)
    }

    fn begin_frame(&mut self, sink: &BaseSink, buffer: &gst::Buffer) -> Nanos {
        let is_muted = self.delay() > 0;
        if std::mem::replace(&mut self.wire.is_muted, is_muted) != is_muted {
            self.resend_configuration();
        }
        let pads = self
            .input
            .as_ref()
            .is_some_and(|(_, payloader)| payloader.needs_padding());
        let (time, duration) = self.time(buffer);
        let segment = sink.segment().downcast::<gst::ClockTime>().ok();
        let running_time = segment
            .as_ref()
            .and_then(|segment| segment.to_running_time(gst::ClockTime::from_nseconds(time)));
        let running_time = running_time
            .map_or(time, gst::ClockTime::nseconds)
            .min(MAX_TIME);
        let base_time = sink.base_time().map_or(0, gst::ClockTime::nseconds);
        self.wire.begin_frame(
            Timebase {
                clock: sink.clock(),
                base_time,
                anchor: (time, running_time),
            },
            pads,
        );

        let speed = segment.map_or(1.0, |segment| segment.rate().abs());
        let pacing = if sink.is_sync() {
            self.properties.link.pacing
        } else {
            0.0
        };
        let start = (running_time + sink.latency().nseconds())
            .saturating_add_signed(sink.ts_offset())
            .saturating_sub(sink.render_delay().nseconds());
        let spread = ((duration as f64 * pacing / speed) as Nanos).min(MAX_SPREAD);
        self.wire
            .pacer
            .begin(start.min(MAX_TIME), spread, self.expected_len(buffer));
        time
    }

    pub fn send(
        &mut self,
        sink: &BaseSink,
        buffer: &gst::Buffer,
    ) -> std::result::Result<(), gst::FlowError> {
        gst::log!(
            self.category,
            obj = sink,
            "Sending {} bytes at {}",
            buffer.size(),
            buffer.pts().display()
        );
        let data = buffer.map_readable().map_err(|_| gst::FlowError::Error)?;
        let open = self
            .open
            .take()
            .zip(self.times)
            .filter(|(_, (time, _))| buffer.pts().is_none_or(|pts| pts.nseconds() == *time));
        if buffer.size() == 0 {
            if subframes::is_discard_marker(buffer) {
                log::debug!(
                    sink,
                    "Dropped the rest of a frame: upstream has abandoned it"
                );
                self.wire.reporter.ledger().counts.frames_dropped += 1;
            }
            self.open = open
                .map(|open| open.0)
                .filter(|_| !subframes::ends_frame(buffer));
            return Ok(());
        }
        let (len, time) = match open {
            Some((len, (time, _))) => (len + buffer.size(), time),
            None => (buffer.size(), self.begin_frame(sink, buffer)),
        };
        let is_muted = self.wire.is_muted;
        let (_, payloader) = self.input.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        let is_sent = match payloader.send(&data, time, sink, &mut self.wire) {
            Ok(()) => !is_muted,
            Err(SendError::Stopped) => return Err(self.wire.flow),
            Err(SendError::Malformed(cause)) => {
                self.wire
                    .warnings
                    .post(sink, &format!("A damaged frame was dropped: {cause}"));
                false
            }
            Err(SendError::Unsupported(cause)) => {
                gst::element_error!(sink, gst::StreamError::Format, ("{cause}"));
                return Err(gst::FlowError::Error);
            }
        };
        if self.takes_parts() && !subframes::ends_frame(buffer) {
            self.open = Some(len);
            return Ok(());
        }
        if is_muted {
            log::debug!(sink, "Dropped a frame: start-delay has not ended");
        }
        self.last_len = Some(len);
        let counts = &mut self.wire.reporter.ledger().counts;
        *if is_sent {
            &mut counts.frames_out
        } else {
            &mut counts.frames_dropped
        } += 1;
        Ok(())
    }

    pub fn resend_configuration(&mut self) {
        if let Some((_, payloader)) = &mut self.input {
            payloader.resend_configuration();
        }
    }

    /// Handles a flush, after which the next frame comes from a different stream position.
    pub fn flush(&mut self) {
        if let Some((_, payloader)) = &mut self.input {
            payloader.flush();
        }
        self.times = Default::default();
        self.open = Default::default();
        self.wire.pacer = Default::default();
    }
}
