// SPDX-License-Identifier: MPL-2.0

//! Runs RTCP for `rtpprosink` on a dedicated thread, and keeps the sender statistics.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use gst::prelude::*;
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token, Waker};
use rtcp_types::Packet;
use rtppro_bitstream::time::{Nanos, Rate};
use rtppro_engine::CLOCK_RATE;
use rtppro_session::breaker::Trip;
use rtppro_session::monitor::Monitor;
use rtppro_session::reports::{self, LocalSource, SenderInfo};
use rtppro_udp::Route;

use crate::base::transport::BreakerMode;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::{lock, log};
use crate::link::member::{new_member, next_report, now};

/// How many times the RTCP BYE is sent. If it were lost, the receiver would have to time out.
const BYE_COUNT: usize = 3;

#[derive(Debug, Clone, Copy, Default)]
pub struct PathCounts {
    pub packets: u64,
    pub bytes: u64,
    pub refused: u64,
    pub offload: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
    pub padding: u64,
    pub frames_out: u64,
    pub frames_dropped: u64,
    pub paths: Vec<PathCounts>,
    lost: u64,
    round_trip: Nanos,
}

impl Counts {
    pub fn structure(&self) -> gst::Structure {
        let path = |path: &PathCounts| {
            gst::Structure::builder("path")
                .field("packets", path.packets)
                .field("bytes", path.bytes)
                .field("packets-refused", path.refused)
                .field("offload", path.offload)
                .build()
        };
        gst::Structure::builder("application/x-rtp-link-stats")
            .field("packets", self.packets)
            .field("bytes", self.bytes)
            .field("padding-bytes", self.padding)
            .field("frames-out", self.frames_out)
            .field("frames-dropped", self.frames_dropped)
            .field("packets-lost", self.lost)
            .field("round-trip", self.round_trip)
            .field("paths", gst::Array::new(self.paths.iter().map(path)))
            .build()
    }
}

/// The sender state for one SSRC, from its first RTP packet until its RTCP BYE.
#[derive(Debug)]
struct Source {
    member: LocalSource,
    packets: u32,
    octets: u32,
    monitor: Monitor,
}

#[derive(Debug, Default)]
pub struct SenderState {
    pub counts: Counts,
    source: Option<Source>,
    trip: Option<Trip>,
}

struct Rtcp {
    sockets: Vec<(UdpSocket, SocketAddr)>,
    element: glib::WeakRef<gst::Element>,
    ledger: Arc<Mutex<SenderState>>,
    timestamp_offset: u32,
}

/// Converts a running time to an RTP timestamp, given the base time and the timestamp `offset`.
pub fn timestamp(offset: u32, base_time: Nanos, running_time: Nanos) -> u32 {
    let ticks = |time| Rate::per_second(CLOCK_RATE).count_in(time) as u32;
    offset
        .wrapping_add(ticks(base_time))
        .wrapping_add(ticks(running_time))
}

impl Rtcp {
    fn send_report(&self, leaves: bool) {
        let clock = self.element.upgrade().and_then(|element| element.clock());
        let time = clock.map_or(0, |clock| clock.time().nseconds());
        let ntp_time = reports::ntp_time(glib::real_time().unsigned_abs() * 1000);
        let mut ledger = lock(&self.ledger);
        let Some(source) = ledger.source.as_mut() else {
            return;
        };
        let Source {
            packets, octets, ..
        } = *source;
        let info = SenderInfo {
            ntp_time,
            timestamp: timestamp(self.timestamp_offset, 0, time),
            packets,
            octets,
        };
        let report = source.member.sender_report(info, leaves);
        source.monitor.sender_report_sent(now(), ntp_time);
        ledger.source.take_if(|_| leaves);
        drop(ledger);
        for (socket, to) in
            std::iter::repeat_n(&self.sockets, if leaves { BYE_COUNT } else { 1 }).flatten()
        {
            socket.send_to(&report, *to).ok();
        }
    }

    fn receive(&self, data: &[u8]) {
        let SenderState {
            counts,
            source: Some(source),
            trip,
        } = &mut *lock(&self.ledger)
        else {
            return;
        };
        let now = now();
        for packet in reports::packets(data) {
            *trip = trip.or(source.monitor.receive(now, &packet).err());
            let Packet::Rr(report) = packet else { continue };
            for block in report
                .report_blocks()
                .filter(|block| block.ssrc() == source.member.ssrc)
            {
                // The cumulative loss is a signed 24-bit field, which duplicates can make negative.
                counts.lost =
                    u64::try_from((block.cumulative_lost() << 8) as i32 >> 8).unwrap_or(0);
                counts.round_trip = source
                    .monitor
                    .round_trip(now, &block)
                    .unwrap_or(counts.round_trip);
            }
        }
    }

    fn run(&self, mut poll: Poll) {
        const MAX_IN_A_ROW: usize = 64;
        let mut events = Events::with_capacity(4);
        let mut due = next_report(now());
        let mut data = [0; 2048];
        let mut last = Vec::new();
        let mut has_more = false;
        loop {
            let wait = if has_more {
                0
            } else {
                due.saturating_sub(now())
            };
            poll.poll(&mut events, Some(Duration::from_nanos(wait)))
                .ok();
            if events.iter().any(|event| event.token() == Reporter::STOP) {
                return;
            }
            has_more = false;
            for (socket, _) in &self.sockets {
                let mut count = 0;
                while count < MAX_IN_A_ROW
                    && let Ok((len, _)) = socket.recv_from(&mut data)
                {
                    // With redundant paths, the same RTCP packet arrives twice, so skip the second
                    // copy.
                    if self.sockets.len() == 1 || last != data[..len] {
                        data[..len].clone_into(&mut last);
                        self.receive(&last);
                    }
                    count += 1;
                }
                has_more |= count == MAX_IN_A_ROW;
            }
            if now() >= due {
                self.send_report(false);
                due = next_report(now());
            }
        }
    }
}

pub struct Reporter {
    rtcp: Arc<Rtcp>,
    mode: BreakerMode,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Reporter {
    const STOP: Token = Token(usize::MAX);

    pub fn new(
        element: &gst::Element,
        routes: &[Route],
        mode: BreakerMode,
        ledger: &Arc<Mutex<SenderState>>,
    ) -> Result<Self> {
        let poll = Poll::new().map_err(failed)?;
        let open = |route: &Route| -> io::Result<_> {
            let mut route = route.clone();
            route.to.set_port(route.to.port() + 1);
            route
                .from
                .set_port(route.from.port() + u16::from(route.from.port() > 0));
            let socket = route.open()?;
            socket.set_nonblocking(true)?;
            let mut socket = UdpSocket::from_std(socket.into());
            poll.registry()
                .register(&mut socket, Token(0), Interest::READABLE)?;
            Ok((socket, route.to))
        };
        let sockets = routes.iter().map(|route| {
            open(route).map_err(|cause| Error::Send {
                to: route.to,
                cause,
            })
        });
        let rtcp = Arc::new(Rtcp {
            sockets: sockets.collect::<Result<_>>()?,
            element: element.downgrade(),
            ledger: Arc::clone(ledger),
            timestamp_offset: glib::random_int(),
        });
        let stop = Waker::new(poll.registry(), Self::STOP).map_err(failed)?;
        let own = Arc::clone(&rtcp);
        let thread = std::thread::Builder::new()
            .name("rtpprosink:rtcp".into())
            .spawn(move || own.run(poll));
        let is_multicast = routes.iter().any(|route| route.to.ip().is_multicast());
        Ok(Self {
            rtcp,
            mode: if is_multicast { BreakerMode::Off } else { mode },
            stop,
            thread: Some(thread.map_err(failed)?),
        })
    }

    pub fn timestamp_offset(&self) -> u32 {
        self.rtcp.timestamp_offset
    }

    pub fn ledger(&self) -> std::sync::MutexGuard<'_, SenderState> {
        lock(&self.rtcp.ledger)
    }

    /// Returns the SSRC to send with. A new SSRC is chosen after an RTCP BYE.
    pub fn join(&self) -> u32 {
        let new = || {
            let member = new_member();
            if let Some(element) = self.rtcp.element.upgrade() {
                log::debug!(element, "Sending with SSRC {:#010x}", member.ssrc);
            }
            Source {
                member,
                packets: 0,
                octets: 0,
                monitor: Monitor::default(),
            }
        };
        self.ledger().source.get_or_insert_with(new).member.ssrc
    }

    pub fn leave(&self) {
        self.rtcp.send_report(true);
    }

    /// Records that `count` RTP packets were sent, with `len` bytes in total and `payload` bytes of
    /// payload.
    pub fn note_sent(
        &self,
        count: usize,
        len: usize,
        payload: usize,
    ) -> std::result::Result<(), Trip> {
        let SenderState {
            counts,
            source: Some(source),
            trip,
        } = &mut *self.ledger()
        else {
            return Ok(());
        };
        counts.packets += count as u64;
        counts.bytes += len as u64;
        source.packets = source.packets.wrapping_add(count as u32);
        source.octets = source.octets.wrapping_add(payload as u32);
        let sent = source.monitor.breaker.send(
            now(),
            source.member.ssrc,
            (count, len),
            self.mode == BreakerMode::Strict,
        );
        trip.or(sent.err())
            .filter(|_| self.mode != BreakerMode::Off)
            .map_or(Ok(()), Err)
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.leave();
        if let (Ok(()), Some(thread)) = (self.stop.wake(), self.thread.take()) {
            thread.join().ok();
        }
    }
}
