// SPDX-License-Identifier: MPL-2.0

//! Creates the SDP from the source pads of `v3cdemux`. The payloaders are later configured from
//! this SDP.

use std::net::IpAddr;

use gst::prelude::*;
use rtppro_bitstream::nal::{HeaderReader, Syntax};
use rtppro_bitstream::v3c::{
    ComponentFormat, Content, ParameterSetCache, ParameterSetType, Profile, UnitHeader,
};
use rtppro_bitstream::video::Codec;
use rtppro_engine::CLOCK_RATE;
use rtppro_engine::nal::Spec;
use rtppro_engine::roi::{answers, feedback};

use super::properties::SinkProperties;
use crate::base::transport::error::{Error, Result, failed};
use crate::base::v3c_caps::ComponentIdentity;
use crate::sdp::mesh::MeshParameters;
use crate::sdp::model::{Extension, Media, VPS_ENCODING};
use crate::sdp::parameters::Parameter;
use crate::sdp::v3c::{TxMode, V3cParameters};
use crate::sdp::{Session, caps, video};
use crate::session::stock::element_prefix;
use crate::v3c::V3cDemux;

/// The RTCP bandwidths `b=RS` and `b=RR` in bits per second, enough for about 50 region or
/// retransmission requests per second. The default RTCP share of a component's low bit rate would
/// allow only one or two requests per second.
const FEEDBACK_BANDWIDTH: [Option<u32>; 2] = [Some(16_000), Some(96_000)];
/// The first RTP header extension ID used for the sender's answers to region requests.
const FIRST_REGION_EXTENSION: u16 = 9;

/// A source pad of `v3cdemux`, with the information needed to describe its V3C component in the
/// SDP.
#[derive(Debug, Clone)]
pub struct ComponentPad {
    pub pad: gst::Pad,
    pub header: UnitHeader,
    pub encoding: &'static str,
    /// The NAL unit syntax or video codec of the component. `None` for the V3C parameter set
    /// stream.
    pub coding: Option<ComponentFormat>,
    /// The NAL units of the component's first access unit.
    pub first_units: Vec<Vec<u8>>,
    vps: Option<Vec<u8>>,
    reordered: bool,
}

impl ComponentPad {
    pub fn of(demuxer: &V3cDemux, pad: gst::Pad) -> Option<Self> {
        let caps = pad.current_caps()?;
        let fields = caps.structure(0)?;
        let ComponentIdentity { header, vps } = ComponentIdentity::of(fields);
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
            .map(ComponentFormat::Video)
            .or(header.content()?.syntax().map(ComponentFormat::Nal));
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

    /// Returns whether the component's parameter sets are signalled in the SDP.
    ///
    /// MIV encoders write the parameter sets only once. In other bitstreams the parameter sets
    /// change with every group of frames, so a receiver that joins late would get outdated ones
    /// from the SDP.
    pub fn has_parameter_sets_in_sdp(&self) -> bool {
        self.is_miv()
            && matches!(
                self.coding,
                Some(ComponentFormat::Video(_) | ComponentFormat::Nal(Syntax::Atlas))
            )
    }

    /// Derives SDP format parameters from the first access unit. Atlas parameter sets are stored in
    /// `sdp_parameters`; the parameters of video, base mesh and displacement streams are returned.
    fn describe_coding(
        &self,
        coding: ComponentFormat,
        sdp_parameters: &mut V3cParameters,
    ) -> Vec<Parameter> {
        let mut sets = ParameterSetCache::new(coding);
        sets.state(&self.first_units);
        match coding {
            ComponentFormat::Video(codec) => {
                let sequence_set = sets
                    .sets()
                    .find(|(kind, _)| *kind == ParameterSetType::Sequence);
                let mut parameters =
                    video::write_profile(codec, sequence_set.map_or(&[], |(_, unit)| unit));
                if self.has_parameter_sets_in_sdp() {
                    parameters.extend(video::write_parameter_sets(codec, &sets));
                }
                parameters
            }
            ComponentFormat::Nal(Syntax::Atlas) => {
                let list = if self.is(Content::Atlas) {
                    &mut sdp_parameters.atlas_data
                } else {
                    &mut sdp_parameters.common_atlas_data
                };
                list.extend(
                    sets.sets()
                        .filter(|_| self.has_parameter_sets_in_sdp())
                        .map(|(_, unit)| unit.to_vec()),
                );
                Vec::new()
            }
            ComponentFormat::Nal(syntax) => {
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
        let mut sdp_parameters = V3cParameters {
            unit_header: Some(self.header),
            // Repeat the V3C parameter set at media level. GStreamer's SDP elements drop the
            // session-level parameters when a media description has parameters of its own.
            parameter_set: self.vps.clone().filter(|_| is_atlas),
            max_don_diff: self.reordered.then_some(1),
            tx_mode: is_atlas.then_some(TxMode::Srst),
            ..V3cParameters::default()
        };
        sdp_parameters.derive_profile();
        let mut parameters = self.coding.map_or_else(Vec::new, |coding| {
            self.describe_coding(coding, &mut sdp_parameters)
        });
        parameters.extend(sdp_parameters.write(spec, is_atlas));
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
        let extensions = (FIRST_REGION_EXTENSION..).zip(answers::RegionExtension::ALL);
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

/// Creates the SDP offer, with one media description for each of `sources`, in the same order.
pub fn session(
    sources: &[ComponentPad],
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
        // There are only 32 dynamic payload types. With more streams than that, streams with the
        // same encoding share a payload type, and in a bundle their MIDs distinguish them.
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
    // In draft-00, a V3C parameter set on the `a=group` line is static for the session. Omit it
    // when parameter sets are also sent as a stream, because they can then change.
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
