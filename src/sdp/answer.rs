// SPDX-License-Identifier: MPL-2.0

//! SDP offer/answer (RFC 3264) with the rules of the V3C payload draft, and the check that a
//! receiver applies to a declarative session description.

use std::net::IpAddr;

use rtppro_engine::roi::{answers, feedback};

use super::model::{Connection, Direction, Extension, Format, Group, MID_URI, Media, VPS_ENCODING};
use super::parameters::Parameters;
use super::v3c::V3cParameters;
use super::{Error, Session};

const LEVEL: &str = "v3c-ptl-level-idc";
/// The format parameters that must have the same value in an offer and its answer.
const SYMMETRIC: [&str; 3] = [
    "v3c-ptl-tier-flag",
    "v3c-ptl-codec-idc",
    "v3c-ptl-toolset-idc",
];

/// The formats and features that a receiver supports, used to answer an offer or to check a
/// declarative description. An empty list of encodings, tiers, codec groups or toolsets allows any
/// value.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Capabilities {
    /// The address on which the receiver listens.
    pub address: IpAddr,
    /// The receiver's first RTP port. Each further media line uses a port that is 2 higher.
    pub port: u16,
    /// The supported encoding names, in order of preference.
    pub encodings: Vec<String>,
    /// The highest supported `v3c-ptl-level-idc`.
    pub max_level: u8,
    /// The supported values of `v3c-ptl-tier-flag`.
    pub tiers: Vec<u8>,
    /// The supported values of `v3c-ptl-codec-idc`.
    pub codec_groups: Vec<u8>,
    /// The supported values of `v3c-ptl-toolset-idc`.
    pub toolsets: Vec<u8>,
    /// The `a=mid` values of the streams that the receiver rejects.
    pub refused: Vec<String>,
    /// Whether the receiver accepts several streams on one port (BUNDLE).
    pub bundle: bool,
    /// Whether the receiver negotiates region-of-interest requests.
    pub regions: bool,
    /// Whether the receiver negotiates retransmission of lost packets (RFC 4588).
    pub retransmission: bool,
    /// The receiver's SRTP keys, each in the form that follows the tag in `a=crypto`:
    /// `AES_CM_128_HMAC_SHA1_80 inline:KEY`. A media line with an SRTP profile is rejected unless
    /// it offers the crypto suite of one of these keys (RFC 4568).
    pub crypto: Vec<String>,
}

impl Capabilities {
    /// Returns the capabilities of `rtpv3csrc` with H.264 and H.265 video components.
    pub fn new(address: IpAddr, port: u16) -> Self {
        let encodings = [
            "V3C",
            "BMESH",
            "VDMCD",
            "VMDCD",
            "DISP",
            VPS_ENCODING,
            "H265",
            "H264",
        ]
        .map(String::from)
        .into();
        let (tiers, codec_groups, toolsets, refused) = Default::default();
        Self {
            address,
            port,
            encodings,
            max_level: u8::MAX,
            tiers,
            codec_groups,
            toolsets,
            refused,
            bundle: true,
            regions: true,
            retransmission: true,
            crypto: Vec::new(),
        }
    }

    /// Finds the first offered `a=crypto` whose suite the receiver has a key for. Returns the
    /// offered tag and the receiver's key.
    fn key_for(&self, offered: &Media) -> Option<(u32, String)> {
        offered.crypto.iter().find_map(|(tag, theirs)| {
            let own = self.crypto.iter().find(|own| same_suite(own, theirs))?;
            Some((*tag, own.clone()))
        })
    }

    /// Returns the receiver's preference for `format`, where 0 is the most preferred. The error
    /// names the parameter or encoding that the receiver does not support.
    fn rank(
        &self,
        format: &Format,
        stated: &V3cParameters,
        level_is_fixed: bool,
    ) -> Result<usize, String> {
        let allowed = [
            (stated.tier, &self.tiers),
            (stated.codec_group, &self.codec_groups),
            (stated.toolset, &self.toolsets),
        ];
        for (name, (value, allowed)) in SYMMETRIC.iter().zip(allowed) {
            if let Some(value) =
                value.filter(|value| !allowed.is_empty() && !allowed.contains(value))
            {
                return Err(format!("{name}={value} is not supported"));
            }
        }
        if let Some(level) = stated
            .level
            .filter(|&level| level_is_fixed && level > self.max_level)
        {
            return Err(format!("{LEVEL}={level} is above {}", self.max_level));
        }
        if format.repeated_type().is_some() {
            return Err("the media line has only retransmission formats".into());
        }
        let place = self
            .encodings
            .iter()
            .position(|name| name.eq_ignore_ascii_case(&format.encoding));
        place
            .or(self.encodings.is_empty().then_some(0))
            .ok_or_else(|| format!("the encoding {} is not supported", format.encoding))
    }

    fn keeps_feedback(&self, kind: &str) -> bool {
        match kind.strip_prefix("ack ") {
            Some(kind) => self.regions && feedback::KINDS.contains(&kind),
            None => matches!(kind, "nack" | "nack pli" | "ccm fir"),
        }
    }
}

fn same_suite(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|keys| keys.split_whitespace().next().unwrap_or_default());
    one.eq_ignore_ascii_case(other)
}

/// Whether a parameter only describes the sender's stream, and so is omitted from an answer. Both
/// the `sprop-` names and the unprefixed names of draft-00 are recognised.
fn is_sender_property(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.starts_with("sprop-") || (name.starts_with("v3c-") && !name.starts_with("v3c-ptl-"))
}

/// Returns the parameters for the answer: the offered ones without the sender's stream properties,
/// and with the level capped at `max_level`.
fn answer_parameters(offered: &Parameters, max_level: u8) -> Parameters {
    let mut kept = Parameters::default();
    for (name, value) in offered.iter().filter(|(name, _)| !is_sender_property(name)) {
        kept.set(name, value);
    }
    if kept
        .reader()
        .byte(LEVEL, u8::MAX)
        .is_some_and(|level| level > max_level)
    {
        kept.set(LEVEL, &max_level.to_string());
    }
    kept
}

impl Session {
    /// Returns the V3C parameters of `format`. If they include a V3C parameter set, the profile,
    /// tier and level are taken from that parameter set.
    fn profile(&self, media: &Media, format: &Format) -> V3cParameters {
        let mut stated = self.v3c_parameters(media, format);
        stated.derive_profile();
        stated
    }

    fn is_multicast(&self, media: &Media) -> bool {
        self.connection_of(media)
            .is_some_and(Connection::is_multicast)
    }

    fn best_format<'a>(
        &self,
        media: &'a Media,
        receiver: &Capabilities,
        level_is_fixed: bool,
    ) -> Result<&'a Format, String> {
        let ranked = media.formats.iter().map(|format| {
            Ok((
                receiver.rank(format, &self.profile(media, format), level_is_fixed)?,
                format,
            ))
        });
        let best =
            ranked.min_by_key(|ranked| ranked.as_ref().map_or(usize::MAX, |(rank, _)| *rank));
        best.unwrap_or_else(|| Err("the media line is not an RTP stream".into()))
            .map(|(_, format)| format)
    }

    fn answer_line(&self, offered: &Media, receiver: &Capabilities, port: Option<u16>) -> Media {
        let multicast = self.is_multicast(offered);
        let mut media = Media {
            mid: offered.mid.clone(),
            kind: offered.kind.clone(),
            protocol: offered.protocol.clone(),
            ..Media::default()
        };
        let key = receiver.key_for(offered).filter(|_| offered.is_secure());
        let unwanted = offered.is_refused()
            || (offered.is_secure() && key.is_none())
            || (offered.bundle_only && !receiver.bundle)
            || offered
                .mid
                .as_ref()
                .is_some_and(|mid| receiver.refused.contains(mid));
        let (Ok(format), Some(port), false) = (
            self.best_format(offered, receiver, multicast),
            port,
            unwanted,
        ) else {
            media
                .formats
                .extend(offered.formats.first().map(|first| Format {
                    payload_type: first.payload_type,
                    ..Format::default()
                }));
            media.other_formats.clone_from(&offered.other_formats);
            return media;
        };
        media.formats.push(Format {
            parameters: answer_parameters(&format.parameters, receiver.max_level),
            ..format.clone()
        });
        media.formats.extend(
            offered
                .retransmission_of(format.payload_type)
                .filter(|_| receiver.retransmission)
                .cloned(),
        );
        media.crypto.extend(key);
        media.parameters = answer_parameters(&offered.parameters, receiver.max_level);
        if self.profile(offered, format).level > Some(receiver.max_level)
            && media.formats[0].parameters.get(LEVEL).is_none()
        {
            media.parameters.set(LEVEL, &receiver.max_level.to_string());
        }
        // For a multicast stream, the answer repeats the offer's address, port and direction.
        (media.port, media.direction) = if multicast {
            (offered.port, offered.direction)
        } else {
            (port, Some(Direction::answered(offered.direction)))
        };
        media.connection = self.connection_of(offered).filter(|_| multicast).cloned();
        media.rtcp = offered.rtcp.clone().filter(|_| multicast);
        media.rtcp_mux = offered.rtcp_mux;
        media.rtcp_bandwidth = offered.rtcp_bandwidth;
        media.regions = offered
            .regions
            .iter()
            .filter(|_| receiver.regions)
            .cloned()
            .collect();
        let for_format = |only: &Option<u8>| only.is_none_or(|only| only == format.payload_type);
        media.feedback = offered
            .feedback
            .iter()
            .filter(|(only, kind)| for_format(only) && receiver.keeps_feedback(kind))
            .cloned()
            .collect();
        let known = |uri: &str| {
            uri == MID_URI || (receiver.regions && answers::RegionExtension::of_uri(uri).is_some())
        };
        let extensions = offered
            .extensions
            .iter()
            .filter(|extension| known(&extension.uri));
        media.extensions = extensions
            .filter_map(|own| {
                Some(Extension {
                    id: self.answer_extension_id(own)?,
                    direction: own.direction.map(|_| Direction::answered(own.direction)),
                    uri: own.uri.clone(),
                })
            })
            .collect();
        media
    }

    /// Returns the header extension ID for the answer. If the offer lets the answerer choose the
    /// ID, each URI gets an ID that no media line uses.
    fn answer_extension_id(&self, offered: &Extension) -> Option<u16> {
        let all = || self.media.iter().flat_map(|media| &media.extensions);
        let place = match answers::RegionExtension::of_uri(&offered.uri) {
            _ if offered.wire_id().is_some() => return Some(offered.id),
            Some(kind) => 1 + kind as usize,
            None => 0,
        };
        (1..=255)
            .filter(|&id| all().all(|used| used.id != id))
            .nth(place)
    }

    /// Creates the answer of `receiver` to this offer. The answer selects one format for each media
    /// line, lowers the level where that is allowed, and rejects the unsupported media lines.
    pub fn answer(&self, receiver: &Capabilities) -> Self {
        let mut answer = Self {
            parameters: answer_parameters(&self.parameters, receiver.max_level),
            common_timeline: self.common_timeline,
            timing: self.timing.clone(),
            ..Self::new(receiver.address)
        };
        let ports = (0..).map(|index: u16| receiver.port.checked_add(2 * index));
        answer.media = self
            .media
            .iter()
            .zip(ports)
            .map(|(offered, port)| self.answer_line(offered, receiver, port))
            .collect();

        for group in self.groups.iter().filter(|group| group.is_bitstream()) {
            // In multicast, rejecting an atlas stream also rejects the other streams of its group.
            let fails = |media: &Media| {
                self.is_multicast(media)
                    && media.kind == "application"
                    && self.best_format(media, receiver, true).is_err()
            };
            if self
                .media
                .iter()
                .any(|media| group.has(media) && fails(media))
            {
                for (offered, line) in self
                    .media
                    .iter()
                    .zip(&mut answer.media)
                    .filter(|(offered, _)| group.has(offered))
                {
                    *line = self.answer_line(offered, receiver, None);
                }
            }
        }
        for offered in self.groups.iter().filter(|group| {
            group.is_bitstream() || (receiver.bundle && group.semantics == Group::BUNDLE)
        }) {
            let mut group = Group {
                parameters: answer_parameters(&offered.parameters, receiver.max_level),
                ..offered.clone()
            };
            group.mids.retain(|mid| {
                answer.media.iter().any(|media| {
                    media.mid.as_ref() == Some(mid) && (media.port != 0 || media.bundle_only)
                })
            });
            let mut bundled = answer
                .media
                .iter_mut()
                .filter(|media| group.semantics == Group::BUNDLE && group.has(media));
            if let Some(port) = bundled.next().map(|first| first.port) {
                for media in bundled {
                    media.port = port;
                }
            }
            answer.groups.push(group);
        }
        answer
    }

    /// Returns the negotiated session for this offer and its `answer`. Both endpoints can use it.
    ///
    /// The result has the streams and stream properties of the offer, and the addresses, formats
    /// and header extensions of the answer. Its SRTP keys are the offerer's. The keys for the
    /// reverse direction are in `answer`.
    pub fn accept(&self, answer: &Self) -> Result<Self, Error> {
        if answer.media.len() != self.media.len() {
            return Err(Error::new(
                None,
                format!(
                    "the answer has {} m= lines, but the offer has {}",
                    answer.media.len(),
                    self.media.len()
                ),
            ));
        }
        let mut agreed = Self {
            origin: None,
            connection: answer.connection.clone(),
            ..self.clone()
        };
        agreed
            .groups
            .retain(|group| group.semantics != Group::BUNDLE);
        agreed.groups.extend(
            answer
                .groups
                .iter()
                .filter(|group| group.semantics == Group::BUNDLE)
                .cloned(),
        );
        for ((offered, theirs), media) in
            self.media.iter().zip(&answer.media).zip(&mut agreed.media)
        {
            media.port = theirs.port;
            media.bundle_only = theirs.bundle_only;
            media.connection = theirs.connection.clone();
            if theirs.is_refused() {
                continue;
            }
            if offered.is_secure() != theirs.is_secure() {
                return Err(Error::new(
                    theirs.line,
                    "only one of the offer and the answer has an SRTP profile",
                ));
            }
            let (format, level) = self
                .agreed_format(offered, answer, theirs)
                .map_err(|cause| Error::new(theirs.line, cause))?;
            if offered.is_secure() && !offered.crypto.is_empty() {
                media.crypto.retain(|(tag, own)| {
                    theirs
                        .crypto
                        .iter()
                        .any(|(chosen, keys)| chosen == tag && same_suite(own, keys))
                });
                if media.crypto.is_empty() {
                    return Err(Error::new(
                        theirs.line,
                        "the answer has no a=crypto with an offered tag and suite",
                    ));
                }
            }
            let is_receiving = match theirs.direction {
                Some(Direction::Inactive) => false,
                Some(Direction::SendOnly) => self.is_multicast(offered),
                _ => true,
            };
            if !is_receiving {
                media.direction = Some(Direction::Inactive);
            }
            let is_offered = offered.retransmissions().next().is_some();
            let retransmission = theirs
                .retransmission_of(format.payload_type)
                .filter(|_| is_offered)
                .cloned();
            for (only, _) in &mut media.feedback {
                *only = only.and(Some(format.payload_type));
            }
            media.formats = std::iter::once(format).chain(retransmission).collect();
            media.rtcp.clone_from(&theirs.rtcp);
            let places = [
                &mut media.formats[0].parameters,
                &mut media.parameters,
                &mut agreed.parameters,
            ]
            .into_iter();
            for place in places.chain(agreed.groups.iter_mut().map(|group| &mut group.parameters)) {
                if let Some(level) = level.filter(|_| place.get(LEVEL).is_some()) {
                    place.set(LEVEL, &level.to_string());
                }
            }
            media.rtcp_mux &= theirs.rtcp_mux;
            media
                .feedback
                .retain(|(_, kind)| theirs.feedback.iter().any(|(_, other)| other == kind));
            media.extensions.retain_mut(|own| {
                let kept = theirs.extensions.iter().find(|other| {
                    other.uri == own.uri && other.direction != Some(Direction::Inactive)
                });
                kept.inspect(|other| own.id = other.id).is_some()
            });
        }
        Ok(agreed)
    }

    /// Returns the offered format that the answer selected, and the level that the answer declares.
    fn agreed_format(
        &self,
        offered: &Media,
        answer: &Self,
        theirs: &Media,
    ) -> Result<(Format, Option<u8>), String> {
        let pairs = || {
            theirs
                .formats
                .iter()
                .filter(|chosen| chosen.repeated_type().is_none())
                .flat_map(|chosen| offered.formats.iter().map(move |own| (own, chosen)))
        };
        let same_type = pairs().find(|(own, chosen)| {
            own.encoding == chosen.encoding && own.payload_type == chosen.payload_type
        });
        let renumbered = pairs()
            .find(|(own, chosen)| own.encoding == chosen.encoding && !self.is_multicast(offered));
        let (own, chosen) = same_type
            .or(renumbered)
            .ok_or("the answer has none of the offered formats")?;

        let ours = self.profile(offered, own);
        let stated = answer.v3c_parameters(theirs, chosen);
        let pairs = [
            (ours.tier, stated.tier),
            (ours.codec_group, stated.codec_group),
            (ours.toolset, stated.toolset),
        ];
        if let Some((name, _)) = SYMMETRIC
            .iter()
            .zip(pairs)
            .find(|(_, (ours, stated))| ours.zip(*stated).is_some_and(|(a, b)| a != b))
        {
            return Err(format!("the answer changes {name}"));
        }
        match ours.level.zip(stated.level) {
            Some((ours, stated))
                if stated > ours || (stated < ours && self.is_multicast(offered)) =>
            {
                Err(format!(
                    "the answer may not change {LEVEL} from {ours} to {stated}"
                ))
            }
            // The V3C parameter set fixes the level, and the plugin cannot re-encode the stream.
            Some((level, stated)) if stated < level && ours.parameter_set.is_some() => {
                Err(format!(
                    "the receiver supports {LEVEL}={stated}, but the offered stream has {level}: offer a stream of that level"
                ))
            }
            _ => Ok((
                Format {
                    payload_type: chosen.payload_type,
                    ..own.clone()
                },
                stated.level,
            )),
        }
    }

    /// Checks that `receiver` supports every V3C stream of a declarative description, such as one
    /// from a file or from RTSP. A receiver that fails the check must not join the session.
    pub fn check(&self, receiver: &Capabilities) -> Result<(), Error> {
        let streams = self.streams();
        if streams.is_empty() {
            return Err(Error::new(
                None,
                "the description has no V3C or V-DMC stream",
            ));
        }
        for media in streams.iter().map(|stream| &self.media[stream.index]) {
            self.best_format(media, receiver, true)
                .map(drop)
                .map_err(|cause| Error::new(media.line, cause))?;
        }
        Ok(())
    }
}
