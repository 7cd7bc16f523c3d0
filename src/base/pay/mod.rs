// SPDX-License-Identifier: MPL-2.0

//! The generic RTP payloader. To define a payloader element, implement [`PayFormat`] and invoke
//! [`payloader!`].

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

/// The inputs from which a payload format derives its packetizer settings and output caps.
pub struct Context<'a, F: PayFormat> {
    pub properties: &'a F::Properties,
    /// The input caps.
    pub input: &'a gst::StructureRef,
    /// The format parameters that downstream requests in its caps.
    pub peer: &'a Parameters,
    /// Whether the decoding order of the frames differs from their presentation order.
    pub reordered: bool,
    pub max_ptime: Option<Nanos>,
    /// The settings of the packets already sent, if any. Receivers are configured for these.
    pub running: Option<&'a Settings<F>>,
}

/// The format-specific part of a payloader: its packetizer, properties and caps.
pub trait PayFormat: Sized + 'static {
    type Packetizer: Packetizer;
    type Properties: Properties;
    type FeedbackControl: FeedbackControl<Self>;
    const METADATA: Metadata;
    const MEDIA: &str;
    /// The `encoding-name` values that downstream may choose from. The first is the default.
    const ENCODING_NAMES: &[&str];

    fn sink_caps() -> gst::Caps;

    /// Derives the packetizer settings. An error names the caps parameter or property that cannot
    /// be satisfied.
    fn negotiate(context: &Context<Self>) -> Result<Settings<Self>, NegotiationError>;

    /// Returns the format parameters for the output caps. `description` is `None` until the
    /// packetizer has seen the first frame.
    fn parameters(
        context: &Context<Self>,
        settings: &Settings<Self>,
        description: Option<&Description<Self>>,
    ) -> Vec<Parameter>;

    /// Adds extra fields, such as SDP attributes, to the output caps. If downstream's caps already
    /// have a field, downstream's value is kept.
    fn attributes(_context: &Context<Self>, _fields: &mut gst::StructureRef) {}

    /// Returns the fraction of the frame duration over which a frame's packets are spread.
    fn pacing(_properties: &Self::Properties) -> f64 {
        0.0
    }

    /// Called with the previous and the new input caps. An implementation may modify the new caps,
    /// and may return a warning to post about the change.
    fn input_caps_changed(
        _before: &gst::StructureRef,
        _new: &mut gst::StructureRef,
    ) -> Option<&'static str> {
        None
    }
}

/// Hooks through which receiver feedback, such as region-of-interest requests, controls a
/// payloader's packetizer. The methods may be called from any thread.
pub trait FeedbackControl<F: PayFormat>: Default + Send + Sync + 'static {
    fn attach(self: &Arc<Self>, _element: &RTPBasePayload) {}
    fn configure(&self, _properties: &F::Properties) {}
    /// Returns `true` if the upstream event was consumed and must not reach the base class.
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
    /// Called once per frame, before the payloader computes the payload size available per packet.
    fn announce(&self, _element: &RTPBasePayload, _description: Option<&Description<F>>) {}
    /// Returns the RTP header extensions that this object has added to the base class.
    fn extensions(&self) -> Vec<gst_rtp::RTPHeaderExtension> {
        Vec::new()
    }
    fn add_statistics(&self, _stats: &mut gst::StructureRef) {}
    fn stop(&self) {}
}

impl<F: PayFormat> FeedbackControl<F> for () {}

pub fn pacing_spec() -> glib::ParamSpec {
    glib::ParamSpecDouble::builder("pacing")
        .nick("Pacing")
        .blurb(
            "Fraction of the frame duration to spread a frame's packets over, to avoid bursts that \
             overflow switches or socket buffers (0: no pacing; pacing needs sync=true on the sink)",
        )
        .minimum(0.0)
        .maximum(1.0)
        .mutable_playing()
        .build()
}

/// Builds a caps field value: a string for a single name, or a `gst::List` for several names.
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

/// Defines the payloader element type `$element` for the [`PayFormat`] `$format`. This is a macro
/// because GObject types cannot be generic.
macro_rules! payloader {
    ($element:ident, $module:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::$element>) @extends gst_rtp::RTPBasePayload, gst::Element, gst::Object;
        }

        mod $module {
            use std::sync::{Arc, LazyLock};

                        use gst::prelude::*;
            use gst::subclass::prelude::*;
            use gst_rtp::subclass::prelude::*;

            use super::*;
            use $crate::base::pay::{self, PayCore, PayFormat};

            #[derive(Default)]
            pub struct $element(Arc<PayCore<$format>>);

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = gst_rtp::RTPBasePayload;
            }

            impl ObjectImpl for $element {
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

            impl GstObjectImpl for $element {}

            impl ElementImpl for $element {
                $crate::base::element_class!(<$format as PayFormat>::METADATA, "Codec/Payloader/Network/RTP", pay::pad_templates::<$format>());

                fn change_state(
                    &self,
                    transition: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.0.change_state(transition, || self.parent_change_state(transition))
                }
            }

            impl RTPBasePayloadImpl for $element {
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
