// SPDX-License-Identifier: MPL-2.0

//! Controls the life cycle of a session in `rtpv3csrc`: waits for the SDP, sets up the receiver,
//! and ends the session after a BYE, a timeout or an EOS from the application.

use std::time::{Duration, Instant};

use super::properties::SrcProperties;
use super::session::Receiver;
use super::wake::NextStep;
use crate::base::lock;
use crate::base::transport::error::{Error, Result};
use crate::base::transport::sdp_file::PolledSdpFile;
use crate::sdp::Session;
use crate::sdp::model::Direction;

/// The extra time to wait at the end of a session for a stream whose first packet has not yet
/// appeared.
const END_GRACE_PERIOD: Duration = Duration::from_secs(1);
/// The intervals at which the SDP file is polled before (index 0) and after (index 1) the first
/// packet arrives. Polling is used because no file notification mechanism works on every file
/// system and without a main loop.
const FILE_POLL_INTERVALS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(100)];

/// The operations of `rtpv3csrc` that the [`Supervisor`] calls.
pub trait SupervisedBin {
    fn set_up(&self, session: &Session, properties: &SrcProperties) -> Result<Receiver>;
    fn tear_down(&self) -> Result<()>;
    fn warn(&self, text: &str);
    /// Returns whether the application has sent EOS to the bin.
    fn is_eos_requested(&self) -> bool;
    /// Pushes EOS downstream when no session has been set up.
    fn push_eos_without_session(&self);
    /// Stores an error to be posted at EOS, after all received data has been pushed downstream.
    fn fail_at_eos(&self, cause: Error);
}

/// The state machine that starts, monitors and ends a receiving session. The worker thread of
/// `rtpv3csrc` drives it by calling [`Self::step`].
#[derive(Default)]
pub struct Supervisor {
    file: Option<PolledSdpFile>,
    /// The running session. `None` until the SDP is available.
    receiver: Option<Receiver>,
    /// The time at which the bin last went to PLAYING or obtained its SDP. The timeout is counted
    /// from this time or from the last packet, whichever is later.
    since: Option<Instant>,
    /// The time at which EOS was sent into the session.
    ended: Option<Instant>,
}

fn warn_about_ignored_media(bin: &impl SupervisedBin, session: &Session) {
    let streams = session.streams();
    for (index, media) in session.media.iter().enumerate() {
        let is_offered = !media.is_refused() && media.direction != Some(Direction::Inactive);
        if media.kind != "audio" && is_offered && streams.iter().all(|stream| stream.index != index)
        {
            bin.warn(&format!("Line {} of the SDP is ignored: the media description has no a=rtpmap, or no a=mid that is listed in the V3C group", media.line.unwrap_or(0)));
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

    /// Unblocks the streaming threads that are waiting for timestamp alignment, so that they can
    /// stop.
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

    fn wait(&self, deadline: Option<Instant>, has_packets: bool) -> NextStep {
        let next_poll = self
            .file
            .as_ref()
            .map(|_| Instant::now() + FILE_POLL_INTERVALS[usize::from(has_packets)]);
        NextStep::Wait(deadline.into_iter().chain(next_poll).min())
    }

    pub fn step(
        &mut self,
        bin: &impl SupervisedBin,
        properties: &SrcProperties,
    ) -> Result<NextStep> {
        let Some(receiver) = &self.receiver else {
            return self.load_sdp(bin, properties);
        };
        if let Some(deadline) = self.ended.map(|ended| ended + END_GRACE_PERIOD) {
            let is_awaited = receiver.end_unlinked(!has_passed(Some(deadline)));
            return Ok(if is_awaited {
                NextStep::Wait(Some(deadline))
            } else {
                NextStep::Stop
            });
        }
        let mut routes = lock(receiver.routes());
        let last_packet = routes.last_packet;
        let all_have_left = routes.all_have_left();
        let pending_warnings = std::mem::take(&mut routes.pending_warnings);
        drop(routes);
        for reason in &pending_warnings {
            bin.warn(&reason.to_string());
        }
        receiver.remove_expired_sources();
        receiver.add_branches()?;
        let streams_without_packets = receiver.streams_without_packets();
        if self.file.as_mut().is_some_and(PolledSdpFile::has_changed) {
            if last_packet.is_none() {
                self.receiver = None;
                self.since = None;
                bin.tear_down()?;
                return self.load_sdp(bin, properties);
            }
            bin.warn("The SDP file has changed since the first packet arrived. If the new SDP describes the current stream, restart the receiver");
        }
        let limit = self.time_limit(last_packet, properties.timeout);
        // Keep receiving for a while after the BYE. It may overtake the last RTP packets, which
        // arrive on a different port.
        let grace = milliseconds(properties.latency)
            + if streams_without_packets.is_empty() {
                milliseconds(1)
            } else {
                END_GRACE_PERIOD
            };
        let drained = last_packet
            .filter(|_| all_have_left)
            .map(|last| last + grace);
        let deadline = limit.into_iter().chain(drained).min();
        if !bin.is_eos_requested() {
            if !has_passed(deadline) {
                return Ok(self.wait(deadline, last_packet.is_some()));
            }
            last_packet.ok_or(Error::NoPacket(properties.timeout))?;
            if !all_have_left {
                bin.fail_at_eos(Error::Silence(properties.timeout));
            }
        }
        if last_packet.is_some() && !streams_without_packets.is_empty() {
            bin.warn(&format!(
                "No packet has arrived for the SDP's {}",
                streams_without_packets.join(", ")
            ));
        }
        if let Some(receiver) = &self.receiver {
            receiver.end();
        }
        self.ended = Some(Instant::now());
        Ok(NextStep::Wait(self.ended))
    }

    /// Tries to obtain the SDP from the `sdp` property or the SDP file, and sets up the session
    /// once the SDP is available.
    fn load_sdp(
        &mut self,
        bin: &impl SupervisedBin,
        properties: &SrcProperties,
    ) -> Result<NextStep> {
        let session = match (&properties.sdp, &properties.sdp_location) {
            (Some(text), _) => Some(Session::parse(text.as_bytes()).map_err(Error::BadSdp)?),
            (None, Some(location)) => self
                .file
                .get_or_insert_with(|| PolledSdpFile::new(location.clone()))
                .read()?,
            (None, None) => return Err(Error::NoSdp),
        };
        if let Some(session) = session {
            self.receiver = Some(bin.set_up(&session, properties)?);
            self.since = None;
            warn_about_ignored_media(bin, &session);
            return Ok(NextStep::Wait(Some(Instant::now())));
        }
        if bin.is_eos_requested() {
            bin.push_eos_without_session();
            return Ok(NextStep::Stop);
        }
        let limit = self.time_limit(None, properties.timeout);
        match &self.file {
            Some(file) if has_passed(limit) => Err(file.absence(properties.timeout)),
            _ => Ok(self.wait(limit, false)),
        }
    }
}
