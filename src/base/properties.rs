// SPDX-License-Identifier: MPL-2.0

//! Properties that another thread may set while the stream runs.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;
use rtppro_bitstream::time::SECOND;
use rtppro_engine::Interval;

use super::lock;

/// The properties that a payload format adds to its core's.
pub trait Properties: Default + Clone + Send + 'static {
    fn specs() -> Vec<glib::ParamSpec>;
    /// GObject has checked the name, type and range. `None` refuses the value all the same.
    fn set(&mut self, name: &str, value: &glib::Value) -> Option<()>;
    fn get(&self, name: &str) -> Option<glib::Value>;
}

impl Properties for () {
    fn specs() -> Vec<glib::ParamSpec> {
        Vec::new()
    }

    fn set(&mut self, _name: &str, _value: &glib::Value) -> Option<()> {
        None
    }

    fn get(&self, _name: &str) -> Option<glib::Value> {
        None
    }
}

/// What [`object_properties!`] leaves to the element.
pub trait PropertyHooks {
    fn property_set(&self, _name: &str) {}

    /// The value of a property that is not among those kept.
    fn read_only_property(&self, _name: &str) -> glib::Value {
        None::<String>.to_value()
    }
}

/// Implements the property methods of `ObjectImpl` for an element that keeps `$kind` in `self.properties`.
macro_rules! object_properties {
    ($kind:ty) => {
        fn properties() -> &'static [glib::ParamSpec] {
            static SPECS: std::sync::LazyLock<Vec<glib::ParamSpec>> =
                std::sync::LazyLock::new(<$kind>::specs);
            &SPECS
        }

        fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
            self.properties
                .change(|properties| properties.set(spec.name(), value));
            self.property_set(spec.name());
        }

        fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
            self.properties
                .get()
                .get(spec.name())
                .unwrap_or_else(|| self.read_only_property(spec.name()))
        }
    };
}
pub(crate) use object_properties;

/// Implements [`Properties::set`] and [`Properties::get`] for properties that are plain fields.
macro_rules! accessors {
    ($($name:literal => $field:ident),*) => {
        fn set(&mut self, name: &str, value: &glib::Value) -> Option<()> {
            match name {
                $($name => value.get().ok().map(|value| self.$field = value),)*
                _ => None,
            }
        }

        fn get(&self, name: &str) -> Option<glib::Value> {
            match name {
                $($name => Some(glib::value::ToValue::to_value(&self.$field)),)*
                _ => None,
            }
        }
    };
}
pub(crate) use accessors;

/// A value that the streaming thread can poll for changes without a lock.
#[derive(Debug, Default)]
pub struct Settable<T> {
    value: Mutex<T>,
    changed: AtomicBool,
}

impl<T: Clone> Settable<T> {
    pub fn get(&self) -> T {
        lock(&self.value).clone()
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut lock(&self.value));
        self.touch();
        result
    }

    pub fn touch(&self) {
        self.changed.store(true, Ordering::Release);
    }

    /// Whether it was changed since the last call.
    #[inline]
    pub fn take_change(&self) -> bool {
        self.changed.load(Ordering::Relaxed) && self.changed.swap(false, Ordering::Acquire)
    }
}

/// Reads a `config-interval` as the stock payloaders do: seconds, 0 for never, -1 for always.
pub fn config_interval(seconds: i32) -> Interval {
    match seconds {
        0 => Interval::Never,
        _ => Interval::After(u64::try_from(seconds).unwrap_or(0) * SECOND),
    }
}

pub fn framerate_spec() -> glib::ParamSpec {
    gst::ParamSpecFraction::builder("framerate")
        .nick("Frame rate")
        .blurb("Set it when the file states no frame rate, or a wrong one (0/1: from the caps or the stream, else 30/1)")
        .minimum(gst::Fraction::new(0, 1))
        .maximum(gst::Fraction::new(i32::MAX, 1))
        .default_value(gst::Fraction::new(0, 1))
        .mutable_ready()
        .build()
}
