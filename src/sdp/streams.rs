// SPDX-License-Identifier: MPL-2.0

//! Converts between SDP media descriptions and RTP caps.

use gst::prelude::*;
use rtppro_bitstream::v3c::UnitHeader;
use rtppro_engine::roi::region;

use super::caps::{self, V3C_FMTP_FIELD};
use super::model::{Direction, Extension, Format, Group, MAX_STREAMS, Media, VPS_ENCODING};
use super::parameters::{Parameters, quoted};
use super::v3c::V3cParameters;
use super::{Error, Session};

pub const REGIONS_FIELD: &str = "a-3d-regions";
pub const FEEDBACK_PREFIX: &str = "rtcp-fb-";
const MESH_ENCODINGS: [&str; 4] = ["BMESH", "VDMCD", "VMDCD", "DISP"];

/// Whether `field` is an RTP caps field that is not a format parameter. A peer must not be able to
/// set such a field through `a=fmtp`.
fn is_reserved(field: &str) -> bool {
    let fixed = [
        "media",
        "payload",
        "clock-rate",
        "encoding-name",
        "encoding-params",
        "ssrc",
        "clock-base",
        "seqnum-base",
    ];
    let prefixes = [
        "a-",
        "x-",
        "extmap-",
        "ssrc-",
        "srtp",
        "srtcp",
        "npt-",
        "play-",
        "timestamp-offset",
        "seqnum-offset",
        FEEDBACK_PREFIX,
    ];
    fixed.contains(&field) || prefixes.iter().any(|prefix| field.starts_with(prefix))
}

fn is_token(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.+".contains(c))
}

/// The RTP stream that carries one component of a V3C or V-DMC bitstream.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Stream {
    /// The stream's media identifier (`a=mid`).
    pub mid: Option<String>,
    /// The destination of the RTP packets: an IP address or a host name.
    pub address: Option<String>,
    /// The destination port. Bundled streams share one port.
    pub port: u16,
    /// The component's V3C unit header, if the session description declares one.
    pub unit_header: Option<[u8; 4]>,
    /// The RTP caps, with one structure for each payload type. They include the session-level
    /// parameters.
    pub caps: gst::Caps,
    /// The index of the stream's media description in the session.
    pub(crate) index: usize,
}

fn format_from(fields: &gst::StructureRef, media: &mut Media) -> Result<Format, String> {
    let missing = |name: &str| format!("the caps have no valid {name}");
    let token = |name: &str| {
        fields
            .get::<&str>(name)
            .ok()
            .filter(|text| is_token(text))
            .ok_or_else(|| missing(name))
    };
    let number = |name: &str, most: i32| {
        fields
            .get::<i32>(name)
            .ok()
            .filter(|number| (0..=most).contains(number))
            .ok_or_else(|| missing(name))
    };
    media.kind = token("media")?.into();
    let mut format = Format {
        payload_type: number("payload", 127)? as u8,
        encoding: token("encoding-name")?.to_ascii_uppercase(),
        clock_rate: number("clock-rate", i32::MAX)? as u32,
        parameters: Parameters::default(),
    };
    media
        .parameters
        .add_list(fields.get(V3C_FMTP_FIELD).unwrap_or_default());
    if let Ok(list) = fields.get(REGIONS_FIELD) {
        media.regions = region::parse_list(list).map_err(|cause| cause.to_string())?;
    }
    media.extensions = caps::extensions(fields)
        .map(|(id, uri)| Extension {
            id: id.into(),
            direction: None,
            uri: uri.into(),
        })
        .collect();
    for (name, value) in fields {
        if let Some(kind) = name
            .strip_prefix(FEEDBACK_PREFIX)
            .filter(|_| value.get() == Ok(true))
        {
            let has_parameter = ["ack-", "nack-", "ccm-"]
                .iter()
                .any(|start| kind.starts_with(start));
            media.feedback.push((
                Some(format.payload_type),
                kind.replacen('-', " ", has_parameter.into()),
            ));
        } else if let Some(text) = caps::text_of(value).filter(|_| !is_reserved(name)) {
            if !is_token(name) || text.contains(|c: char| c == ';' || c.is_control()) {
                return Err(format!(
                    "{} cannot be written as a parameter",
                    quoted(&format!("{name}={text}"))
                ));
            }
            format.parameters.set(name, &text);
        }
    }
    Ok(format)
}

impl Session {
    /// Adds a stream to the session's V3C or V-DMC group. `caps` are the source caps of a
    /// payloader, with one structure for each offered format. The caps of a video component must
    /// have its V3C unit header in `a-v3cfmtp`.
    pub fn add(&mut self, caps: &gst::Caps, port: u16) -> Result<(), Error> {
        let mid = (1..).map(|mid: usize| mid.to_string()).find(|mid| {
            self.media
                .iter()
                .all(|media| media.mid.as_ref() != Some(mid))
        });
        let mut media = Media {
            port,
            protocol: "RTP/AVPF".into(),
            mid,
            direction: Some(Direction::SendOnly),
            ..Media::default()
        };
        for fields in caps.iter() {
            let format =
                format_from(fields, &mut media).map_err(|cause| Error::new(None, cause))?;
            media.formats.push(format);
        }
        if media.formats.is_empty() || self.media.len() == MAX_STREAMS {
            return Err(Error::new(
                None,
                format!("a session has up to {MAX_STREAMS} streams, each with at least one format"),
            ));
        }
        if !self.groups.iter().any(Group::is_bitstream) {
            self.groups.push(Group {
                semantics: "V3C".into(),
                mids: Vec::new(),
                parameters: Parameters::default(),
            });
        }
        if let Some(group) = self.groups.iter_mut().find(|group| group.is_bitstream()) {
            group.mids.extend(media.mid.clone());
            if media
                .formats
                .iter()
                .any(|format| MESH_ENCODINGS.contains(&format.encoding.as_str()))
            {
                group.semantics = "VDMC".into();
            }
        }
        self.media.push(media);
        Ok(())
    }

    pub(crate) fn v3c_parameters(&self, media: &Media, format: &Format) -> V3cParameters {
        V3cParameters::read(&mut self.parameters_of(media, format).reader())
    }

    fn structure(&self, media: &Media, format: &Format) -> gst::Structure {
        let mut fields = gst::Structure::builder("application/x-rtp")
            .field("media", &media.kind)
            .field("payload", i32::from(format.payload_type))
            .field("clock-rate", format.clock_rate as i32)
            .field("encoding-name", &format.encoding)
            .field_if_some("a-mid", media.mid.as_ref())
            .field_if(
                REGIONS_FIELD,
                format!(
                    "{} {}",
                    format.payload_type,
                    region::write_list(&media.regions)
                ),
                !media.regions.is_empty(),
            )
            .build();
        for (name, value) in self.parameters_of(media, format).iter() {
            let name = name.to_ascii_lowercase();
            fields.set_if(&name, value, is_token(&name) && !is_reserved(&name));
        }
        for (_, kind) in media
            .feedback
            .iter()
            .filter(|(only, _)| only.is_none_or(|only| only == format.payload_type))
        {
            let name = format!("{FEEDBACK_PREFIX}{}", kind.replace(' ', "-"));
            fields.set_if(&name, true, is_token(&name));
        }
        for extension in media.extensions.iter().filter(|extension| {
            extension.direction != Some(Direction::Inactive) && extension.wire_id().is_some()
        }) {
            fields.set_value(
                format!("extmap-{}", extension.id),
                extension.uri.to_send_value(),
            );
        }
        fields
    }

    /// Returns the streams of the first V3C or V-DMC group, except rejected and inactive ones. If
    /// there is no such group, returns the media lines that have a V3C unit header or use a V3C or
    /// V-DMC payload format.
    pub fn streams(&self) -> Vec<Stream> {
        let group = self
            .groups
            .iter()
            .find(|group| group.is_bitstream() && self.media.iter().any(|media| group.has(media)));
        let stream = |(index, media): (usize, &Media)| {
            let formats = || {
                media
                    .formats
                    .iter()
                    .filter(|format| !format.encoding.is_empty())
            };
            let by_name =
                |format: &Format| (format.encoding == VPS_ENCODING).then_some(UnitHeader::VPS);
            let header = formats().find_map(|format| {
                self.v3c_parameters(media, format)
                    .unit_header
                    .or(by_name(format))
            });
            let is_own = |format: &Format| {
                format.encoding == "V3C" || MESH_ENCODINGS.contains(&format.encoding.as_str())
            };
            let belongs = group.map_or(header.is_some() || formats().any(is_own), |group| {
                group.has(media)
            });
            let transport = self.transport_of(media);
            (belongs
                && !media.is_refused()
                && media.direction != Some(Direction::Inactive)
                && formats().next().is_some())
            .then(|| Stream {
                mid: media.mid.clone(),
                address: self
                    .connection_of(transport)
                    .map(|connection| connection.host.clone()),
                port: transport.port,
                unit_header: header.map(|header| header.0),
                caps: formats()
                    .map(|format| self.structure(media, format))
                    .collect(),
                index,
            })
        };
        self.media.iter().enumerate().filter_map(stream).collect()
    }
}
