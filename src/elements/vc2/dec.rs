// SPDX-License-Identifier: MPL-2.0

//! # vc2dec
//!
//! Decodes VC-2 through gst-libav's `avdec_dirac`, whose own caps no pipeline can link to.
//! That decoder knows progressive version 2 pictures only.
//!
//! ```sh
//! gst-launch-1.0 filesrc location=samples/progressive.vc2 ! vc2parse ! vc2dec ! videoconvert ! fakesink
//! ```

use std::sync::{Mutex, OnceLock};

use gst::prelude::*;
use gst::subclass::prelude::*;

use super::caps;
use crate::bitstream::vc2::{Content, FRAGMENT_VERSION, PARSE_INFO_LEN, Reader};
use crate::elements::base::{Metadata, always_pads, element_class, ghost_pad, lock};

const DECODER: &str = "avdec_dirac";

glib::wrapper! {
    pub struct Vc2Dec(ObjectSubclass<Imp>) @extends gst::Bin, gst::Element, gst::Object;
}

#[derive(Default)]
pub struct Imp {
    decoder: OnceLock<gst::Element>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProVc2Dec";
    type Type = Vc2Dec;
    type ParentType = gst::Bin;
}

/// Answers for the decoder, which does not know what it takes.
fn answer_query(_: &gst::Pad, info: &mut gst::PadProbeInfo) -> gst::PadProbeReturn {
    match info.query_mut().map(gst::QueryRef::view_mut) {
        Some(gst::QueryViewMut::AcceptCaps(query)) => {
            query.set_result(query.caps().can_intersect(&caps::any()))
        }
        Some(gst::QueryViewMut::Caps(query)) => {
            let caps = query
                .filter()
                .map_or_else(caps::any, |filter| filter.intersect(&caps::any()));
            query.set_result(&caps);
        }
        _ => return gst::PadProbeReturn::Ok,
    }
    gst::PadProbeReturn::Handled
}

/// Stops a stream that the decoder would silently give no frames for.
fn check_stream(pad: &gst::GhostPad, info: &mut gst::PadProbeInfo) -> gst::PadProbeReturn {
    let mut reader = Reader::default();
    let data = info.buffer().and_then(|buffer| buffer.map_readable().ok());
    let format = data
        .and_then(|data| reader.read(&data, true).ok())
        .and(reader.format());
    let cause = match format {
        Some(format) if format.pictures_are_fields => "fields",
        Some(format) if format.major_version >= FRAGMENT_VERSION => {
            "version 3; rtpvc2hqdepay output=pictures converts most such streams to version 2"
        }
        _ => return gst::PadProbeReturn::Ok,
    };
    if let Some(element) = pad.parent_element() {
        gst::element_error!(
            element,
            gst::StreamError::NotImplemented,
            ("gst-libav cannot decode VC-2 {cause}")
        );
    }
    info.data = None;
    info.flow_res = Err(gst::FlowError::NotSupported);
    gst::PadProbeReturn::Handled
}

/// Numbers pictures consecutively. The decoder drops those whose numbers go back, as they do in
/// a new sequence, and delays those after a gap.
#[derive(Default)]
struct Numbering {
    reader: Reader,
    next: Option<u32>,
}

impl Numbering {
    fn apply(&mut self, buffer: &mut gst::Buffer) -> Option<()> {
        let (data, mut at, mut changes) = (buffer.map_readable().ok()?, 0, Vec::new());
        while let Ok(unit) = self.reader.read(&data[at..], true) {
            if let Content::Coded(coded) = unit.content {
                let number = self.next.unwrap_or(coded.picture_number);
                changes.extend((number != coded.picture_number).then_some((at, number)));
                self.next = Some(number.wrapping_add(1));
            }
            at += unit.len;
        }
        drop(data);
        for (at, number) in changes {
            let mut data = buffer.make_mut().map_writable().ok()?;
            data[at + PARSE_INFO_LEN..][..4].copy_from_slice(&number.to_be_bytes());
        }
        Some(())
    }
}

impl Imp {
    fn add_decoder(&self) -> Result<gst::Element, glib::BoolError> {
        let decoder = gst::ElementFactory::make(DECODER).build()?;
        let bin = self.obj();
        bin.add(&decoder)?;
        for name in ["sink", "src"] {
            let outer = bin.static_pad(name).and_downcast::<gst::GhostPad>();
            let (outer, inner) = outer
                .zip(decoder.static_pad(name))
                .ok_or_else(|| glib::bool_error!("No {name} pad"))?;
            if name == "sink" {
                inner.add_probe(
                    gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH,
                    answer_query,
                );
                outer.add_probe(gst::PadProbeType::BUFFER, check_stream);
                let numbering = Mutex::new(Numbering::default());
                outer.add_probe(gst::PadProbeType::BUFFER, move |_, info| {
                    info.buffer_mut()
                        .and_then(|buffer| lock(&numbering).apply(buffer));
                    gst::PadProbeReturn::Ok
                });
            }
            outer.set_target(Some(&inner))?;
        }
        Ok(decoder)
    }
}

impl ObjectImpl for Imp {
    fn constructed(&self) {
        self.parent_constructed();
        ghost_pad(&*self.obj(), "sink");
        ghost_pad(&*self.obj(), "src");
        if let Ok(decoder) = self.add_decoder() {
            self.decoder.get_or_init(|| decoder);
        }
    }
}

impl GstObjectImpl for Imp {}

impl ElementImpl for Imp {
    element_class!(
        Metadata {
            long_name: "VC-2 decoder",
            description: "Decodes progressive VC-2 version 2 through gst-libav"
        },
        "Codec/Decoder/Video",
        always_pads(&caps::any(), &gst::Caps::new_empty_simple("video/x-raw"))
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        if transition == gst::StateChange::NullToReady && self.decoder.get().is_none() {
            gst::element_imp_error!(
                self,
                gst::CoreError::MissingPlugin,
                ("vc2dec needs {DECODER} from gst-libav 1.24 or earlier (on Debian 12: gstreamer1.0-libav)")
            );
            return Err(gst::StateChangeError);
        }
        self.parent_change_state(transition)
    }
}

impl BinImpl for Imp {}
