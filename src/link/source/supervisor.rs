// SPDX-License-Identifier: MPL-2.0

//! The receiving thread of `rtpprosrc`, which waits for the SDP and for packets, and detects the
//! end of the stream.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use gst::prelude::*;
use mio::{Events, Poll, Waker};
use rtppro_bitstream::time::{MILLISECOND, Nanos};

use super::queue::Stop;
use super::receiver::{self, Receiver};
use super::shared::Shared;
use crate::base::log;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::transport::sdp_file::PolledSdpFile;
use crate::link::member::now;
use crate::sdp::Session;

const FILE_INTERVAL: Nanos = 10 * MILLISECOND;

struct Supervisor {
    shared: Arc<Shared>,
    element: gst::Element,
    poll: Poll,
    /// The SDP file. It is polled for changes until the first packet arrives, because it may be
    /// left over from an earlier sender.
    file: Option<PolledSdpFile>,
    receiver: Option<Box<dyn Receiver>>,
    /// The receive timeout in milliseconds, or 0 to wait forever.
    timeout: u32,
    latency: Nanos,
    /// The time at which the wait for the SDP file or for the first packet began.
    since: Nanos,
    /// The time at which the sender's RTCP BYE was received.
    left: Option<Nanos>,
    is_drained: bool,
}

impl Supervisor {
    fn watch_file(&mut self) -> Result<()> {
        self.file.take_if(|_| {
            self.receiver
                .as_ref()
                .is_some_and(|receiver| receiver.heard().is_some())
        });
        let Some(file) = &mut self.file else {
            return Ok(());
        };
        if self.receiver.is_some() && file.has_changed() {
            log::debug!(
                self.element,
                "The SDP file has changed, so it is read again"
            );
            self.receiver = None;
        }
        if self.receiver.is_none()
            && let Some(session) = file.read()?
        {
            self.receiver = Some(receiver::open(
                &self.element,
                &session,
                &self.shared,
                self.poll.registry(),
            )?);
            self.since = now();
        }
        Ok(())
    }

    /// Runs one iteration of the receive loop. Returns the time of the next iteration, or `None` at
    /// the end of the stream.
    fn step(&mut self, has_rtcp: bool) -> Result<Option<Nanos>> {
        self.watch_file()?;
        let mut due = if self.file.is_some() {
            now() + FILE_INTERVAL
        } else {
            Nanos::MAX
        };
        if !self.shared.is_playing.load(Ordering::Relaxed) {
            self.since = now();
        }
        // Packets wait in the socket until there is a clock to time them by.
        if let Some(receiver) = self
            .receiver
            .as_mut()
            .filter(|_| self.shared.plays.load(Ordering::Acquire) > 0)
        {
            due = due.min(receiver.step(&self.element, has_rtcp)?);
            if receiver.has_left() && self.left.is_none() {
                log::debug!(self.element, "The sender has said BYE");
            }
            self.left = receiver.has_left().then(|| self.left.unwrap_or_else(now));
            self.is_drained &= self.left.is_some();
            // After an RTCP BYE, keep receiving briefly, as packets may be in flight on a slower
            // path.
            match self
                .left
                .max(receiver.heard())
                .map(|last| last + self.latency)
                .filter(|_| self.left.is_some() && !self.is_drained)
            {
                Some(end) if end > now() || due == 0 => due = due.min(end),
                Some(_) if self.timeout > 0 => return Ok(None),
                Some(_) => {
                    receiver.drain(&self.element);
                    self.is_drained = true;
                }
                None => {}
            }
        }
        if self.timeout == 0 {
            return Ok(Some(due));
        }
        let heard = self.receiver.as_ref().and_then(|receiver| receiver.heard());
        let end = self.since.max(heard.unwrap_or(0)) + Nanos::from(self.timeout) * MILLISECOND;
        match (&self.file, &self.receiver, heard) {
            _ if end > now() || self.left.is_some() => {
                Ok(Some(due.min(end.max(now() + MILLISECOND))))
            }
            (Some(file), None, _) => Err(file.absence(self.timeout)),
            (_, _, None) => Err(Error::NoPacket(self.timeout)),
            _ => Err(Error::Silence(self.timeout)),
        }
    }

    fn run(&mut self) -> Result<()> {
        let mut events = Events::with_capacity(8);
        let mut was_playing = false;
        while !self.shared.is_stopping.load(Ordering::Relaxed) {
            // Time spent paused must not count towards the receive timeout.
            let is_playing = self.shared.is_playing.load(Ordering::Relaxed);
            if !std::mem::replace(&mut was_playing, is_playing) {
                self.since = now();
            }
            let Some(due) =
                self.step(events.iter().any(|event| event.token() == receiver::RTCP))?
            else {
                break;
            };
            let wait = (due < Nanos::MAX).then(|| Duration::from_nanos(due.saturating_sub(now())));
            match self.poll.poll(&mut events, wait) {
                Err(cause) if cause.kind() != std::io::ErrorKind::Interrupted => {
                    return Err(Error::Receive(cause));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

pub struct Thread {
    shared: Arc<Shared>,
    waker: Waker,
    handle: Option<JoinHandle<()>>,
}

impl Thread {
    /// Starts the receiving thread. If the `sdp` property is set, the sockets are already bound
    /// when this function returns.
    pub fn start(element: &impl IsA<gst::Element>, shared: &Arc<Shared>) -> Result<Self> {
        let properties = shared.properties.get().link;
        let poll = Poll::new().map_err(failed)?;
        let waker = Waker::new(poll.registry(), mio::Token(usize::MAX)).map_err(failed)?;
        let (file, receiver) = match (&properties.sdp, &properties.sdp_location) {
            (Some(text), _) => {
                let session = Session::parse(text.as_bytes()).map_err(Error::BadSdp)?;
                (
                    None,
                    Some(receiver::open(
                        element.upcast_ref(),
                        &session,
                        shared,
                        poll.registry(),
                    )?),
                )
            }
            (None, Some(location)) => (Some(PolledSdpFile::new(location.clone())), None),
            (None, None) => return Err(Error::NoSdp),
        };
        let mut supervisor = Supervisor {
            shared: Arc::clone(shared),
            element: element.clone().upcast(),
            poll,
            file,
            receiver,
            timeout: properties.timeout,
            latency: properties.latency(),
            since: now(),
            left: None,
            is_drained: false,
        };
        shared.is_stopping.store(false, Ordering::Relaxed);
        let handle = std::thread::Builder::new()
            .name("rtpprosrc:net".into())
            .spawn(move || {
                let work = std::panic::AssertUnwindSafe(|| {
                    let result = supervisor.run();
                    if let Some(mut receiver) = supervisor.receiver.take() {
                        receiver.drain(&supervisor.element);
                    }
                    result
                });
                let result = std::panic::catch_unwind(work).unwrap_or_else(|_| {
                    Err(Error::Receive(std::io::Error::other(
                        "its thread has panicked",
                    )))
                });
                supervisor
                    .shared
                    .queue
                    .end(result.map_or_else(Stop::Failed, |()| Stop::Ended));
            });
        Ok(Self {
            shared: Arc::clone(shared),
            waker,
            handle: Some(handle.map_err(failed)?),
        })
    }

    pub fn wake(&self) {
        self.waker.wake().ok();
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        self.wake();
        // A bus message handler running on the receiving thread may be stopping the element, and a
        // thread cannot join itself.
        if let Some(handle) = self
            .handle
            .take()
            .filter(|handle| handle.thread().id() != std::thread::current().id())
        {
            handle.join().ok();
        }
    }
}
