// SPDX-License-Identifier: MPL-2.0

//! The data model of a session description, limited to the parts that RTP streams need.

use std::fmt;
use std::net::IpAddr;

use rtppro_engine::roi::Region;

use super::parameters::Parameters;

pub const MAX_STREAMS: usize = 256;
/// The session attribute which declares that all streams use the same RTP timestamp for the same
/// media time.
pub const COMMON_TIMELINE: &str = "x-v3c-common-timeline";
pub const MID_URI: &str = "urn:ietf:params:rtp-hdrext:sdes:mid";
pub const VPS_ENCODING: &str = "X-V3C-VPS";

/// The error when a session description cannot be parsed or used.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    line: Option<usize>,
    cause: String,
}

impl Error {
    pub(crate) fn new(line: Option<usize>, cause: impl fmt::Display) -> Self {
        Self {
            line,
            cause: cause.to_string(),
        }
    }

    /// The number of the SDP line that caused the error, starting at 1.
    pub fn line(&self) -> Option<usize> {
        self.line
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.line
            .map_or(Ok(()), |line| write!(f, "line {line}: "))?;
        f.write_str(&self.cause)
    }
}

impl std::error::Error for Error {}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    SendRecv,
    SendOnly,
    RecvOnly,
    Inactive,
}

impl Direction {
    const ALL: [Self; 4] = [
        Self::SendRecv,
        Self::SendOnly,
        Self::RecvOnly,
        Self::Inactive,
    ];

    pub fn name(self) -> &'static str {
        ["sendrecv", "sendonly", "recvonly", "inactive"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|direction| direction.name().eq_ignore_ascii_case(name))
    }

    /// Returns the direction with which a receive-only endpoint answers the `offered` direction.
    pub fn answered(offered: Option<Self>) -> Self {
        match offered {
            None | Some(Self::SendRecv | Self::SendOnly) => Self::RecvOnly,
            Some(Self::RecvOnly | Self::Inactive) => Self::Inactive,
        }
    }
}

/// The connection address of a `c=` line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Connection {
    pub host: String,
    pub is_ipv6: bool,
    pub ttl: Option<u8>,
}

impl Connection {
    pub fn new(address: IpAddr) -> Self {
        Self {
            host: address.to_string(),
            is_ipv6: address.is_ipv6(),
            ttl: (address.is_ipv4() && address.is_multicast()).then_some(1),
        }
    }

    pub fn is_multicast(&self) -> bool {
        self.host
            .parse()
            .is_ok_and(|address: IpAddr| address.is_multicast())
    }
}

/// One payload type of a media line, with its `a=rtpmap` and `a=fmtp` attributes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Format {
    pub payload_type: u8,
    /// The encoding name in upper case. Empty if the payload type has no `a=rtpmap`.
    pub encoding: String,
    pub clock_rate: u32,
    pub parameters: Parameters,
}

/// An RTP header extension declared by `a=extmap`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extension {
    /// The extension ID. An offered ID of 4096 or more lets the answerer choose the ID (RFC 8285).
    pub id: u16,
    pub direction: Option<Direction>,
    pub uri: String,
}

impl Extension {
    /// Returns the extension ID if it is small enough to be used in RTP packets.
    pub fn wire_id(&self) -> Option<u8> {
        self.id.try_into().ok()
    }
}

/// A media description: an `m=` line and the lines that belong to it.
#[derive(Debug, Clone, Default)]
pub struct Media {
    /// The line number of the `m=` line, if the description was parsed from text.
    pub line: Option<usize>,
    pub kind: String,
    pub port: u16,
    pub protocol: String,
    pub formats: Vec<Format>,
    /// The unparsed format list of an `m=` line whose protocol is not RTP.
    pub other_formats: String,
    pub connection: Option<Connection>,
    pub mid: Option<String>,
    pub direction: Option<Direction>,
    pub bundle_only: bool,
    pub rtcp_mux: bool,
    /// The port and the optional address from `a=rtcp`.
    pub rtcp: Option<(u16, Option<Connection>)>,
    /// Each `a=crypto` attribute as its tag and the remaining text (crypto suite and keys).
    pub crypto: Vec<(u32, String)>,
    /// The RTCP bandwidths from `b=RS` and `b=RR`, in bits per second.
    pub rtcp_bandwidth: [Option<u32>; 2],
    /// The parameters of the media-level `a=v3cfmtp` attribute.
    pub parameters: Parameters,
    pub extensions: Vec<Extension>,
    /// The payload type and the value of each `a=rtcp-fb`. The payload type is `None` for `*`.
    pub feedback: Vec<(Option<u8>, String)>,
    pub regions: Vec<Region>,
    pub ssrcs: Vec<u32>,
    /// The value of `a=framerate`.
    pub framerate: Option<String>,
    /// The value of each `a=source-filter` (RFC 4570).
    pub source_filters: Vec<String>,
}

impl Media {
    pub fn is_refused(&self) -> bool {
        self.port == 0 && !self.bundle_only
    }

    pub fn is_secure(&self) -> bool {
        self.protocol.contains("SAVP")
    }

    /// Returns the RTCP port, or `None` if the default (the RTP port plus 1) would exceed 65535.
    pub fn rtcp_port(&self) -> Option<u16> {
        match &self.rtcp {
            _ if self.rtcp_mux => Some(self.port),
            Some((port, _)) => Some(*port),
            None => self.port.checked_add(1),
        }
    }
}

/// An `a=group` attribute, which relates media lines by their `a=mid` values.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    /// The group type, such as `V3C` or `BUNDLE`, in upper case.
    pub semantics: String,
    pub mids: Vec<String>,
    /// V3C parameters on the `a=group` line. Only draft-00 of the V3C format puts them there.
    pub parameters: Parameters,
}

impl Group {
    pub const BUNDLE: &str = "BUNDLE";
    /// The group type for media lines that carry duplicates of the same packets (RFC 7104).
    pub const DUPLICATION: &str = "DUP";

    pub fn is_bitstream(&self) -> bool {
        matches!(self.semantics.as_str(), "V3C" | "VDMC")
    }

    pub fn has(&self, media: &Media) -> bool {
        media
            .mid
            .as_ref()
            .is_some_and(|mid| self.mids.contains(mid))
    }
}

/// An SDP session description. [`fmt::Display`] serializes it, and equal sessions always produce
/// the same text.
#[derive(Debug, Clone, Default)]
pub struct Session {
    /// The session ID and version of the `o=` line. If `None`, the ID is a hash of the other lines.
    pub(crate) origin: Option<(u64, u64)>,
    pub(crate) name: String,
    /// The `t=`, `r=` and `z=` lines.
    pub(crate) timing: Vec<(char, String)>,
    pub(crate) connection: Option<Connection>,
    pub(crate) groups: Vec<Group>,
    /// The parameters of the session-level `a=v3cfmtp` attribute.
    pub(crate) parameters: Parameters,
    pub(crate) common_timeline: bool,
    pub(crate) media: Vec<Media>,
}

impl Session {
    /// Creates a session without streams, with `address` as its connection address.
    pub fn new(address: IpAddr) -> Self {
        Self {
            connection: Some(Connection::new(address)),
            ..Self::default()
        }
    }

    /// Sets the session name (`s=`). Line breaks and other control characters are written as
    /// spaces.
    pub fn set_name(&mut self, name: &str) {
        self.name = name.into();
    }

    /// Bundles all streams added so far on the port of the first stream. The MID header extension
    /// identifies the stream of each packet.
    pub fn bundle(&mut self) {
        let free = |id: &u16| {
            self.media
                .iter()
                .flat_map(|media| &media.extensions)
                .all(|used| used.id != *id || used.uri == MID_URI)
        };
        let id = (1..=255).find(free);
        let port = self.media.first().map_or(0, |first| first.port);
        for media in &mut self.media {
            media.port = port;
            media.rtcp_mux = true;
            media
                .extensions
                .retain(|extension| extension.uri != MID_URI);
            media.extensions.extend(id.map(|id| Extension {
                id,
                direction: None,
                uri: MID_URI.into(),
            }));
        }
        let mids = self
            .media
            .iter()
            .filter_map(|media| media.mid.clone())
            .collect();
        self.groups.retain(|group| group.semantics != Group::BUNDLE);
        self.groups.insert(
            0,
            Group {
                semantics: Group::BUNDLE.into(),
                mids,
                parameters: Parameters::default(),
            },
        );
    }

    pub(crate) fn connection_of<'a>(&'a self, media: &'a Media) -> Option<&'a Connection> {
        media.connection.as_ref().or(self.connection.as_ref())
    }

    pub(crate) fn rtcp_connection_of<'a>(&'a self, media: &'a Media) -> Option<&'a Connection> {
        let own = media
            .rtcp
            .as_ref()
            .and_then(|(_, connection)| connection.as_ref());
        own.filter(|_| !media.rtcp_mux)
            .or(self.connection_of(media))
    }

    /// Returns the media line that provides the address and port for `media`: the first line with a
    /// port in its BUNDLE group, or `media` itself if it is not bundled.
    pub(crate) fn transport_of<'a>(&'a self, media: &'a Media) -> &'a Media {
        let bundle = self
            .groups
            .iter()
            .find(|group| group.semantics == Group::BUNDLE && group.has(media));
        let with_port = |mid: &String| {
            self.media
                .iter()
                .find(|other| other.mid.as_ref() == Some(mid) && other.port != 0)
        };
        bundle
            .and_then(|bundle| bundle.mids.iter().find_map(with_port))
            .unwrap_or(media)
    }

    /// Merges all parameters that apply to `format`. Session-level parameters override media-level
    /// ones, as the V3C draft specifies.
    pub(crate) fn parameters_of(&self, media: &Media, format: &Format) -> Parameters {
        let mut all = format.parameters.clone();
        all.add_all(&media.parameters);
        for group in self.groups.iter().filter(|group| group.has(media)) {
            all.add_all(&group.parameters);
        }
        all.add_all(&self.parameters);
        all
    }
}
