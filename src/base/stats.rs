// SPDX-License-Identifier: MPL-2.0

//! Helpers for the `stats` property. An element that adds fields to the `stats` of an RTP base
//! class must preserve the base class's fields, because RTSP servers read them.

use glib::value::{FromValue, GenericValueTypeChecker};
use glib::{self, gobject_ffi, prelude::*, translate::*};

/// The value of a `stats` property in `#[derive(glib::Properties)]`. The derive needs
/// `HasParamSpec`, which the bindings do not implement for `gst::Structure`. The GType of the
/// property is still `GstStructure`.
pub struct Stats(Option<gst::Structure>);

impl<T: Into<Option<gst::Structure>>> From<T> for Stats {
    fn from(structure: T) -> Self {
        Self(structure.into())
    }
}

impl HasParamSpec for Stats {
    type ParamSpec = glib::ParamSpecBoxed;
    type SetValue = gst::Structure;
    type BuilderFn = fn(&str) -> glib::ParamSpecBoxedBuilder<'_, gst::Structure>;

    fn param_spec_builder() -> Self::BuilderFn {
        glib::ParamSpecBoxed::builder
    }
}

impl From<Stats> for glib::Value {
    fn from(stats: Stats) -> Self {
        stats.0.to_value()
    }
}

// SAFETY: `from_value` only calls the checked `Value::get`, so it is sound for a value of any type.
#[allow(unsafe_code)]
unsafe impl FromValue<'_> for Stats {
    type Checker = GenericValueTypeChecker<gst::Structure>;

    unsafe fn from_value(value: &glib::Value) -> Self {
        Self(value.get().ok())
    }
}

pub fn stats_spec(blurb: &'static str) -> glib::ParamSpec {
    glib::ParamSpecBoxed::builder::<gst::Structure>("stats")
        .nick("Statistics")
        .blurb(blurb)
        .read_only()
        .build()
}

/// Reads the `stats` property as implemented by the base class `B`, bypassing the subclass's
/// property of the same name.
#[allow(unsafe_code)]
pub fn base_stats<B: glib::object::IsClass + IsA<glib::Object>>(
    object: &B,
) -> Option<gst::Structure> {
    let class = glib::Class::<glib::Object>::from_type(B::static_type())?;
    let spec = class.find_property("stats")?;
    let mut value = glib::Value::from_type(spec.value_type());
    let class: &gobject_ffi::GObjectClass = (*class).as_ref();
    // SAFETY: `object` is an instance of the class, `spec` is a property of that class, and `value`
    // has the property's type. GObject makes the same call when no subclass overrides it.
    unsafe {
        let spec: *mut gobject_ffi::GParamSpec = spec.to_glib_none().0;
        let object = object.upcast_ref::<glib::Object>().as_ptr();
        class.get_property?(object, (*spec).param_id, value.to_glib_none_mut().0, spec);
    }
    value.get().ok()
}
