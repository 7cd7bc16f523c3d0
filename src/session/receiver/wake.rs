// SPDX-License-Identifier: MPL-2.0

//! A thread that sleeps until a deadline, or until another thread has news for it.

use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::lock;

#[derive(Debug, Default)]
struct Flags {
    has_news: bool,
    is_stopping: bool,
}

#[derive(Debug, Clone, Default)]
pub struct Waker(Arc<(Mutex<Flags>, Condvar)>);

impl Waker {
    fn change(&self, change: impl FnOnce(&mut Flags)) {
        change(&mut lock(&self.0.0));
        self.0.1.notify_all();
    }

    pub fn wake(&self) {
        self.change(|flags| flags.has_news = true);
    }

    /// False if the thread is to stop.
    fn wait(&self, deadline: Option<Instant>) -> bool {
        let time = deadline.map_or(Duration::MAX, |deadline| {
            deadline.saturating_duration_since(Instant::now())
        });
        let waited = self.0.1.wait_timeout_while(lock(&self.0.0), time, |flags| {
            !flags.has_news && !flags.is_stopping
        });
        let (mut flags, _) = waited.unwrap_or_else(PoisonError::into_inner);
        flags.has_news = false;
        !flags.is_stopping
    }
}

/// What a [`Worker`] does after a step.
pub enum Next {
    /// It waits for news, and at most until the deadline if there is one.
    Wait(Option<Instant>),
    Stop,
}

/// Dropping it stops and joins the thread.
pub struct Worker {
    waker: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn start(
        waker: &Waker,
        mut step: impl FnMut() -> Next + Send + 'static,
    ) -> std::io::Result<Self> {
        waker.change(|flags| flags.is_stopping = false);
        let own = waker.clone();
        let run = move || while matches!(step(), Next::Wait(deadline) if own.wait(deadline)) {};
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
