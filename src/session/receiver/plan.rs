// SPDX-License-Identifier: MPL-2.0

//! What the session description says of each stream, in the form that its elements need.

use rtppro_bitstream::nal::{Syntax, sort_by_role};
use rtppro_bitstream::v3c::{Coding, Content, HeaderField, UnitHeader};
use rtppro_engine::roi::feedback;

use super::routes::StreamKey;
use crate::base::transport::error::{Error, Result};
use crate::sdp::model::{MID_URI, Media, VPS_ENCODING};
use crate::sdp::v3c::{TxMode, V3cParameters};
use crate::sdp::{FEEDBACK_PREFIX, Session, Stream, caps, video};
use crate::session::stock::element_prefix;

/// The SSRCs that may carry one media line together (`tx-mode` of draft-00).
const MAX_LANES: usize = 16;

/// A payload type that can be received.
#[derive(Debug, Clone)]
pub struct Format {
    pub payload_type: u8,
    pub caps: gst::Structure,
    pub depayloader: String,
}

#[derive(Debug, Clone)]
pub struct Plan {
    pub media: Media,
    /// The number of its RTP session, which is that of the first stream with its address and port.
    pub session: u32,
    pub port: u16,
    pub formats: Vec<Format>,
    pub header: UnitHeader,
    /// Parameter sets from the description, for a receiver that has missed those in the stream.
    pub stated_sets: Vec<Vec<u8>>,
    /// What the muxer's pad is told.
    pub for_muxer: V3cParameters,
    stated: V3cParameters,
}

fn formats_of(stream: &Stream) -> Vec<Format> {
    let header = stream.unit_header.map(UnitHeader);
    let format = |fields: &gst::StructureRef| {
        let prefix = element_prefix(fields.get("encoding-name").ok()?, header)?;
        Some(Format {
            payload_type: fields.get::<i32>("payload").ok()? as u8,
            caps: fields.to_owned(),
            depayloader: format!("{prefix}depay"),
        })
    };
    let mut formats: Vec<_> = stream.caps.iter().filter_map(format).collect();
    let is_installed = |format: &Format| gst::ElementFactory::find(&format.depayloader).is_some();
    // If none is installed, the error names the first.
    if formats.iter().any(is_installed) {
        formats.retain(is_installed);
    }
    formats
}

fn usual_header(format: &Format) -> Option<UnitHeader> {
    match &format.depayloader[..] {
        "rtpv3cdepay" => Some(UnitHeader::ATLAS),
        "rtpbmeshdepay" => Some(UnitHeader::BASEMESH),
        "rtpvdmcddepay" => Some(UnitHeader::DISPLACEMENT),
        _ => None,
    }
}

impl Plan {
    fn new(stream: &Stream, media: &Media, session: u32) -> Result<Self> {
        let mut formats = formats_of(stream);
        let line = media.line.unwrap_or(0);
        let first = formats.first().ok_or(Error::UnknownEncoding(line))?;
        let header = stream
            .unit_header
            .map(UnitHeader)
            .or(usual_header(first))
            .ok_or(Error::NoUnitHeader(line))?;
        let parameters = caps::read(&first.caps);
        let stated = V3cParameters::read(&mut parameters.reader());
        let only_sets = |units: &[Vec<u8>]| {
            units
                .iter()
                .all(|unit| Coding::Nal(Syntax::Atlas).set_kind(unit).is_some())
        };
        // The muxer deals with other components' static data, and with parameter sets: a
        // depayloader would put those before a stream's first frame, needed or not.
        let mut withheld = vec!["v3c-atlas-data", "v3c-common-atlas-data"];
        let mut stated_sets = Vec::new();
        match header.content() {
            Some(Content::Atlas) if only_sets(&stated.atlas_data) => {
                stated_sets.clone_from(&stated.atlas_data)
            }
            Some(Content::Atlas) => drop(withheld.remove(0)),
            Some(Content::CommonAtlas) if only_sets(&stated.common_atlas_data) => {
                stated_sets.clone_from(&stated.common_atlas_data)
            }
            Some(Content::CommonAtlas) => drop(withheld.remove(1)),
            Some(Content::Video) if formats.len() == 1 => {
                stated_sets = video::read_sets(&parameters);
                withheld.extend(video::set_names());
            }
            _ => {}
        }
        for Format { caps, .. } in &mut formats {
            caps.remove_fields(
                withheld
                    .iter()
                    .flat_map(|name| [name.to_string(), format!("sprop-{name}")]),
            );
            caps.set_if(
                "encoding-name",
                VPS_ENCODING,
                header.content() == Some(Content::Vps),
            );
            if header.content() == Some(Content::Video) {
                // A stock depayloader of GStreamer 1.24 to 1.28 can abort as it gathers header extensions.
                let extensions: Vec<_> = caps::extensions(caps)
                    .map(|(id, _)| format!("extmap-{id}"))
                    .collect();
                caps.remove_fields(extensions);
            }
        }
        Ok(Self {
            media: media.clone(),
            session,
            port: stream.port,
            formats,
            header,
            stated_sets,
            for_muxer: V3cParameters::default(),
            stated,
        })
    }

    pub fn all(session: &Session) -> Result<Vec<Self>> {
        let streams = session.streams();
        let plan = |stream: &Stream| {
            let first = streams
                .iter()
                .position(|other| (&other.address, other.port) == (&stream.address, stream.port));
            Self::new(
                stream,
                &session.media[stream.index],
                first.unwrap_or(0) as u32,
            )
        };
        let alone: Vec<_> = streams.iter().map(plan).collect::<Result<_>>()?;
        let plans: Vec<_> = alone.iter().map(|plan| plan.among(&alone)).collect();
        if plans.is_empty() {
            Err(Error::NoStream)
        } else {
            Ok(plans)
        }
    }

    /// Adds what depends on the session's other streams.
    fn among(&self, all: &[Self]) -> Self {
        let lacks = |header: UnitHeader| all.iter().all(|other| other.header.component() != header);
        let atlas = self
            .header
            .get(HeaderField::AtlasId)
            .map(|id| UnitHeader::ATLAS.with(HeaderField::AtlasId, id));
        let mut this = self.clone();
        this.for_muxer.unit_header = Some(self.header);
        this.for_muxer
            .parameter_set
            .clone_from(&self.stated.parameter_set);
        if atlas.is_some_and(lacks) && !self.stated.atlas_data.is_empty() {
            this.for_muxer.atlas_data = [&self.stated.atlas_data[..], &self.stated.sei].concat();
            sort_by_role(Syntax::Atlas, &mut this.for_muxer.atlas_data);
        }
        if lacks(UnitHeader::COMMON_ATLAS) {
            this.for_muxer
                .common_atlas_data
                .clone_from(&self.stated.common_atlas_data);
        }
        // Every stream of a component has decoding order numbers if any of them has.
        let related = all
            .iter()
            .filter(|other| other.header.component() == self.header.component());
        let most = related.filter_map(|other| other.stated.max_don_diff).max();
        if let Some(most) =
            most.filter(|&most| most > 0 && self.stated.max_don_diff.unwrap_or(0) == 0)
        {
            for format in &mut this.formats {
                format.caps.set("sprop-max-don-diff", most.to_string());
            }
        }
        this
    }

    pub fn key(&self) -> StreamKey {
        let mid = self
            .media
            .extensions
            .iter()
            .find(|extension| extension.uri == MID_URI);
        StreamKey {
            session: self.session,
            payload_types: self
                .formats
                .iter()
                .map(|format| format.payload_type)
                .collect(),
            ssrcs: self.media.ssrcs.clone(),
            mid: mid
                .and_then(|extension| extension.wire_id())
                .zip(self.media.mid.clone()),
            unit_type: self.header.kind(),
            lanes: if matches!(self.stated.tx_mode, Some(TxMode::Mrst | TxMode::Mrmt)) {
                MAX_LANES
            } else {
                1
            },
        }
    }

    /// Whether it may go without a new timestamp for any time.
    pub fn is_sparse(&self) -> bool {
        matches!(
            self.header.content(),
            Some(Content::Vps | Content::CommonAtlas)
        )
    }

    pub fn takes_requests(&self) -> bool {
        let offers = |kind: &&str| {
            self.formats[0]
                .caps
                .has_field(format!("{FEEDBACK_PREFIX}ack-{kind}"))
        };
        self.header.content().and_then(Content::syntax).is_some()
            && feedback::KINDS.iter().any(offers)
    }

    /// Its line and port, for messages.
    pub fn place(&self) -> String {
        format!("line {} (port {})", self.media.line.unwrap_or(0), self.port)
    }
}
