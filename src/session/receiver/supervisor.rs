// SPDX-License-Identifier: MPL-2.0

//! Leads a session from its description to its end.

use std::time::{Duration, Instant};

use super::properties::SrcProperties;
use super::session::Receiver;
use super::wake::Next;
use crate::base::lock;
use crate::base::transport::error::{Error, Result};
use crate::base::transport::sdp_file::AwaitedFile;
use crate::sdp::Session;
use crate::sdp::model::Direction;

/// The further time to wait at the end for a stream that has not shown itself.
const GRACE: Duration = Duration::from_secs(1);
/// How often the SDP file is looked at, before packets come and after. No means of watching a
/// file works on every file system, or without a main loop.
const FILE_INTERVALS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];

/// What the supervisor needs of the bin.
pub trait Bin {
    fn set_up(&self, session: &Session, properties: &SrcProperties) -> Result<Receiver>;
    fn tear_down(&self) -> Result<()>;
    fn warn(&self, text: &str);
    /// The application has sent EOS.
    fn is_end_wanted(&self) -> bool;
    /// Sends EOS without a session.
    fn end_empty(&self);
    /// Posts the error once the stream has been written to its end.
    fn fail_at_end(&self, cause: Error);
}

#[derive(Default)]
pub struct Supervisor {
    file: Option<AwaitedFile>,
    /// `None` until there is a description.
    receiver: Option<Receiver>,
    /// When the bin last began to play, or got its description.
    since: Option<Instant>,
    ended: Option<Instant>,
}

fn warn_of_unused_lines(bin: &impl Bin, session: &Session) {
    let streams = session.streams();
    for (index, media) in session.media.iter().enumerate() {
        let is_offered = !media.is_refused() && media.direction != Some(Direction::Inactive);
        if media.kind != "audio" && is_offered && streams.iter().all(|stream| stream.index != index)
        {
            bin.warn(&format!("Line {} of the SDP is not received: it has no a=rtpmap, or no a=mid that is in the V3C group", media.line.unwrap_or(0)));
        }
    }
}

fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| deadline <= Instant::now())
}

impl Supervisor {
    pub fn resume(&mut self) {
        self.since = None;
    }

    /// Lets go of the packets that wait to be aligned, so that their threads can stop.
    pub fn release(&self) {
        if let Some(receiver) = &self.receiver {
            receiver.timeline().release();
        }
    }

    fn time_limit(&mut self, last_packet: Option<Instant>, timeout: u32) -> Option<Instant> {
        let since = *self.since.get_or_insert_with(Instant::now);
        (timeout > 0)
            .then(|| last_packet.map_or(since, |last| last.max(since)) + milliseconds(timeout))
    }

    fn wait(&self, deadline: Option<Instant>, has_packets: bool) -> Next {
        let look = self
            .file
            .as_ref()
            .map(|_| Instant::now() + FILE_INTERVALS[usize::from(has_packets)]);
        Next::Wait(deadline.into_iter().chain(look).min())
    }

    pub fn step(&mut self, bin: &impl Bin, properties: &SrcProperties) -> Result<Next> {
        let Some(receiver) = &self.receiver else {
            return self.describe(bin, properties);
        };
        if let Some(deadline) = self.ended.map(|ended| ended + GRACE) {
            let is_awaited = receiver.end_unlinked(!has_passed(Some(deadline)));
            return Ok(if is_awaited {
                Next::Wait(Some(deadline))
            } else {
                Next::Stop
            });
        }
        let mut routes = lock(receiver.routes());
        let last_packet = routes.last_packet;
        let all_have_left = routes.all_have_left();
        let refusals = std::mem::take(&mut routes.refusals);
        drop(routes);
        for refusal in &refusals {
            bin.warn(&refusal.to_string());
        }
        receiver.forget_gone();
        receiver.add_lanes()?;
        let unheard = receiver.unheard();
        if self.file.as_mut().is_some_and(AwaitedFile::has_changed) {
            if last_packet.is_none() {
                self.receiver = None;
                self.since = None;
                bin.tear_down()?;
                return self.describe(bin, properties);
            }
            bin.warn("The SDP file has changed since packets began. If it describes them, restart the receiver");
        }
        let limit = self.time_limit(last_packet, properties.timeout);
        // A BYE may overtake the last packets, which come to another port.
        let grace = milliseconds(properties.latency)
            + if unheard.is_empty() {
                milliseconds(1)
            } else {
                GRACE
            };
        let drained = last_packet
            .filter(|_| all_have_left)
            .map(|last| last + grace);
        let deadline = limit.into_iter().chain(drained).min();
        if !bin.is_end_wanted() {
            if !has_passed(deadline) {
                return Ok(self.wait(deadline, last_packet.is_some()));
            }
            last_packet.ok_or(Error::NoPacket(properties.timeout))?;
            if !all_have_left {
                bin.fail_at_end(Error::Silence(properties.timeout));
            }
        }
        if last_packet.is_some() && !unheard.is_empty() {
            bin.warn(&format!(
                "No packet has arrived for the SDP's {}",
                unheard.join(", ")
            ));
        }
        if let Some(receiver) = &self.receiver {
            receiver.end();
        }
        self.ended = Some(Instant::now());
        Ok(Next::Wait(self.ended))
    }

    fn describe(&mut self, bin: &impl Bin, properties: &SrcProperties) -> Result<Next> {
        let session = match (&properties.sdp, &properties.sdp_location) {
            (Some(text), _) => Some(Session::parse(text.as_bytes()).map_err(Error::BadSdp)?),
            (None, Some(location)) => self
                .file
                .get_or_insert_with(|| AwaitedFile::new(location.clone()))
                .read()?,
            (None, None) => return Err(Error::NoSdp),
        };
        if let Some(session) = session {
            self.receiver = Some(bin.set_up(&session, properties)?);
            self.since = None;
            warn_of_unused_lines(bin, &session);
            return Ok(Next::Wait(Some(Instant::now())));
        }
        if bin.is_end_wanted() {
            bin.end_empty();
            return Ok(Next::Stop);
        }
        let limit = self.time_limit(None, properties.timeout);
        match &self.file {
            Some(file) if has_passed(limit) => Err(file.absence(properties.timeout)),
            _ => Ok(self.wait(limit, false)),
        }
    }
}
