// SPDX-License-Identifier: MPL-2.0

//! Writes and reads the SDP of a single video stream, sent on one network path or duplicated on two
//! redundant paths.

use std::net::{IpAddr, SocketAddr};

use rtppro_bitstream::time::Rate;

use super::model::{Connection, Direction, Format, Group, Media};
use super::parameters::{Parameters, quoted};
use super::{Error, Session};

/// The source addresses from which a receiver accepts packets (`a=source-filter`, RFC 4570).
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SourceFilter {
    /// The allowed sources. If the list is empty, every source that is not excluded is allowed.
    pub included: Vec<IpAddr>,
    pub excluded: Vec<IpAddr>,
}

impl SourceFilter {
    fn of(media: &Media, connection: Option<&Connection>) -> Result<Self, Error> {
        let mut filter = Self::default();
        let own: Option<IpAddr> = connection.and_then(|connection| connection.host.parse().ok());
        for text in &media.source_filters {
            let bad = || {
                Error::new(
                    media.line,
                    format!(
                        "the source filter {} is not of the form incl IN IP4 232.0.0.1 192.0.2.1",
                        quoted(text)
                    ),
                )
            };
            let [mode, _, _, destination, ref sources @ ..] =
                text.split_whitespace().collect::<Vec<_>>()[..]
            else {
                return Err(bad());
            };
            let list = match mode.to_ascii_lowercase().as_str() {
                _ if destination != "*"
                    && destination
                        .split('/')
                        .next()
                        .and_then(|host| host.parse().ok())
                        != own =>
                {
                    continue;
                }
                "incl" if !sources.is_empty() => &mut filter.included,
                "excl" => &mut filter.excluded,
                _ => return Err(bad()),
            };
            for source in sources {
                list.push(source.parse().map_err(|_| bad())?);
            }
        }
        filter.included.sort();
        filter.included.dedup();
        Ok(filter)
    }

    #[inline]
    pub fn admits(&self, source: IpAddr) -> bool {
        let source = source.to_canonical();
        (self.included.is_empty() || self.included.contains(&source))
            && !self.excluded.contains(&source)
    }
}

/// The receiving end of one network path: RTP and RTCP addresses, payload type and source filter.
#[derive(Debug, Clone)]
pub struct Path {
    pub rtp: (Option<Connection>, u16),
    /// The RTCP address and port. `None` if RTCP is multiplexed on the RTP port.
    pub rtcp: Option<(Option<Connection>, u16)>,
    pub payload_type: u8,
    pub filter: SourceFilter,
}

/// A video stream described by SDP: its payload format, and the one or two paths that carry it.
#[derive(Debug, Clone)]
pub struct Link {
    /// The payload format. Its parameters include `a-framerate`, as the fields of RTP caps do.
    pub format: Format,
    pub paths: Vec<Path>,
}

/// The destination of one of a sender's paths. For source-specific multicast, `source` is the
/// sender's own address.
#[derive(Debug, Clone, Copy)]
pub struct Destination {
    pub address: SocketAddr,
    pub source: Option<IpAddr>,
}

/// Whether `group` is a source-specific multicast address: 232/8 or ff3x::/96 (RFC 4607).
pub fn is_source_specific(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[0] == 232,
        IpAddr::V6(group) => group.segments()[0] & 0xfff0 == 0xff30 && group.segments()[1] == 0,
    }
}

fn decimal(rate: Rate) -> String {
    let (numerator, denominator) = rate.terms();
    let text = format!("{:.3}", f64::from(numerator) / f64::from(denominator));
    text.trim_end_matches('0').trim_end_matches('.').into()
}

impl Session {
    pub(crate) fn of_link(
        format: &Format,
        rate: Option<Rate>,
        destinations: &[Destination],
        ttl: u8,
    ) -> Self {
        let mids = ["primary", "secondary"].map(String::from);
        let has_two = destinations.len() > 1;
        let line = |(to, mid): (&Destination, &String)| {
            let mut connection = Connection::new(to.address.ip());
            connection.ttl = connection.ttl.and(Some(ttl));
            let version = if connection.is_ipv6 { 6 } else { 4 };
            let filter = to
                .source
                .map(|source| format!("incl IN IP{version} {} {source}", connection.host));
            Media {
                kind: "video".into(),
                port: to.address.port(),
                protocol: "RTP/AVP".into(),
                formats: vec![format.clone()],
                connection: Some(connection),
                mid: has_two.then(|| mid.clone()),
                framerate: rate.map(decimal),
                source_filters: Vec::from_iter(filter),
                ..Media::default()
            }
        };
        let group = Group {
            semantics: Group::DUPLICATION.into(),
            mids: mids.to_vec(),
            parameters: Parameters::default(),
        };
        Self {
            media: destinations.iter().zip(&mids).map(line).collect(),
            groups: Vec::from_iter(has_two.then_some(group)),
            ..Self::default()
        }
    }

    /// Returns the stream of the first active media line that has one of `encodings`. A media line
    /// in the same `a=group:DUP` becomes the second path.
    pub(crate) fn link(&self, encodings: &[&str]) -> Result<Link, Error> {
        let usable = || {
            self.media
                .iter()
                .filter(|media| !media.is_refused() && media.direction != Some(Direction::Inactive))
        };
        let format_of = |media: &Media, encodings: &[&str]| {
            media
                .formats
                .iter()
                .find(|format| encodings.contains(&format.encoding.as_str()))
                .cloned()
        };
        let (first, mut format) = usable()
            .find_map(|media| Some((media, format_of(media, encodings)?)))
            .ok_or_else(|| {
                Error::new(
                    None,
                    format!("the description has no {} stream", encodings.join(" or ")),
                )
            })?;
        let group = self
            .groups
            .iter()
            .find(|group| group.semantics == Group::DUPLICATION && group.has(first));
        let second = usable()
            .filter(|media| media.mid != first.mid && group.is_some_and(|group| group.has(media)))
            .find_map(|media| Some((media, format_of(media, &[&format.encoding])?.payload_type)));
        let path = |(media, payload_type): (&Media, u8)| {
            if media.is_secure() || !media.protocol.starts_with("RTP/") {
                return Err(Error::new(
                    media.line,
                    format!(
                        "the protocol {} is not plain RTP on UDP",
                        quoted(&media.protocol)
                    ),
                ));
            }
            let rtp = (self.connection_of(media).cloned(), media.port);
            let rtcp = media
                .rtcp_port()
                .map(|port| (self.rtcp_connection_of(media).cloned(), port));
            let filter = SourceFilter::of(media, rtp.0.as_ref())?;
            Ok(Path {
                rtcp: rtcp.filter(|rtcp| *rtcp != rtp),
                rtp,
                payload_type,
                filter,
            })
        };
        let paths = [(first, format.payload_type)]
            .into_iter()
            .chain(second)
            .map(path)
            .collect::<Result<_, _>>()?;
        if let Some(rate) = &first.framerate {
            format.parameters.set("a-framerate", rate);
        }
        Ok(Link { format, paths })
    }
}
