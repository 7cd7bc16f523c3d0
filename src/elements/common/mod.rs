// SPDX-License-Identifier: MPL-2.0

//! What the elements share.

mod caps;
mod latency;
mod messages;
mod passage;
mod properties;
pub mod rtp_session;
mod stats;
mod timer;

pub use caps::{
    always_pads, colorimetry, fraction, ghost_pad, header_extension, pad_template, rate_of,
};
pub use latency::Latency;
pub use messages::Warnings;
pub use passage::{Passage, Watcher};
pub use properties::{Properties, PropertyHooks, Settable, config_interval, framerate_spec};
pub(crate) use properties::{accessors, object_properties};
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

/// Implements the methods of `ElementImpl` that describe an element.
macro_rules! describe {
    ($about:expr, $class:expr, $templates:expr) => {
        fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
            static METADATA: std::sync::LazyLock<gst::subclass::ElementMetadata> =
                std::sync::LazyLock::new(|| $about.metadata($class));
            Some(&METADATA)
        }

        fn pad_templates() -> &'static [gst::PadTemplate] {
            static TEMPLATES: std::sync::LazyLock<Vec<gst::PadTemplate>> =
                std::sync::LazyLock::new(|| $templates.into());
            &TEMPLATES
        }
    };
}
pub(crate) use describe;

impl About {
    pub fn metadata(self, class: &str) -> gst::subclass::ElementMetadata {
        gst::subclass::ElementMetadata::new(self.title, class, self.purpose, AUTHOR)
    }
}
