// SPDX-License-Identifier: MPL-2.0

//! Caps for V3C sample streams and for their component sub-bitstreams.

use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::v3c::{Content, UnitHeader};
use rtppro_bitstream::video::Codec;

use crate::sdp::caps;
use crate::sdp::v3c::V3cParameters;

pub const SAMPLE_STREAM: &str = "application/x-v3c";
pub const VPS: &str = "application/x-v3c-vps";
pub const UNIT_HEADER: &str = "v3c-unit-header";
pub const PARAMETER_SET: &str = "v3c-parameter-set";
pub const CODECS: [Codec; 3] = [Codec::H264, Codec::H265, Codec::H266];

pub fn sample_stream() -> gst::Caps {
    gst::Caps::new_empty_simple(SAMPLE_STREAM)
}

/// Returns the caps media type of an atlas, basemesh or displacement NAL unit stream.
pub fn name_of(syntax: Syntax) -> &'static str {
    match syntax {
        Syntax::Atlas => "application/x-v3c-atlas",
        Syntax::Basemesh => "application/x-vdmc-basemesh",
        Syntax::Displacement => "application/x-vdmc-displacement",
    }
}

pub fn video(codec: Codec) -> gst::Structure {
    let name = match codec {
        Codec::H264 => "video/x-h264",
        Codec::H265 => "video/x-h265",
        Codec::H266 => "video/x-h266",
    };
    gst::Structure::builder(name)
        .field("stream-format", "byte-stream")
        .field("alignment", "au")
        .build()
}

/// Returns the caps of a video component with one NAL unit per buffer (`alignment=nal`).
pub fn video_units(codec: Codec) -> gst::Structure {
    let mut fields = video(codec);
    fields.set("alignment", "nal");
    fields
}

/// Returns the default V3C unit header for the media type `name`, for streams that signal none.
pub fn default_unit_header(name: &str) -> Option<UnitHeader> {
    let mut headers = [
        UnitHeader::VPS,
        UnitHeader::ATLAS,
        UnitHeader::BASEMESH,
        UnitHeader::DISPLACEMENT,
    ]
    .into_iter();
    headers.find(|header| {
        header
            .content()
            .and_then(Content::syntax)
            .map_or(VPS, name_of)
            == name
    })
}

/// Returns all caps that a V3C component with the given kind of content may have.
pub fn of_content(content: Content) -> gst::Caps {
    match (content, content.syntax()) {
        (_, Some(syntax)) => gst::Caps::new_empty_simple(name_of(syntax)),
        (Content::Video, _) => CODECS.into_iter().map(video).collect(),
        _ => gst::Caps::new_empty_simple(VPS),
    }
}

/// The caps fields that identify a V3C component: its V3C unit header, and the V3C parameter set
/// (VPS) of the bitstream that the component belongs to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ComponentIdentity {
    pub header: Option<UnitHeader>,
    pub vps: Option<Vec<u8>>,
}

impl ComponentIdentity {
    /// Reads the unit header and VPS from `caps`, where each may be a buffer or an SDP-style
    /// string.
    pub fn of(caps: &gst::StructureRef) -> Self {
        let parameters = V3cParameters::read(&mut caps::read(caps).reader());
        Self {
            header: parameters.unit_header,
            vps: parameters.parameter_set,
        }
    }

    pub fn add_to(self, caps: &mut gst::StructureRef) {
        caps.set_if_some(
            UNIT_HEADER,
            self.header.map(|header| gst::Buffer::from_slice(header.0)),
        );
        caps.set_if_some(PARAMETER_SET, self.vps.map(gst::Buffer::from_slice));
    }
}
