// SPDX-License-Identifier: MPL-2.0

//! Derives the configuration of each stream's depayloader and muxer pad from the SDP.

use rtppro_bitstream::nal::{Syntax, sort_by_role};
use rtppro_bitstream::v3c::{ComponentFormat, Content, HeaderField, UnitHeader};
use rtppro_engine::roi::feedback;

use super::routes::StreamKey;
use crate::base::transport::error::{Error, Result};
use crate::sdp::model::{MID_URI, Media, VPS_ENCODING};
use crate::sdp::v3c::{TxMode, V3cParameters};
use crate::sdp::{FEEDBACK_PREFIX, Session, Stream, caps, video};
use crate::session::stock::element_prefix;

/// The maximum number of SSRCs that may carry one media description at the same time (`tx-mode`
/// MRST or MRMT in draft-00).
const MAX_BRANCHES: usize = 16;

/// A supported payload type of a stream, with its RTP caps and the factory name of its depayloader.
#[derive(Debug, Clone)]
pub struct PayloadFormat {
    pub payload_type: u8,
    pub caps: gst::Structure,
    pub depayloader: String,
}

/// The receive configuration of one stream, derived from its SDP media description.
#[derive(Debug, Clone)]
pub struct StreamConfig {
    pub media: Media,
    /// The ID of the stream's RTP session in `rtpbin`. It equals the index of the first stream with
    /// the same address and port.
    pub session: u32,
    pub port: u16,
    pub formats: Vec<PayloadFormat>,
    pub header: UnitHeader,
    /// The parameter sets signalled in the SDP, used if the receiver has missed the in-band ones.
    pub sdp_parameter_sets: Vec<Vec<u8>>,
    /// The V3C parameters to set as properties on the stream's muxer pad.
    pub muxer_parameters: V3cParameters,
    sdp_parameters: V3cParameters,
}

fn formats_of(stream: &Stream) -> Vec<PayloadFormat> {
    let header = stream.unit_header.map(UnitHeader);
    let format = |fields: &gst::StructureRef| {
        let prefix = element_prefix(fields.get("encoding-name").ok()?, header)?;
        Some(PayloadFormat {
            payload_type: fields.get::<i32>("payload").ok()? as u8,
            caps: fields.to_owned(),
            depayloader: format!("{prefix}depay"),
        })
    };
    let mut formats: Vec<_> = stream.caps.iter().filter_map(format).collect();
    let is_installed =
        |format: &PayloadFormat| gst::ElementFactory::find(&format.depayloader).is_some();
    // If no depayloader is installed, keep all formats so that the error names the first missing
    // one.
    if formats.iter().any(is_installed) {
        formats.retain(is_installed);
    }
    formats
}

/// Returns the V3C unit header to assume for a format when the SDP does not signal one.
fn default_unit_header(format: &PayloadFormat) -> Option<UnitHeader> {
    match &format.depayloader[..] {
        "rtpv3cdepay" => Some(UnitHeader::ATLAS),
        "rtpbmeshdepay" => Some(UnitHeader::BASEMESH),
        "rtpvdmcddepay" => Some(UnitHeader::DISPLACEMENT),
        _ => None,
    }
}

impl StreamConfig {
    fn new(stream: &Stream, media: &Media, session: u32) -> Result<Self> {
        let mut formats = formats_of(stream);
        let line = media.line.unwrap_or(0);
        let first = formats.first().ok_or(Error::UnknownEncoding(line))?;
        let header = stream
            .unit_header
            .map(UnitHeader)
            .or(default_unit_header(first))
            .ok_or(Error::NoUnitHeader(line))?;
        let parameters = caps::read(&first.caps);
        let sdp_parameters = V3cParameters::read(&mut parameters.reader());
        let only_sets = |units: &[Vec<u8>]| {
            units
                .iter()
                .all(|unit| ComponentFormat::Nal(Syntax::Atlas).set_kind(unit).is_some())
        };
        // Remove out-of-band parameter sets and the static data of other components from the
        // depayloader's caps, because the muxer inserts them. A depayloader would output them
        // before the first frame whether or not they are needed.
        let mut withheld = vec!["v3c-atlas-data", "v3c-common-atlas-data"];
        let mut sdp_parameter_sets = Vec::new();
        match header.content() {
            Some(Content::Atlas) if only_sets(&sdp_parameters.atlas_data) => {
                sdp_parameter_sets.clone_from(&sdp_parameters.atlas_data)
            }
            Some(Content::Atlas) => drop(withheld.remove(0)),
            Some(Content::CommonAtlas) if only_sets(&sdp_parameters.common_atlas_data) => {
                sdp_parameter_sets.clone_from(&sdp_parameters.common_atlas_data)
            }
            Some(Content::CommonAtlas) => drop(withheld.remove(1)),
            Some(Content::Video) if formats.len() == 1 => {
                sdp_parameter_sets = video::read_parameter_sets(&parameters);
                withheld.extend(video::set_names());
            }
            _ => {}
        }
        for PayloadFormat { caps, .. } in &mut formats {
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
                // The video depayloaders of GStreamer 1.24 to 1.28 can abort while aggregating RTP
                // header extensions, so remove the extensions from the caps.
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
            sdp_parameter_sets,
            muxer_parameters: V3cParameters::default(),
            sdp_parameters,
        })
    }

    pub fn all(session: &Session) -> Result<Vec<Self>> {
        let streams = session.streams();
        let config = |stream: &Stream| {
            let first = streams
                .iter()
                .position(|other| (&other.address, other.port) == (&stream.address, stream.port));
            Self::new(
                stream,
                &session.media[stream.index],
                first.unwrap_or(0) as u32,
            )
        };
        let alone: Vec<_> = streams.iter().map(config).collect::<Result<_>>()?;
        let configs: Vec<_> = alone
            .iter()
            .map(|config| config.resolve_with_other_streams(&alone))
            .collect();
        if configs.is_empty() {
            Err(Error::NoStream)
        } else {
            Ok(configs)
        }
    }

    /// Returns a copy of this configuration, completed with the settings that depend on the other
    /// streams in `all`.
    fn resolve_with_other_streams(&self, all: &[Self]) -> Self {
        let lacks = |header: UnitHeader| all.iter().all(|other| other.header.component() != header);
        let atlas = self
            .header
            .get(HeaderField::AtlasId)
            .map(|id| UnitHeader::ATLAS.with(HeaderField::AtlasId, id));
        let mut this = self.clone();
        this.muxer_parameters.unit_header = Some(self.header);
        this.muxer_parameters
            .parameter_set
            .clone_from(&self.sdp_parameters.parameter_set);
        if atlas.is_some_and(lacks) && !self.sdp_parameters.atlas_data.is_empty() {
            this.muxer_parameters.atlas_data = [
                &self.sdp_parameters.atlas_data[..],
                &self.sdp_parameters.sei,
            ]
            .concat();
            sort_by_role(Syntax::Atlas, &mut this.muxer_parameters.atlas_data);
        }
        if lacks(UnitHeader::COMMON_ATLAS) {
            this.muxer_parameters
                .common_atlas_data
                .clone_from(&self.sdp_parameters.common_atlas_data);
        }
        // If any stream of a component carries decoding order numbers (DON), all of its streams do.
        let related = all
            .iter()
            .filter(|other| other.header.component() == self.header.component());
        let most = related
            .filter_map(|other| other.sdp_parameters.max_don_diff)
            .max();
        if let Some(most) =
            most.filter(|&most| most > 0 && self.sdp_parameters.max_don_diff.unwrap_or(0) == 0)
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
            branches: if matches!(
                self.sdp_parameters.tx_mode,
                Some(TxMode::Mrst | TxMode::Mrmt)
            ) {
                MAX_BRANCHES
            } else {
                1
            },
        }
    }

    /// Returns whether the stream may go indefinitely without a new RTP timestamp, as V3C parameter
    /// set and common atlas streams do.
    pub fn is_sparse(&self) -> bool {
        matches!(
            self.header.content(),
            Some(Content::Vps | Content::CommonAtlas)
        )
    }

    pub fn offers_region_feedback(&self) -> bool {
        let offers = |kind: &&str| {
            self.formats[0]
                .caps
                .has_field(format!("{FEEDBACK_PREFIX}ack-{kind}"))
        };
        self.header.content().and_then(Content::syntax).is_some()
            && feedback::KINDS.iter().any(offers)
    }

    /// Formats the stream's SDP line number and port for use in warnings.
    pub fn sdp_position(&self) -> String {
        format!("line {} (port {})", self.media.line.unwrap_or(0), self.port)
    }
}
