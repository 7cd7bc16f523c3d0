// SPDX-License-Identifier: MPL-2.0

//! Makes the session description from the demuxer's pads. The payloaders then follow it.

use std::net::IpAddr;

use gst::prelude::*;
use rtppro_bitstream::nal::{HeaderReader, Syntax};
use rtppro_bitstream::v3c::{Coding, Content, Profile, SetCache, SetKind, UnitHeader};
use rtppro_bitstream::video::Codec;
use rtppro_engine::CLOCK_RATE;
use rtppro_engine::nal::Spec;
use rtppro_engine::roi::{answers, feedback};

use super::properties::SinkProperties;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::v3c_caps::Identity;
use crate::sdp::mesh::MeshParameters;
use crate::sdp::model::{Extension, Media, VPS_ENCODING};
use crate::sdp::parameters::Parameter;
use crate::sdp::v3c::{TxMode, V3cParameters};
use crate::sdp::{Session, caps, video};
use crate::session::stock::element_prefix;
use crate::v3c::V3cDemux;

/// `b=RS` and `b=RR`: room for about 50 requests a second, for regions or retransmissions.
/// The usual share of a component's small bit rate would be one or two.
const FEEDBACK_BANDWIDTH: [Option<u32>; 2] = [Some(16_000), Some(96_000)];
const FIRST_REGION_EXTENSION: u16 = 9;

/// A pad of the demuxer.
#[derive(Debug, Clone)]
pub struct Source {
    pub pad: gst::Pad,
    pub header: UnitHeader,
    pub encoding: &'static str,
    /// `None` for V3C parameter sets.
    pub coding: Option<Coding>,
    /// The NAL units of its first access unit.
    pub first_units: Vec<Vec<u8>>,
    vps: Option<Vec<u8>>,
    reordered: bool,
}

impl Source {
    pub fn of(demuxer: &V3cDemux, pad: gst::Pad) -> Option<Self> {
        let caps = pad.current_caps()?;
        let fields = caps.structure(0)?;
        let Identity { header, vps } = Identity::of(fields);
        let header = header.unwrap_or(UnitHeader::VPS);
        let (encoding, codec) = match (header.content()?, fields.name().as_str()) {
            (Content::Vps, _) => (VPS_ENCODING, None),
            (Content::CommonAtlas | Content::Atlas, _) => ("V3C", None),
            (Content::Basemesh, _) => ("BMESH", None),
            (Content::Displacement, _) => ("VDMCD", None),
            (Content::Video, "video/x-h264") => ("H264", Some(Codec::H264)),
            (Content::Video, "video/x-h265") => ("H265", Some(Codec::H265)),
            (Content::Video, _) => ("H266", Some(Codec::H266)),
        };
        let coding = codec
            .map(Coding::Video)
            .or(header.content()?.syntax().map(Coding::Nal));
        let first = demuxer.first_unit(&pad).unwrap_or_default();
        let first_units = coding
            .iter()
            .flat_map(|coding| coding.units(&first))
            .map(Vec::from)
            .collect();
        Some(Self {
            pad,
            header,
            encoding,
            coding,
            first_units,
            vps,
            reordered: fields.get("reordered").unwrap_or(false),
        })
    }

    pub fn is(&self, content: Content) -> bool {
        self.header.content() == Some(content)
    }

    pub fn payloader(&self) -> String {
        format!(
            "{}pay",
            element_prefix(self.encoding, Some(self.header)).unwrap_or_default()
        )
    }

    pub fn is_miv(&self) -> bool {
        self.vps
            .as_deref()
            .and_then(|vps| Profile::parse(vps).ok())
            .is_some_and(|profile| profile.is_miv())
    }

    /// Whether its parameter sets go in the SDP. MIV encoders write them once. In other streams
    /// they change with every group, and those in the SDP would mislead a receiver that joins late.
    pub fn states_sets(&self) -> bool {
        self.is_miv()
            && matches!(
                self.coding,
                Some(Coding::Video(_) | Coding::Nal(Syntax::Atlas))
            )
    }

    /// Puts what the first access unit tells in `stated`, or else among the parameters returned.
    fn describe_coding(&self, coding: Coding, stated: &mut V3cParameters) -> Vec<Parameter> {
        let mut sets = SetCache::new(coding);
        sets.state(&self.first_units);
        match coding {
            Coding::Video(codec) => {
                let sequence_set = sets.sets().find(|(kind, _)| *kind == SetKind::Sequence);
                let mut parameters =
                    video::write_profile(codec, sequence_set.map_or(&[], |(_, unit)| unit));
                if self.states_sets() {
                    parameters.extend(video::write_sets(codec, &sets));
                }
                parameters
            }
            Coding::Nal(Syntax::Atlas) => {
                let list = if self.is(Content::Atlas) {
                    &mut stated.atlas_data
                } else {
                    &mut stated.common_atlas_data
                };
                list.extend(
                    sets.sets()
                        .filter(|_| self.states_sets())
                        .map(|(_, unit)| unit.to_vec()),
                );
                Vec::new()
            }
            Coding::Nal(syntax) => {
                let mut reader = HeaderReader::default();
                let mut mesh = MeshParameters::default();
                for (_, unit) in sets.sets() {
                    drop(reader.read(syntax, unit));
                }
                if let Some(profile) = reader.mesh_profile() {
                    mesh.derive(profile, syntax);
                }
                mesh.write(syntax)
            }
        }
    }

    fn caps(&self, payload_type: usize, spec: Spec) -> Result<gst::Caps> {
        let is_atlas = self.encoding == "V3C";
        let mut stated = V3cParameters {
            unit_header: Some(self.header),
            // GStreamer's own SDP elements lose a session's parameters where a line has its own.
            parameter_set: self.vps.clone().filter(|_| is_atlas),
            max_don_diff: self.reordered.then_some(1),
            tx_mode: is_atlas.then_some(TxMode::Srst),
            ..V3cParameters::default()
        };
        stated.derive_profile();
        let mut parameters = self
            .coding
            .map_or_else(Vec::new, |coding| self.describe_coding(coding, &mut stated));
        parameters.extend(stated.write(spec, is_atlas));
        let mut fields = caps::write(&parameters, &gst::Structure::new_empty("application/x-rtp"))
            .map_err(failed)?;
        fields.set(
            "media",
            if self.is(Content::Video) {
                "video"
            } else {
                "application"
            },
        );
        fields.set("payload", payload_type as i32);
        fields.set("clock-rate", CLOCK_RATE as i32);
        fields.set("encoding-name", self.encoding);
        fields.set_if("packetization-mode", "1", self.encoding == "H264");
        Ok(fields.into())
    }
}

fn offer_regions(media: &mut Media, properties: &SinkProperties) -> Result<()> {
    media.regions = properties.regions().table()?;
    if !media.regions.is_empty() {
        media
            .feedback
            .extend(feedback::KINDS.map(|kind| (None, format!("ack {kind}"))));
        let extensions = (FIRST_REGION_EXTENSION..).zip(answers::Kind::ALL);
        media
            .extensions
            .extend(extensions.map(|(id, kind)| Extension {
                id,
                direction: None,
                uri: kind.uri().into(),
            }));
    }
    Ok(())
}

/// The session has one line for each of `sources`, in their order.
pub fn session(
    sources: &[Source],
    properties: &SinkProperties,
    address: IpAddr,
) -> Result<Session> {
    let spec = properties.spec.resolve(Syntax::Atlas, false);
    let mut session = Session::new(address);
    session.common_timeline = true;
    if let Some(connection) = &mut session.connection {
        connection.ttl = connection.ttl.and(Some(properties.ttl_mc as u8));
    }
    for (index, source) in sources.iter().enumerate() {
        let port = properties.port as usize + if properties.bundle { 0 } else { 2 * index };
        let port = u16::try_from(port + 1).map_err(|_| Error::TooFewPorts {
            streams: sources.len(),
            port: properties.port,
        })? - 1;
        // There are 32 dynamic payload types. In a bundle, streams that share one differ in their MID.
        let same_kind = || {
            sources
                .iter()
                .position(|other| other.encoding == source.encoding)
                .unwrap_or(0)
        };
        let place = if sources.len() <= 32 {
            index
        } else {
            same_kind() % 32
        };
        session
            .add(&source.caps(96 + place, spec)?, port)
            .map_err(failed)?;
    }
    for media in &mut session.media {
        media.rtcp_bandwidth = FEEDBACK_BANDWIDTH;
    }
    if let Some(first_atlas) = sources.iter().position(|source| source.is(Content::Atlas)) {
        offer_regions(&mut session.media[first_atlas], properties)?;
    }

    let vps = V3cParameters {
        parameter_set: sources.iter().find_map(|source| source.vps.clone()),
        ..V3cParameters::default()
    };
    // In draft-00 a set on the group line is static, which it is not beside a stream of them.
    let place = match spec {
        Spec::Rfc10034 => Some(&mut session.parameters),
        Spec::Draft00 => session
            .groups
            .first_mut()
            .map(|group| &mut group.parameters)
            .filter(|_| !properties.vps_stream),
    };
    if let Some(place) = place {
        for parameter in &vps.write(spec, false) {
            place.set(&parameter.name, &parameter.value.to_string());
        }
    }
    if properties.retransmission && !address.is_multicast() {
        session.offer_retransmission();
    }
    if properties.bundle {
        session.bundle();
    }
    Ok(session)
}
