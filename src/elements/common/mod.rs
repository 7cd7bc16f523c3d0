// SPDX-License-Identifier: MPL-2.0

//! What the elements share.

mod caps;
mod latency;
mod messages;
mod properties;
mod stats;
mod timer;

pub use caps::{colorimetry, fraction, ghost_pad, pad_template, rate_of};
pub use latency::Latency;
pub use messages::Warnings;
pub(crate) use properties::accessors;
pub use properties::{Properties, Settable, config_interval, framerate_spec};
pub use stats::{base_stats, stats_spec};
pub use timer::Timer;

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

pub const AUTHOR: &str = "The gst-plugin-rtppro developers";

pub static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    let description = Some("Professional and volumetric video over RTP");
    gst::DebugCategory::new("rtppro", gst::DebugColorFlags::empty(), description)
});

/// The bindings turn a panic into an error message, so a poisoned lock needs no second one.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What `gst-inspect-1.0` says of an element.
#[derive(Debug, Clone, Copy)]
pub struct About {
    pub title: &'static str,
    pub purpose: &'static str,
}

impl About {
    pub fn metadata(self, class: &str) -> gst::subclass::ElementMetadata {
        gst::subclass::ElementMetadata::new(self.title, class, self.purpose, AUTHOR)
    }
}
