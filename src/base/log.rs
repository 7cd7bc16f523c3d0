// SPDX-License-Identifier: MPL-2.0

//! The debug log. Each element has a category with its own name.
//!
//! A line goes to the first enabled category among those of the element, of the bins of this plugin
//! around it, and the plugin's category `rtppro`. So `GST_DEBUG=rtpv3csrc:5` shows all that happens
//! inside that bin, `GST_DEBUG=rtppro:5` shows the whole plugin, and no line appears twice.
//!
//! Finding the category checks each category's threshold, so these macros are for events such as a
//! lost packet or a new SSRC, and not for every packet: see [`own_category`].

use std::sync::{LazyLock, OnceLock};

use gst::prelude::*;
use rtppro_bitstream::log::Logger;

const PLUGIN: &str = "rtppro";

pub static CAT: LazyLock<gst::DebugCategory> = LazyLock::new(|| {
    let description = Some("Professional and volumetric video over RTP");
    gst::DebugCategory::new(PLUGIN, gst::DebugColorFlags::empty(), description)
});

static ELEMENT_CATEGORIES: OnceLock<Vec<(glib::Type, gst::DebugCategory)>> = OnceLock::new();

/// Creates a category for each element that the plugin has registered.
pub fn register_categories() {
    LazyLock::force(&CAT);
    let category_of = |feature: gst::PluginFeature| {
        let factory = feature.downcast::<gst::ElementFactory>().ok()?;
        let colour = gst::DebugColorFlags::empty();
        let category = gst::DebugCategory::new(&factory.name(), colour, Some(factory.longname()));
        Some((factory.element_type(), category))
    };
    ELEMENT_CATEGORIES.get_or_init(|| {
        let features = gst::Registry::get().features_by_plugin(PLUGIN);
        features.into_iter().filter_map(category_of).collect()
    });
}

/// The category for a line about `object`, or `None` if the line is disabled.
pub fn category(object: &gst::Object, level: gst::DebugLevel) -> Option<gst::DebugCategory> {
    let categories = ELEMENT_CATEGORIES.get().into_iter().flatten();
    let enabled = categories.filter(|(_, category)| category.above_threshold(level));
    let own = enabled.clone().next().and_then(|_| {
        std::iter::successors(Some(object.clone()), |object| object.parent())
            .find_map(|object| enabled.clone().find(|(kind, _)| object.type_() == *kind))
    });
    own.map(|(_, category)| *category)
        .or(CAT.above_threshold(level).then_some(*CAT))
}

/// The category of `element` itself. An element keeps it for its lines about each frame and packet,
/// which then cost one look at a threshold while they are disabled.
pub fn own_category(element: &impl IsA<gst::Element>) -> gst::DebugCategory {
    let mut categories = ELEMENT_CATEGORIES.get().into_iter().flatten();
    let own = categories.find(|(kind, _)| *kind == element.as_ref().type_());
    own.map_or(*CAT, |(_, category)| *category)
}

/// A logger for the objects from the crates that `element` owns.
pub fn logger(element: &impl IsA<gst::Element>) -> Logger {
    let element = element.as_ref().downgrade();
    Logger::new(move |line| {
        if let Some(element) = element.upgrade() {
            debug!(element, "{line}");
        }
    })
}

macro_rules! at_level {
    ($level:ident, $object:expr, $($message:tt)+) => {{
        #[allow(unused_imports, reason = "most callers have the prelude already")]
        use glib::prelude::Cast as _;
        let object = &$object;
        let object: &gst::Object = object.upcast_ref();
        let level = gst::DebugLevel::$level;
        if let Some(category) = $crate::base::log::category(object, level) {
            gst::log_with_level!(category, level, obj = object, $($message)+);
        }
    }};
}

/// Logs a line about an element or a pad at the level DEBUG.
macro_rules! debug {
    ($($arguments:tt)+) => { $crate::base::log::at_level!(Debug, $($arguments)+) };
}

/// Logs a line about an element or a pad at the level INFO.
macro_rules! info {
    ($($arguments:tt)+) => { $crate::base::log::at_level!(Info, $($arguments)+) };
}

pub(crate) use {at_level, debug, info};
