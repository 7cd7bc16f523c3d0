// SPDX-License-Identifier: MPL-2.0

//! The thread that waits: for the description, for packets, and for the senders to leave.

use std::fs::Metadata;
use std::io::Read;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use crate::elements::session::stock::Result;
use crate::sdp::{MAX_LEN, Session};

const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Calls a function again and again until that gives false. Dropping it stops and joins it.
pub struct Watch {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Watch {
    pub fn start(mut step: impl FnMut() -> bool + Send + 'static) -> std::io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            while step() && stopped.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {}
        };
        Ok(Self {
            stop,
            thread: Some(
                std::thread::Builder::new()
                    .name("rtpv3csrc".into())
                    .spawn(run)?,
            ),
        })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.stop.send(()).ok();
        if let Some(thread) = self
            .thread
            .take()
            .filter(|thread| thread.thread().id() != std::thread::current().id())
        {
            thread.join().ok();
        }
    }
}

/// A file that another program may be yet to write.
pub struct AwaitedFile {
    pub location: String,
    /// What it held at the last look.
    seen: Vec<u8>,
    /// When it had been written then.
    written: Option<SystemTime>,
}

impl AwaitedFile {
    pub fn new(location: String) -> Self {
        Self {
            location,
            seen: Vec::new(),
            written: None,
        }
    }

    fn content(&self) -> std::io::Result<Vec<u8>> {
        let mut data = Vec::new();
        std::fs::File::open(&self.location)?
            .take(MAX_LEN as u64 + 1)
            .read_to_end(&mut data)?;
        Ok(data)
    }

    /// Whether it now holds another description than the one that was read. It tells each change once.
    pub fn has_changed(&mut self) -> bool {
        let file = std::fs::metadata(&self.location)
            .ok()
            .filter(Metadata::is_file);
        let written = file.and_then(|file| file.modified().ok());
        std::mem::replace(&mut self.written, written) != written
            && written.is_some()
            && self.content().is_ok_and(|data| data != self.seen)
    }

    /// Why there is no description after `milliseconds`.
    pub fn absence(&self, milliseconds: u32) -> String {
        let state = if std::fs::exists(&self.location).unwrap_or(false) {
            "is still empty after"
        } else {
            "has not appeared within"
        };
        format!("The SDP file {} {state} {milliseconds} ms", self.location)
    }

    /// The description, once the file is there and has stopped growing.
    pub fn read(&mut self) -> Result<Option<Session>> {
        match self.content() {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(format!(
                "Cannot read the SDP file {}: {cause}",
                self.location
            )),
            Ok(data) if !data.is_empty() && data != self.seen => {
                self.seen = data;
                Ok(None)
            }
            Ok(_) if self.seen.is_empty() => Ok(None),
            Ok(_) => Session::parse(&self.seen)
                .map(Some)
                .map_err(|cause| format!("Cannot use the SDP in {}: {cause}", self.location)),
        }
    }
}

/// Whether `milliseconds` have passed since `start`. 0 stands for never.
pub fn has_passed(start: Instant, milliseconds: u32) -> bool {
    milliseconds > 0 && start.elapsed() >= Duration::from_millis(milliseconds.into())
}
