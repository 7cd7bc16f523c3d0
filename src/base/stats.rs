// SPDX-License-Identifier: MPL-2.0

//! Helpers for adding fields to the `stats` property of the RTP base classes. The base class's
//! fields must be preserved, because RTSP servers read them.

use glib::{self, gobject_ffi, prelude::*, translate::*};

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
