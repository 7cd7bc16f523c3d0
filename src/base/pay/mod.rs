// SPDX-License-Identifier: MPL-2.0

//! The payloader core. A payloader is a [`PayFormat`] and one call of [`payloader!`].

mod core;
mod extensions;
mod negotiation;
mod packets;
mod sink;

use std::sync::Arc;

use gst::prelude::*;
use gst_rtp::RTPBasePayload;

pub use self::core::PayCore;
use crate::base::NegotiationError;
use crate::base::{Metadata, Properties, always_pads};
use crate::sdp::parameters::{Parameter, Parameters};
use rtppro_bitstream::time::Nanos;
use rtppro_engine::{CLOCK_RATE, Packetizer};

pub type Settings<F> = <<F as PayFormat>::Packetizer as Packetizer>::Settings;
pub type Description<F> = <<F as PayFormat>::Packetizer as Packetizer>::Description;

/// What settings and caps are made from.
pub struct Context<'a, F: PayFormat> {
    pub properties: &'a F::Properties,
    /// The input caps.
    pub input: &'a gst::StructureRef,
    /// What downstream asks for.
    pub peer: &'a Parameters,
    /// Frames are not in output order.
    pub reordered: bool,
    pub max_ptime: Option<Nanos>,
    /// The settings that packets have been sent with, which receivers were set up for.
    pub running: Option<&'a Settings<F>>,
}

pub trait PayFormat: Sized + 'static {
    type Packetizer: Packetizer;
    type Properties: Properties;
    type Control: Control<Self>;
    const METADATA: Metadata;
    const MEDIA: &str;
    /// Downstream may ask for any of them. The first is the default.
    const ENCODING_NAMES: &[&str];

    fn sink_caps() -> gst::Caps;

    /// The error names the parameter or property that cannot be met.
    fn negotiate(context: &Context<Self>) -> Result<Settings<Self>, NegotiationError>;

    /// The format parameters. There is no description before the first frame.
    fn parameters(
        context: &Context<Self>,
        settings: &Settings<Self>,
        description: Option<&Description<Self>>,
    ) -> Vec<Parameter>;

    /// Further fields for the output caps. Those that downstream has are left to it.
    fn attributes(_context: &Context<Self>, _fields: &mut gst::StructureRef) {}

    /// The part of a frame's duration that its packets are spread over.
    fn pacing(_properties: &Self::Properties) -> f64 {
        0.0
    }

    /// May amend new input caps, given the ones before, and gives any warning about them.
    fn follow_input(
        _before: &gst::StructureRef,
        _new: &mut gst::StructureRef,
    ) -> Option<&'static str> {
        None
    }
}

/// Lets feedback from receivers steer a packetizer. Any thread may call it.
pub trait Control<F: PayFormat>: Default + Send + Sync + 'static {
    fn attach(self: &Arc<Self>, _element: &RTPBasePayload) {}
    fn configure(&self, _properties: &F::Properties) {}
    /// Returns whether the event was handled.
    fn src_event(&self, _element: &RTPBasePayload, _event: &gst::Event) -> bool {
        false
    }
    fn before_frame(
        &self,
        _element: &RTPBasePayload,
        _input: &gst::StructureRef,
        _packetizer: &mut F::Packetizer,
    ) {
    }
    /// Comes once for each frame, before the room in its packets is computed.
    fn announce(&self, _element: &RTPBasePayload, _description: Option<&Description<F>>) {}
    /// The header extensions that it has supplied to the base class.
    fn extensions(&self) -> Vec<gst_rtp::RTPHeaderExtension> {
        Vec::new()
    }
    fn add_statistics(&self, _stats: &mut gst::StructureRef) {}
    fn stop(&self) {}
}

impl<F: PayFormat> Control<F> for () {}

pub fn pacing_spec() -> glib::ParamSpec {
    glib::ParamSpecDouble::builder("pacing")
        .nick("Pacing")
        .blurb(
            "Spread a frame's packets over this part of its duration, when bursts overrun \
             switches or socket buffers (0: send them at once; the sink must have sync=true)",
        )
        .minimum(0.0)
        .maximum(1.0)
        .mutable_playing()
        .build()
}

/// One name, or a list if there are several.
pub fn one_of(names: &'static [&'static str]) -> glib::SendValue {
    match names {
        [name] => name.to_send_value(),
        _ => gst::List::new(names.iter().copied()).to_send_value(),
    }
}

pub fn pad_templates<F: PayFormat>() -> Vec<gst::PadTemplate> {
    let rtp = gst::Caps::builder("application/x-rtp")
        .field("media", F::MEDIA)
        .field("payload", gst::IntRange::new(0, 127))
        .field("clock-rate", CLOCK_RATE as i32)
        .field("encoding-name", one_of(F::ENCODING_NAMES))
        .build();
    always_pads(&F::sink_caps(), &rtp)
}

/// Defines the element type `$element` for `$format`. GObject types cannot be generic.
macro_rules! payloader {
    ($element:ident, $module:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::Imp>) @extends gst_rtp::RTPBasePayload, gst::Element, gst::Object;
        }

        mod $module {
            use std::sync::{Arc, LazyLock};

                        use gst::prelude::*;
            use gst::subclass::prelude::*;
            use gst_rtp::subclass::prelude::*;

            use super::*;
            use $crate::base::pay::{self, PayCore, PayFormat};

            #[derive(Default)]
            pub struct Imp(Arc<PayCore<$format>>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = $element;
                type ParentType = gst_rtp::RTPBasePayload;
            }

            impl ObjectImpl for Imp {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(PayCore::<$format>::specs);
                    &SPECS
                }

                fn set_property(&self, _id: usize, value: &glib::Value, spec: &glib::ParamSpec) {
                    self.0.set_property(self.obj().upcast_ref(), spec, value);
                }

                fn property(&self, _id: usize, spec: &glib::ParamSpec) -> glib::Value {
                    self.0.property(self.obj().upcast_ref(), spec)
                }

                fn constructed(&self) {
                    self.parent_constructed();
                    self.0.attach(self.obj().upcast_ref());
                }
            }

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                $crate::base::element_class!(<$format as PayFormat>::METADATA, "Codec/Payloader/Network/RTP", pay::pad_templates::<$format>());

                fn change_state(
                    &self,
                    transition: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.0.change_state(transition, || self.parent_change_state(transition))
                }
            }

            impl RTPBasePayloadImpl for Imp {
                fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
                    self.0.set_caps(self.obj().upcast_ref(), caps)
                }

                fn handle_buffer(&self, buffer: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.handle_buffer(self.obj().upcast_ref(), &buffer)
                }

                fn sink_event(&self, event: gst::Event) -> bool {
                    self.parent_sink_event(self.0.sink_event(self.obj().upcast_ref(), event))
                }

                fn src_event(&self, event: gst::Event) -> bool {
                    self.0.src_event(self.obj().upcast_ref(), &event) || self.parent_src_event(event)
                }
            }
        }
    };
}
pub(crate) use payloader;
