// SPDX-License-Identifier: MPL-2.0

//! A baseline for the minimum CPU cost of GStreamer's RTP base classes: a payloader and a
//! depayloader that neither read nor write any payload.

use std::sync::LazyLock;

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use gst_rtp::subclass::prelude::*;

pub const NAME: &str = "emptypay";

macro_rules! empty_element {
    ($element:ident, $imp:ident, $parent:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<$imp>) @extends $parent, gst::Element, gst::Object;
        }

        #[glib::object_subclass]
        impl ObjectSubclass for $imp {
            const NAME: &'static str = stringify!($element);
            type Type = $element;
            type ParentType = $parent;
        }

        impl ObjectImpl for $imp {}
        impl GstObjectImpl for $imp {}

        impl ElementImpl for $imp {
            fn metadata() -> Option<&'static gst::subclass::ElementMetadata> {
                static METADATA: LazyLock<gst::subclass::ElementMetadata> = LazyLock::new(|| {
                    gst::subclass::ElementMetadata::new("Empty", "RTP", "Does nothing", "rtppro")
                });
                Some(&METADATA)
            }

            fn pad_templates() -> &'static [gst::PadTemplate] {
                &TEMPLATES
            }
        }
    };
}

static TEMPLATES: LazyLock<Vec<gst::PadTemplate>> = LazyLock::new(|| {
    let caps = gst::Caps::new_empty_simple("application/x-rtp");
    [
        ("sink", gst::PadDirection::Sink),
        ("src", gst::PadDirection::Src),
    ]
    .map(|(name, direction)| {
        gst::PadTemplate::new(name, direction, gst::PadPresence::Always, &caps).unwrap()
    })
    .into()
});

#[derive(Default)]
pub struct Pay(gst::BufferPool);

empty_element!(EmptyPay, Pay, gst_rtp::RTPBasePayload);

impl RTPBasePayloadImpl for Pay {
    fn set_caps(&self, _caps: &gst::Caps) -> Result<(), gst::LoggableError> {
        let mut config = self.0.config();
        config.set_params(None, self.obj().mtu(), 0, 0);
        self.0.set_config(config)?;
        self.0.set_active(true)?;
        self.obj().set_options("video", true, "EMPTY", 90_000);
        Ok(self.obj().set_outcaps(None)?)
    }

    /// Pushes as many pooled packets as the frame would fill.
    fn handle_buffer(&self, frame: gst::Buffer) -> Result<gst::FlowSuccess, gst::FlowError> {
        let element = self.obj();
        let count = frame.size().div_ceil(element.mtu() as usize - 12);
        for first in (0..count).step_by(64) {
            let len = (count - first).min(64);
            let mut list = gst::BufferList::new_sized(len);
            let packets = list.make_mut();
            for _ in 0..len {
                let mut buffer = self.0.acquire_buffer(None)?;
                let packet = buffer.make_mut();
                packet.set_pts(frame.pts());
                packet.map_writable().unwrap()[..2].copy_from_slice(&[0x80, 0]);
                packets.add(buffer);
            }
            element.push_list(list)?;
        }
        Ok(gst::FlowSuccess::Ok)
    }
}

#[derive(Default)]
pub struct Depay;

empty_element!(EmptyDepay, Depay, gst_rtp::RTPBaseDepayload);

impl RTPBaseDepayloadImpl for Depay {
    fn process_rtp_packet(&self, _packet: &RTPBuffer<Readable>) -> Option<gst::Buffer> {
        None
    }
}

pub fn register() {
    for (name, kind) in [
        (NAME, EmptyPay::static_type()),
        ("emptydepay", EmptyDepay::static_type()),
    ] {
        gst::Element::register(None, name, gst::Rank::NONE, kind).unwrap();
    }
}
