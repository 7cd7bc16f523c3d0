// SPDX-License-Identifier: MPL-2.0

//! The generic parser. To define a parser element, implement [`ParseFormat`] and invoke
//! [`parser!`].

mod core;
pub mod input;

pub use self::core::ParseCore;
use rtppro_bitstream::framer::Framer;
use rtppro_bitstream::time::Rate;

use crate::base::Metadata;

/// The codec-specific part of a parser element: its framer, metadata and caps.
pub trait ParseFormat: 'static {
    type Framer: Framer;
    const METADATA: Metadata;
    /// The codec name to use in error messages.
    const CODEC: &str;
    /// Whether the parser has a `framerate` property, because the bitstream may not signal a rate.
    const HAS_FRAMERATE_PROPERTY: bool;

    fn sink_caps() -> gst::Caps;
    fn src_caps() -> gst::Caps;

    /// Returns whether each buffer with these caps is a frame without the 32-bit size prefix that
    /// precedes it in a raw file.
    fn lacks_size_prefix(_input: &gst::StructureRef) -> bool {
        false
    }

    fn caps(format: &<Self::Framer as Framer>::Format, rate: Rate) -> gst::Caps;
}

/// Defines the parser element type `$element` for the [`ParseFormat`] `$format`. This is a macro
/// because GObject types cannot be generic.
macro_rules! parser {
    ($element:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<imp::$element>) @extends gst_base::BaseParse, gst::Element, gst::Object;
        }

        mod imp {
            use std::sync::LazyLock;

                        use gst::prelude::*;
            use gst_base::subclass::prelude::*;

            use super::*;
            use $crate::base::{always_pads, framerate_spec};
            use $crate::base::parse::{ParseCore, ParseFormat};

            #[derive(Default)]
            pub struct $element(ParseCore<$format>);

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = gst_base::BaseParse;
            }

            impl ObjectImpl for $element {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Option<glib::ParamSpec>> =
                        LazyLock::new(|| <$format>::HAS_FRAMERATE_PROPERTY.then(framerate_spec));
                    SPECS.as_slice()
                }

                fn set_property(&self, _id: usize, value: &glib::Value, _spec: &glib::ParamSpec) {
                    self.0.set_rate(value);
                }

                fn property(&self, _id: usize, _spec: &glib::ParamSpec) -> glib::Value {
                    self.0.rate()
                }

                fn constructed(&self) {
                    self.parent_constructed();
                    $crate::base::parse::input::attach::<$format>(self.obj().upcast_ref());
                }
            }

            impl GstObjectImpl for $element {}

            impl ElementImpl for $element {
                $crate::base::element_class!(<$format>::METADATA, "Codec/Parser/Video", always_pads(&<$format>::sink_caps(), &<$format>::src_caps()));
            }

            impl BaseParseImpl for $element {
                fn start(&self) -> Result<(), gst::ErrorMessage> {
                    self.0.start(self.obj().upcast_ref());
                    Ok(())
                }

                fn set_sink_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
                    self.0.set_caps(caps);
                    Ok(())
                }

                fn sink_event(&self, event: gst::Event) -> bool {
                    if event.type_() == gst::EventType::Eos {
                        self.0.report_if_no_frames(self.obj().upcast_ref());
                    }
                    self.parent_sink_event(event)
                }

                fn src_event(&self, event: gst::Event) -> bool {
                    self.0.src_event(self.obj().upcast_ref(), event, |event| self.parent_src_event(event))
                }

                fn pre_push_frame(&self, frame: &mut gst_base::BaseParseFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
                    if frame.buffer().is_some_and(|buffer| self.0.precedes_seek_target(buffer)) {
                        return Ok(gst_base::BASE_PARSE_FLOW_DROPPED);
                    }
                    self.0.before_push(self.obj().upcast_ref(), frame)?;
                    self.parent_pre_push_frame(frame)
                }

                fn handle_frame(&self, frame: gst_base::BaseParseFrame) -> Result<(gst::FlowSuccess, u32), gst::FlowError> {
                    self.0.handle_frame(self.obj().upcast_ref(), frame)
                }
            }
        }
    };
}
pub(crate) use parser;
