// SPDX-License-Identifier: MPL-2.0

//! The generic RTP depayloader. To define a depayloader element, implement [`DepayFormat`] and
//! invoke [`depayloader!`].

mod buffer;
mod core;
mod meta;
mod stream;

use gst::prelude::*;
use gst_rtp::RTPBaseDepayload;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

pub use self::core::DepayCore;
use super::pay::one_of;
use crate::base::NegotiationError;
use crate::base::{Metadata, Properties, always_pads};
use crate::sdp::parameters::Parameters;
pub use buffer::buffer_of;
pub use meta::{dons, loss, register_meta};
use rtppro_engine::{self as engine, CLOCK_RATE, Depacketizer};

pub type Settings<F> = <<F as DepayFormat>::Depacketizer as Depacketizer>::Settings;
pub type Format<F> = <<F as DepayFormat>::Depacketizer as Depacketizer>::Format;

/// The format-specific part of a depayloader: its depacketizer, properties and caps.
pub trait DepayFormat: Sized + 'static {
    type Depacketizer: Depacketizer;
    type Properties: Properties;
    type PacketObserver: PacketObserver<Self>;
    const METADATA: Metadata;
    const MEDIA: &[&str];
    const ENCODING_NAMES: &[&str];
    /// Whether the sink pad accepts RTP clock rates other than 90 kHz.
    const ANY_CLOCK_RATE: bool = false;
    /// The default value of the `max-unit-size` property, in bytes.
    const MAX_UNIT_SIZE: u32;

    fn src_caps() -> gst::Caps;

    /// Derives the depacketizer settings from the properties and the input caps. An error names the
    /// invalid caps parameter without which the packets cannot be parsed.
    fn negotiate(
        properties: &Self::Properties,
        parameters: &Parameters,
        warnings: &mut Vec<String>,
    ) -> Result<Settings<Self>, NegotiationError>;

    /// Returns the output caps, or `None` if they are not known yet. `format` is `None` until the
    /// first frame has been depacketized.
    fn caps(parameters: &Parameters, format: Option<&Format<Self>>) -> Option<gst::Caps>;

    fn requests_key_frames(_properties: &Self::Properties) -> bool {
        false
    }
}

/// A hook that sees each RTP packet before the depacketizer does, in order to read the RTP header
/// and its extensions.
pub trait PacketObserver<F: DepayFormat>: Default + Send + 'static {
    /// Called after a property of the depayloader has been set, possibly from any thread.
    fn property_set(_element: &RTPBaseDepayload, _name: &str, _properties: &F::Properties) {}
    /// Called when the depayloader receives its first input caps, and whenever the caps change.
    fn start(
        &mut self,
        _element: &RTPBaseDepayload,
        _caps: &gst::StructureRef,
        _properties: &F::Properties,
    ) {
    }
    #[inline]
    fn packet(&mut self, _element: &RTPBaseDepayload, _packet: &RTPBuffer<Readable>) {}
}

impl<F: DepayFormat> PacketObserver<F> for () {}

/// Values of the `on-loss` property: how a depayloader handles a frame with missing packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProOnLoss")]
pub enum OnLoss {
    #[default]
    #[enum_value(name = "Output complete frames only", nick = "drop")]
    Drop,
    #[enum_value(
        name = "Conceal the lost data, and flag the frame as corrupted",
        nick = "conceal"
    )]
    Conceal,
}

impl OnLoss {
    pub fn spec() -> glib::ParamSpec {
        glib::ParamSpecEnum::builder::<Self>("on-loss")
            .nick("On loss")
            .blurb("How to handle a frame with lost packets; conceal outputs every frame, with the lost areas copied from the previous frame")
            .mutable_playing()
            .build()
    }
}

impl From<OnLoss> for engine::OnLoss {
    fn from(value: OnLoss) -> Self {
        match value {
            OnLoss::Drop => Self::Drop,
            OnLoss::Conceal => Self::Conceal,
        }
    }
}

pub fn max_unit_size_spec(default: u32) -> glib::ParamSpec {
    glib::ParamSpecUInt::builder("max-unit-size")
        .nick("Maximum frame size")
        .blurb("Maximum frame size in bytes; larger frames are dropped, which limits the memory that a sender can consume")
        .minimum(1)
        .maximum(i32::MAX as u32)
        .default_value(default)
        .mutable_playing()
        .build()
}

pub fn pad_templates<F: DepayFormat>() -> Vec<gst::PadTemplate> {
    let clock_rate = if F::ANY_CLOCK_RATE {
        gst::IntRange::new(1, i32::MAX).to_send_value()
    } else {
        (CLOCK_RATE as i32).to_send_value()
    };
    let rtp = gst::Caps::builder("application/x-rtp")
        .field("media", one_of(F::MEDIA))
        .field("clock-rate", clock_rate)
        .field("encoding-name", one_of(F::ENCODING_NAMES))
        .build();
    always_pads(&rtp, &F::src_caps())
}

/// Defines the depayloader element type `$element` for the [`DepayFormat`] `$format`. This is a
/// macro because GObject types cannot be generic.
macro_rules! depayloader {
    ($element:ident, $module:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::$element>) @extends gst_rtp::RTPBaseDepayload, gst::Element, gst::Object;
        }

        mod $module {
            use std::sync::{Arc, LazyLock};

                        use gst::prelude::*;
            use gst::subclass::prelude::*;
            use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
            use gst_rtp::subclass::prelude::*;

            use super::*;
            use $crate::base::depay::{self, DepayCore, DepayFormat};

            #[derive(Default)]
            pub struct $element(Arc<DepayCore<$format>>);

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = gst_rtp::RTPBaseDepayload;
            }

            impl ObjectImpl for $element {
                fn properties() -> &'static [glib::ParamSpec] {
                    static SPECS: LazyLock<Vec<glib::ParamSpec>> = LazyLock::new(DepayCore::<$format>::specs);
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
                $crate::base::element_class!(<$format as DepayFormat>::METADATA, "Codec/Depayloader/Network/RTP", depay::pad_templates::<$format>());

                fn change_state(
                    &self,
                    transition: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.0.change_state(transition, || self.parent_change_state(transition))
                }

                fn post_message(&self, message: gst::Message) -> bool {
                    self.0.intercept_invalid_packet_warning(self.obj().upcast_ref(), &message) || self.parent_post_message(message)
                }
            }

            impl RTPBaseDepayloadImpl for $element {
                fn set_caps(&self, caps: &gst::Caps) -> Result<(), gst::LoggableError> {
                    self.0.set_caps(self.obj().upcast_ref(), caps)
                }

                fn process_rtp_packet(&self, packet: &RTPBuffer<Readable>) -> Option<gst::Buffer> {
                    self.0.process(self.obj().upcast_ref(), packet);
                    None
                }

                fn handle_event(&self, event: gst::Event) -> bool {
                    !self.0.sink_event(self.obj().upcast_ref(), &event) || self.parent_handle_event(event)
                }

                // Ignore packet-lost events. The base class would push a gap event, but the
                // affected frame may still be output.
                fn packet_lost(&self, _event: &gst::EventRef) -> bool {
                    true
                }
            }
        }
    };
}
pub(crate) use depayloader;
