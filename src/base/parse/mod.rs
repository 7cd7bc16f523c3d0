// SPDX-License-Identifier: MPL-2.0

//! The parser core. A parser is a [`ParseFormat`] and one call of [`parser!`].

mod core;
pub mod input;

pub use self::core::ParseCore;
use rtppro_bitstream::framer::Framer;
use rtppro_bitstream::time::Rate;

use crate::base::Metadata;

pub trait ParseFormat: 'static {
    type Framer: Framer;
    const METADATA: Metadata;
    /// For messages.
    const CODEC: &str;
    /// Whether its streams may lack a frame rate, so that it has a property for one.
    const TAKES_RATE: bool;

    fn sink_caps() -> gst::Caps;
    fn src_caps() -> gst::Caps;

    /// Whether each buffer under these caps is a frame without the 32-bit size that leads it in a file.
    fn lacks_size(_input: &gst::StructureRef) -> bool {
        false
    }

    fn caps(format: &<Self::Framer as Framer>::Format, rate: Rate) -> gst::Caps;
}

/// Defines the element type `$element` for `$format`. GObject types cannot be generic.
macro_rules! parser {
    ($element:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<imp::Imp>) @extends gst_base::BaseParse, gst::Element, gst::Object;
        }

        mod imp {
            use std::sync::LazyLock;

                        use gst::prelude::*;
            use gst_base::subclass::prelude::*;

            use super::*;
            use $crate::base::{always_pads, framerate_spec};
            use $crate::base::parse::{ParseCore, ParseFormat};

            #[derive(Default)]
            pub struct Imp(ParseCore<$format>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = $element;
                type ParentType = gst_base::BaseParse;
            }

            impl ObjectImpl for Imp {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Option<glib::ParamSpec>> =
                        LazyLock::new(|| <$format>::TAKES_RATE.then(framerate_spec));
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

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                $crate::base::element_class!(<$format>::METADATA, "Codec/Parser/Video", always_pads(&<$format>::sink_caps(), &<$format>::src_caps()));
            }

            impl BaseParseImpl for Imp {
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
                        self.0.before_end(self.obj().upcast_ref());
                    }
                    self.parent_sink_event(event)
                }

                fn src_event(&self, event: gst::Event) -> bool {
                    self.0.src_event(self.obj().upcast_ref(), event, |event| self.parent_src_event(event))
                }

                fn pre_push_frame(&self, frame: &mut gst_base::BaseParseFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
                    if frame.buffer().is_some_and(|buffer| self.0.precedes_target(buffer)) {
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
