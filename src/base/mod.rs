// SPDX-License-Identifier: MPL-2.0

//! Code shared by the elements: the generic payloader, depayloader, parser, encoder and decoder
//! implementations, the NAL unit payloader and depayloader, and common properties and caps.

mod caps;
pub mod depay;
mod latency;
pub mod log;
mod messages;
pub mod nal;
mod negotiation;
pub mod parse;
mod passthrough;
pub mod pay;
mod properties;
pub mod roi_properties;
pub mod rtp_session;
mod stats;
pub mod subframes;
mod timer;
pub mod transport;
pub mod v3c_caps;
#[cfg(feature = "codecs")]
pub mod video;

pub use caps::{
    always_pads, colorimetry, fraction, ghost_pad, header_extension, pad_template, rate_of,
};
pub use latency::Latency;
pub use log::CAT;
pub use messages::Warnings;
pub use negotiation::NegotiationError;
pub use passthrough::{PacketProbe, Passthrough};
pub use properties::{
    ChangeTracked, FRAMERATE_BLURB, Properties, PropertyHooks, config_interval, framerate_spec,
};
pub(crate) use properties::{accessors, object_properties};
pub use stats::{Stats, base_stats, stats_spec};
pub use timer::Timer;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub const AUTHOR: &str = "The gst-plugin-rtppro developers";

/// Locks `mutex` and ignores poisoning. The GStreamer bindings have already turned the panic that
/// poisoned the mutex into an error message, so a second panic would add nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn register_elements<const N: usize>(
    plugin: &gst::Plugin,
    rank: gst::Rank,
    elements: [(&str, glib::Type); N],
) -> Result<(), glib::BoolError> {
    for (name, kind) in elements {
        gst::Element::register(Some(plugin), name, rank, kind)?;
    }
    Ok(())
}

/// The long name and description of an element, as shown by `gst-inspect-1.0`.
#[derive(Debug, Clone, Copy)]
pub struct Metadata {
    pub long_name: &'static str,
    pub description: &'static str,
}

/// Implements `ElementImpl::metadata` and `ElementImpl::pad_templates`.
macro_rules! element_class {
    ($metadata:expr, $class:expr, $templates:expr) => {
        fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
            static METADATA: std::sync::LazyLock<gst::subclass::ElementMetadata> =
                std::sync::LazyLock::new(|| $metadata.metadata($class));
            Some(&METADATA)
        }

        fn pad_templates() -> &'static [gst::PadTemplate] {
            static TEMPLATES: std::sync::LazyLock<Vec<gst::PadTemplate>> =
                std::sync::LazyLock::new(|| $templates.into());
            &TEMPLATES
        }
    };
}
pub(crate) use element_class;

impl Metadata {
    pub fn metadata(self, class: &str) -> gst::subclass::ElementMetadata {
        gst::subclass::ElementMetadata::new(self.long_name, class, self.description, AUTHOR)
    }
}
