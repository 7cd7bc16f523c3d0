// SPDX-License-Identifier: MPL-2.0

//! A worker thread that runs a step function, then sleeps until a deadline or until another thread
//! wakes it.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::lock;

#[derive(Debug, Default)]
struct WakeState {
    is_woken: bool,
    is_stopping: bool,
}

/// A handle with which other threads wake the [`Worker`] thread.
#[derive(Debug, Clone, Default)]
pub struct Waker(Arc<(Mutex<WakeState>, Condvar)>);

impl Waker {
    fn change(&self, change: impl FnOnce(&mut WakeState)) {
        change(&mut lock(&self.0.0));
        self.0.1.notify_all();
    }

    pub fn wake(&self) {
        self.change(|flags| flags.is_woken = true);
    }

    /// Sleeps until the thread is woken or `deadline` passes. Returns `false` if the thread must
    /// stop.
    fn wait(&self, deadline: Option<Instant>) -> bool {
        let time = deadline.map_or(Duration::MAX, |deadline| {
            deadline.saturating_duration_since(Instant::now())
        });
        let waited = self.0.1.wait_timeout_while(lock(&self.0.0), time, |flags| {
            !flags.is_woken && !flags.is_stopping
        });
        let (mut flags, _) = waited.unwrap_or_else(PoisonError::into_inner);
        flags.is_woken = false;
        !flags.is_stopping
    }
}

/// Tells the [`Worker`] thread whether to sleep or to exit after a call of its step function.
pub enum NextStep {
    /// Sleep until woken, or until the deadline if one is given.
    Wait(Option<Instant>),
    Stop,
}

/// A thread that calls a step function repeatedly. Dropping the `Worker` stops and joins the
/// thread.
pub struct Worker {
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn start(
        waker: &Waker,
        mut step: impl FnMut() -> NextStep + Send + 'static,
    ) -> std::io::Result<Self> {
        waker.change(|flags| flags.is_stopping = false);
        let own = waker.clone();
        let run = move || while matches!(step(), NextStep::Wait(deadline) if own.wait(deadline)) {};
        Ok(Self {
            waker: waker.clone(),
            thread: Some(
                std::thread::Builder::new()
                    .name("rtpv3csrc".into())
                    .spawn(run)?,
            ),
        })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.waker.change(|flags| flags.is_stopping = true);
        if let Some(thread) = self
            .thread
            .take()
            .filter(|thread| thread.thread().id() != std::thread::current().id())
        {
            thread.join().ok();
        }
    }
}
