// SPDX-License-Identifier: MPL-2.0

//! From a stream's packets through its depayloader to the muxer.

use std::sync::{Arc, Mutex};

use gst::prelude::*;

use super::routes::{Routes, StreamKey};
use crate::bitstream::be32;
use crate::bitstream::nal::{Syntax, sort_by_role};
use crate::bitstream::v3c::{Content, HeaderField, UnitHeader};
use crate::elements::base::lock;
use crate::elements::session::stock::{Result, add_row, element_prefix, failed, make};
use crate::engine::nal::Spec;
use crate::roi::feedback;
use crate::sdp::model::{MID_URI, VPS_ENCODING};
use crate::sdp::v3c::V3cParameters;
use crate::sdp::{FEEDBACK_PREFIX, Session, Stream, caps};

/// One stream of the description, with its format chosen.
pub struct Plan {
    pub stream: Stream,
    pub caps: gst::Structure,
    header: UnitHeader,
    prefix: &'static str,
    stated: V3cParameters,
}

impl Plan {
    /// Takes the first format that can be received.
    pub fn new(stream: Stream, session: &Session) -> Result<Self> {
        let line = session.media[stream.index].line.unwrap_or(0);
        let stated_header = stream.unit_header.map(UnitHeader);
        let prefix_of = |fields: &gst::StructureRef| {
            element_prefix(fields.get("encoding-name").ok()?, stated_header)
        };
        let exists = |prefix: &str| gst::ElementFactory::find(&format!("{prefix}depay")).is_some();
        let known = stream
            .caps
            .iter()
            .filter_map(|fields| Some((fields.to_owned(), prefix_of(fields)?)));
        let (mut caps, prefix) =
            known
                .min_by_key(|(_, prefix)| !exists(prefix))
                .ok_or_else(|| {
                    format!("Line {line} of the SDP has no encoding that rtpv3csrc knows")
                })?;
        let usual = [
            ("rtpv3c", UnitHeader::ATLAS),
            ("rtpbmesh", UnitHeader::BASEMESH),
            ("rtpvdmcd", UnitHeader::DISPLACEMENT),
        ];
        let header = stated_header.or(usual
            .iter()
            .find(|usual| usual.0 == prefix)
            .map(|usual| usual.1));
        let header = header
            .ok_or_else(|| format!("Line {line} of the SDP has video with no V3C unit header"))?;

        let stated = V3cParameters::read(&mut caps::read(&caps).reader());
        // Static data of another component is the muxer's business, and not this depayloader's.
        let foreign = match header.content() {
            Some(Content::Atlas) => "v3c-common-atlas-data",
            _ => "v3c-atlas-data",
        };
        caps.remove_fields([foreign.to_owned(), format!("sprop-{foreign}")]);
        caps.set_if(
            "encoding-name",
            VPS_ENCODING,
            header.content() == Some(Content::Vps),
        );
        Ok(Self {
            stream,
            caps,
            header,
            prefix,
            stated,
        })
    }

    pub fn key(&self, session: &Session, id: u32) -> StreamKey {
        let media = &session.media[self.stream.index];
        let extension = media
            .extensions
            .iter()
            .find(|extension| extension.uri == MID_URI);
        StreamKey {
            session: id,
            payload_type: self.caps.get::<i32>("payload").unwrap_or(0) as u8,
            ssrcs: media.ssrcs.clone(),
            mid: extension
                .map(|extension| extension.id)
                .zip(media.mid.clone()),
            unit_type: Some(self.header.kind()),
        }
    }

    pub fn takes_requests(&self) -> bool {
        self.header.content().and_then(Content::syntax).is_some()
            && feedback::KINDS
                .iter()
                .any(|kind| self.caps.has_field(format!("{FEEDBACK_PREFIX}ack-{kind}")))
    }

    /// What the muxer's pad must be told. Static data goes there unless its component has a stream.
    fn for_muxer(&self, all: &[Plan]) -> V3cParameters {
        let lacks = |header: UnitHeader| all.iter().all(|other| other.header.component() != header);
        let own_atlas = UnitHeader::ATLAS.with(
            HeaderField::AtlasId,
            self.header.get(HeaderField::AtlasId).unwrap_or(0),
        );
        let has_atlas = self.header.get(HeaderField::AtlasId).is_some();
        let mut atlas_data = [&self.stated.atlas_data[..], &self.stated.sei].concat();
        sort_by_role(Syntax::Atlas, &mut atlas_data);
        V3cParameters {
            unit_header: Some(self.header),
            parameter_set: self.stated.parameter_set.clone(),
            atlas_data: if has_atlas && lacks(own_atlas) && !self.stated.atlas_data.is_empty() {
                atlas_data
            } else {
                Vec::new()
            },
            common_atlas_data: if lacks(UnitHeader::COMMON_ATLAS) {
                self.stated.common_atlas_data.clone()
            } else {
                Vec::new()
            },
            ..V3cParameters::default()
        }
    }

    /// Adds the stream's elements, and gives the pad that takes its packets.
    pub fn build(
        &self,
        all: &[Plan],
        bin: &gst::Bin,
        muxer: &gst::Element,
        with_feedback: bool,
    ) -> Result<gst::Pad> {
        let depayloader = make(&format!("{}depay", self.prefix))?;
        let row: Vec<_> = with_feedback
            .then(|| make("rtproifeedback"))
            .transpose()?
            .into_iter()
            .chain([depayloader.clone()])
            .collect();
        add_row(bin, &row)?;
        let pad = muxer
            .request_pad_simple("sink_%u")
            .ok_or_else(|| failed("the muxer gives no pad"))?;
        for parameter in self.for_muxer(all).write(Spec::Draft00, false) {
            pad.set_property(
                parameter.name.trim_start_matches("v3c-"),
                parameter.value.to_string(),
            );
        }
        let (input, output) = row[0]
            .static_pad("sink")
            .zip(depayloader.static_pad("src"))
            .ok_or_else(|| failed("no pad"))?;
        output.link(&pad).map_err(failed)?;
        Ok(input)
    }
}

/// Times packets by their RTP timestamps. Each jitter buffer has its own idea of time, which is
/// good to a few milliseconds, but frames of different components must meet exactly.
pub fn align(input: &gst::Pad, stream: usize, routes: Arc<Mutex<Routes>>) {
    input.add_probe(
        gst::PadProbeType::BUFFER | gst::PadProbeType::EVENT_DOWNSTREAM,
        move |_, info| {
            let mut header = [0; 8];
            if let Some(packet) = info
                .buffer_mut()
                .filter(|packet| packet.copy_to_slice(0, &mut header).is_ok())
            {
                let time = lock(&routes)
                    .aligner
                    .time(stream, be32(&header, 4).unwrap_or(0));
                let packet = packet.make_mut();
                packet.set_pts(gst::ClockTime::from_nseconds(time));
                packet.set_dts(None);
            }
            // A gap would be on the jitter buffer's timeline.
            let is_loss = |event: &gst::Event| {
                event.type_() == gst::EventType::Gap || event.has_name("GstRTPPacketLost")
            };
            if info.event().is_some_and(is_loss) {
                gst::PadProbeReturn::Handled
            } else {
                gst::PadProbeReturn::Ok
            }
        },
    );
}
