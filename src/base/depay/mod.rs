// SPDX-License-Identifier: MPL-2.0

//! The depayloader core. A depayloader is a [`DepayFormat`] and one call of [`depayloader!`].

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

pub trait DepayFormat: Sized + 'static {
    type Depacketizer: Depacketizer;
    type Properties: Properties;
    type Observer: Observer<Self>;
    const METADATA: Metadata;
    const MEDIA: &[&str];
    const ENCODING_NAMES: &[&str];
    const ANY_CLOCK_RATE: bool = false;
    /// The default of the property.
    const MAX_UNIT_SIZE: u32;

    fn src_caps() -> gst::Caps;

    /// The error names the parameter that packets cannot be read without.
    fn negotiate(
        properties: &Self::Properties,
        parameters: &Parameters,
        warnings: &mut Vec<String>,
    ) -> Result<Settings<Self>, NegotiationError>;

    /// The output caps, if they can be told. There is no format before the first frame.
    fn caps(parameters: &Parameters, format: Option<&Format<Self>>) -> Option<gst::Caps>;

    fn requests_key_frames(_properties: &Self::Properties) -> bool {
        false
    }
}

/// Sees the packets beside the depacketizer, for what their headers tell.
pub trait Observer<F: DepayFormat>: Default + Send + 'static {
    /// A property has been set. Any thread may call this.
    fn property_set(_element: &RTPBaseDepayload, _name: &str, _properties: &F::Properties) {}
    /// The stream begins, or has new caps.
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

impl<F: DepayFormat> Observer<F> for () {}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProOnLoss")]
pub enum OnLoss {
    #[default]
    #[enum_value(name = "Put out whole frames only", nick = "drop")]
    Drop,
    #[enum_value(
        name = "Replace what is lost, and flag the frame as corrupted",
        nick = "conceal"
    )]
    Conceal,
}

impl OnLoss {
    pub fn spec() -> glib::ParamSpec {
        glib::ParamSpecEnum::builder::<Self>("on-loss")
            .nick("On loss")
            .blurb("Choose conceal to see every frame on a lossy network, with the lost parts from the frame before")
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
        .nick("Largest frame")
        .blurb("Frames with more bytes are dropped; lower it to bound the memory that a sender can take")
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

/// Defines the element type `$element` for `$format`. GObject types cannot be generic.
macro_rules! depayloader {
    ($element:ident, $module:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$module::Imp>) @extends gst_rtp::RTPBaseDepayload, gst::Element, gst::Object;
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
            pub struct Imp(Arc<DepayCore<$format>>);

            #[glib::object_subclass]
            impl ObjectSubclass for Imp {
                const NAME: &'static str = $type_name;
                type Type = $element;
                type ParentType = gst_rtp::RTPBaseDepayload;
            }

            impl ObjectImpl for Imp {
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

            impl GstObjectImpl for Imp {}

            impl ElementImpl for Imp {
                $crate::base::element_class!(<$format as DepayFormat>::METADATA, "Codec/Depayloader/Network/RTP", depay::pad_templates::<$format>());

                fn change_state(
                    &self,
                    transition: gst::StateChange,
                ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
                    self.0.change_state(transition, || self.parent_change_state(transition))
                }

                fn post_message(&self, message: gst::Message) -> bool {
                    self.0.takes_message(self.obj().upcast_ref(), &message) || self.parent_post_message(message)
                }
            }

            impl RTPBaseDepayloadImpl for Imp {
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

                // The base class would announce a gap in time, but the frame may yet come out.
                fn packet_lost(&self, _event: &gst::EventRef) -> bool {
                    true
                }
            }
        }
    };
}
pub(crate) use depayloader;
