// SPDX-License-Identifier: MPL-2.0

//! The payloader of one stream, set up as its media line says.

use gst::prelude::*;
use gst_rtp::prelude::*;
use rtppro_bitstream::v3c::Content;
use rtppro_engine::roi::answers;

use super::describe::Source;
use super::properties::SinkProperties;
use crate::base::header_extension;
use crate::base::transport::error::Result;
use crate::sdp::model::{MID_URI, Media};
use crate::session::stock::{self, make};

/// The stock video payloaders leave no room for a header extension: its header, and a MID.
const MID_ROOM: u32 = 12;
/// A retransmission begins with the original's sequence number.
const RETRANSMISSION_ROOM: u32 = 2;

/// The elements of one stream, not yet in the bin.
pub struct Branch {
    pub source: Source,
    pub media: Media,
    /// The payloader, and any `rtproifeedback`.
    pub row: Vec<gst::Element>,
}

impl Branch {
    pub fn new(
        source: Source,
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
            mtu -= MID_ROOM;
        }
        if media.retransmissions().next().is_some() {
            mtu -= RETRANSMISSION_ROOM;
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
            let extension =
                header_extension(&stated.uri).ok_or_else(|| stock::missing("rtphdrextmid"))?;
            extension.set_id(id.into());
            if stated.uri == MID_URI {
                extension.set_property("mid", &media.mid);
            }
            payloader.emit_by_name::<()>("add-extension", &[&extension]);
        }
        let mut row = vec![payloader];
        let has_answers = media
            .extensions
            .iter()
            .any(|extension| answers::Kind::of_uri(&extension.uri).is_some());
        if has_answers
            || media
                .feedback
                .iter()
                .any(|(_, kind)| kind.starts_with("ack "))
        {
            row.push(make("rtproifeedback")?);
        }
        Ok(Self {
            source,
            media: media.clone(),
            row,
        })
    }

    pub fn payloader(&self) -> &gst::Element {
        &self.row[0]
    }

    pub fn last(&self) -> &gst::Element {
        &self.row[self.row.len() - 1]
    }
}
