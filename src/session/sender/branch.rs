// SPDX-License-Identifier: MPL-2.0

//! Creates the payloader of one stream and configures it from the stream's SDP media description.

use gst::prelude::*;
use gst_rtp::prelude::*;
use rtppro_bitstream::v3c::Content;
use rtppro_engine::roi::answers;

use super::describe::ComponentPad;
use super::properties::SinkProperties;
use crate::base::header_extension;
use crate::base::transport::error::Result;
use crate::sdp::model::{MID_URI, Media};
use crate::session::stock::{self, make};

/// The bytes subtracted from the MTU for the RTP header extension that carries the MID, including
/// the extension header. GStreamer's video payloaders do not reserve space for header extensions.
const MID_EXTENSION_SIZE: u32 = 12;
/// The bytes subtracted from the MTU for the original sequence number that starts an RTX payload.
const RTX_HEADER_SIZE: u32 = 2;

/// The payloading elements of one RTP stream. The caller adds the elements to the bin.
pub struct PayBranch {
    pub source: ComponentPad,
    pub media: Media,
    /// The payloader, followed by an `rtproifeedback` if the stream uses region-of-interest
    /// feedback.
    pub chain: Vec<gst::Element>,
}

impl PayBranch {
    pub fn new(
        source: ComponentPad,
        media: &Media,
        properties: &SinkProperties,
        timestamp_offset: u32,
    ) -> Result<Self> {
        let payloader = make(&source.payloader())?;
        let payload_type = media
            .formats
            .first()
            .map_or(96, |format| format.payload_type);
        payloader.set_property("name", format!("pay_{}", source.pad.name()));
        payloader.set_property("pt", u32::from(payload_type));
        payloader.set_property("timestamp-offset", timestamp_offset);
        let mut mtu = properties.mtu;
        if source.is(Content::Video) && !media.extensions.is_empty() {
            mtu -= MID_EXTENSION_SIZE;
        }
        if media.retransmissions().next().is_some() {
            mtu -= RTX_HEADER_SIZE;
        }
        payloader.set_property("mtu", mtu);
        if source.encoding == "V3C" {
            payloader.set_property("spec", properties.spec);
        }
        for (stated, id) in media
            .extensions
            .iter()
            .filter_map(|stated| Some((stated, stated.wire_id()?)))
        {
            let extension = header_extension(&stated.uri)
                .ok_or_else(|| stock::missing_element_error("rtphdrextmid"))?;
            extension.set_id(id.into());
            if stated.uri == MID_URI {
                extension.set_property("mid", &media.mid);
            }
            payloader.emit_by_name::<()>("add-extension", &[&extension]);
        }
        let mut chain = vec![payloader];
        let has_answers = media
            .extensions
            .iter()
            .any(|extension| answers::RegionExtension::of_uri(&extension.uri).is_some());
        if has_answers
            || media
                .feedback
                .iter()
                .any(|(_, kind)| kind.starts_with("ack "))
        {
            chain.push(make("rtproifeedback")?);
        }
        Ok(Self {
            source,
            media: media.clone(),
            chain,
        })
    }

    pub fn payloader(&self) -> &gst::Element {
        &self.chain[0]
    }

    pub fn last(&self) -> &gst::Element {
        &self.chain[self.chain.len() - 1]
    }
}
