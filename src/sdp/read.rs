// SPDX-License-Identifier: MPL-2.0

//! Parses SDP lines into a [`Session`].

use std::str::FromStr;

use rtppro_bitstream::nal::Syntax;
use rtppro_engine::roi::region;

use super::lines::{self, Line};
use super::mesh::MeshParameters;
use super::model::{
    COMMON_TIMELINE, Connection, Direction, Extension, Format, Group, MAX_STREAMS, Media,
};
use super::parameters::{Parameters, quoted};
use super::v3c::V3cParameters;
use super::{Error, Session};

/// The maximum length of each list in a media description, and the maximum number of groups.
const MAX_ITEMS: usize = 256;
/// The maximum number of `a=source-filter` attributes per level; further ones are ignored. The
/// limit bounds memory use, because session-level filters are copied to every media line.
const MAX_FILTERS: usize = 16;
const MAX_FILTER_LEN: usize = 4096;

type Parsed<T> = Result<T, String>;

fn number<T: FromStr>(text: Option<&str>, what: &str) -> Parsed<T> {
    let text = text.ok_or_else(|| format!("the {what} is missing"))?;
    text.trim()
        .parse()
        .map_err(|_| format!("{} is not a valid {what}", quoted(text)))
}

fn payload_type(text: &str) -> Parsed<u8> {
    number(Some(text), "payload type").and_then(|n: u8| {
        if n < 128 {
            Ok(n)
        } else {
            Err(format!("{n} is not a valid payload type"))
        }
    })
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace)
        .map_or((text, ""), |(word, rest)| (word, rest.trim()))
}

fn push<T>(list: &mut Vec<T>, item: T) -> Parsed<()> {
    list.push(item);
    if list.len() > MAX_ITEMS {
        Err(format!(
            "the line exceeds the limit of {MAX_ITEMS} entries of one kind"
        ))
    } else {
        Ok(())
    }
}

/// Parses the parameter list in `text` and adds it to `to`. Fails if a V3C or V-DMC parameter has
/// an invalid value.
fn add_parameters(to: &mut Parameters, text: &str) -> Parsed<()> {
    let mut new = Parameters::default();
    new.add_list(&text.replace(char::is_whitespace, ""));
    let mut reader = new.reader();
    V3cParameters::read(&mut reader);
    for syntax in [Syntax::Basemesh, Syntax::Displacement] {
        MeshParameters::read(&mut reader, syntax);
    }
    reader
        .bad
        .first()
        .map_or(Ok(()), |bad| Err(bad.to_string()))?;
    to.add_all(&new);
    if to.iter().count() > MAX_ITEMS {
        Err(format!(
            "the list exceeds the limit of {MAX_ITEMS} parameters"
        ))
    } else {
        Ok(())
    }
}

fn connection(value: &str) -> Parsed<Connection> {
    let [_, kind, address] = value.split_whitespace().collect::<Vec<_>>()[..] else {
        return Err("c= must be like IN IP4 192.0.2.1".into());
    };
    let mut parts = address.split('/');
    let is_ipv6 = kind.eq_ignore_ascii_case("IP6");
    let host = parts.next().unwrap_or_default().into();
    let ttl = parts
        .next()
        .filter(|_| !is_ipv6)
        .map(|ttl| number(Some(ttl), "TTL"))
        .transpose()?;
    Ok(Connection { host, is_ipv6, ttl })
}

fn media(line: &Line) -> Parsed<Media> {
    let mut words = line.value.split_whitespace();
    let kind = words.next().unwrap_or_default().to_ascii_lowercase();
    let port = number(words.next().and_then(|port| port.split('/').next()), "port")?;
    let protocol = words
        .next()
        .ok_or("the protocol is missing")?
        .to_ascii_uppercase();
    let mut media = Media {
        line: Some(line.number),
        kind,
        port,
        protocol,
        ..Media::default()
    };
    if media.protocol.contains("RTP/") {
        for word in words {
            push(
                &mut media.formats,
                Format {
                    payload_type: payload_type(word)?,
                    ..Format::default()
                },
            )?;
        }
    } else {
        media.other_formats = words.collect::<Vec<_>>().join(" ");
    }
    Ok(media)
}

fn group(value: &str) -> Parsed<Group> {
    let list_at = value.find('=').map_or(value.len(), |at| {
        value[..at]
            .trim_end()
            .trim_end_matches(|c: char| !c.is_whitespace())
            .len()
    });
    let mut words = value[..list_at]
        .split_whitespace()
        .map(|word| word.trim_end_matches(';'));
    let semantics = words
        .next()
        .ok_or("the group has no type")?
        .to_ascii_uppercase();
    let mut group = Group {
        semantics,
        mids: Vec::new(),
        parameters: Parameters::default(),
    };
    for mid in words.filter(|mid| !mid.is_empty()) {
        push(&mut group.mids, mid.into())?;
    }
    add_parameters(&mut group.parameters, &value[list_at..])?;
    Ok(group)
}

fn extension(value: &str) -> Parsed<Extension> {
    let (id, rest) = first_word(value);
    let (id, direction) = id.split_once('/').map_or((id, None), |(id, direction)| {
        (id, Direction::named(direction))
    });
    let uri = Some(first_word(rest).0)
        .filter(|uri| !uri.is_empty())
        .ok_or("the extension has no URI")?;
    let id = number(Some(id), "extension id")
        .ok()
        .filter(|id| matches!(id, 1..=255 | 4096..=4351))
        .ok_or_else(|| {
            format!(
                "{} is not a valid extension id (1 to 255, or 4096 to 4351)",
                quoted(id)
            )
        })?;
    let is_urn = uri
        .get(..4)
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("urn:"));
    Ok(Extension {
        id,
        direction,
        uri: if is_urn {
            uri.to_ascii_lowercase()
        } else {
            uri.into()
        },
    })
}

fn format_of<'a>(media: &'a mut Media, name: &str, word: &str) -> Parsed<&'a mut Format> {
    let wanted = payload_type(word)?;
    let found = media
        .formats
        .iter_mut()
        .find(|format| format.payload_type == wanted);
    found.ok_or_else(|| {
        format!("a={name} is for payload type {wanted}, which its m= line does not have")
    })
}

fn media_attribute(media: &mut Media, name: &str, value: &str) -> Parsed<()> {
    let (word, rest) = first_word(value);
    match name {
        "rtpmap" | "fmtp" if media.formats.is_empty() => {}
        "rtpmap" => {
            let format = format_of(media, name, word)?;
            let mut parts = rest.split('/');
            format.encoding = parts.next().unwrap_or_default().trim().to_ascii_uppercase();
            format.clock_rate = number::<std::num::NonZeroU32>(parts.next(), "clock rate")?
                .get()
                .min(i32::MAX as u32);
        }
        "fmtp" => add_parameters(&mut format_of(media, name, word)?.parameters, rest)?,
        "v3cfmtp" => add_parameters(&mut media.parameters, value)?,
        "mid" => media.mid = Some(word.into()),
        "framerate" => media.framerate = Some(word.into()),
        "source-filter"
            if media.source_filters.len() < MAX_FILTERS && value.len() < MAX_FILTER_LEN =>
        {
            media.source_filters.push(value.into())
        }
        "bundle-only" => media.bundle_only = true,
        "rtcp-mux" => media.rtcp_mux = true,
        "rtcp" => {
            let address = (!rest.is_empty()).then(|| connection(rest)).transpose()?;
            media.rtcp = Some((number(Some(word), "port")?, address));
        }
        "crypto" => push(&mut media.crypto, (number(Some(word), "tag")?, rest.into()))?,
        "extmap" => push(&mut media.extensions, extension(value)?)?,
        "rtcp-fb" => {
            let only = (word != "*").then(|| payload_type(word)).transpose()?;
            push(
                &mut media.feedback,
                (
                    only,
                    rest.split_whitespace()
                        .collect::<Vec<_>>()
                        .join(" ")
                        .to_ascii_lowercase(),
                ),
            )?;
        }
        "3d-regions" => {
            media.regions = region::parse_list(value).map_err(|cause| cause.to_string())?
        }
        "ssrc" => {
            let ssrc = number(Some(word), "SSRC")?;
            media.ssrcs.retain(|&known| known != ssrc);
            push(&mut media.ssrcs, ssrc)?;
        }
        _ => media.direction = Direction::named(name).or(media.direction),
    }
    Ok(())
}

/// Applies one SDP line to `session`. Session-level attributes that every media line inherits are
/// collected in `defaults`.
fn read_line(session: &mut Session, defaults: &mut Media, line: &Line) -> Parsed<()> {
    let (name, value) = line.value.split_once(':').unwrap_or((&line.value, ""));
    let name = name.trim_matches([' ', '\t', ';']).to_ascii_lowercase();
    let value = value.trim().trim_end_matches(';').trim_end();
    let is_full = session.media.len() == MAX_STREAMS;
    match (line.kind, session.media.last_mut()) {
        ('m', _) if is_full => {
            return Err(format!(
                "the session exceeds the limit of {MAX_STREAMS} streams"
            ));
        }
        ('m', _) => session.media.push(Media {
            direction: defaults.direction,
            extensions: defaults.extensions.clone(),
            ..media(line)?
        }),
        ('o', None) => {
            let mut numbers = line
                .value
                .split_whitespace()
                .skip(1)
                .map(|word| word.parse().ok());
            session.origin = numbers.next().flatten().zip(numbers.next().flatten());
        }
        ('t' | 'r' | 'z', None) => push(&mut session.timing, (line.kind, line.value.clone()))?,
        ('s', None) => session.name.clone_from(&line.value),
        ('c', None) => session.connection = Some(connection(&line.value)?),
        ('c', Some(media)) => media.connection = Some(connection(&line.value)?),
        ('b', Some(media)) if name == "rs" || name == "rr" => {
            media.rtcp_bandwidth[usize::from(name == "rr")] =
                Some(number(Some(value), "bandwidth")?);
        }
        ('a', _) if name == "group" => push(&mut session.groups, group(value)?)?,
        ('a', Some(media)) => media_attribute(media, &name, value)?,
        ('a', None) if name == "v3cfmtp" => add_parameters(&mut session.parameters, value)?,
        ('a', None) if name == COMMON_TIMELINE => session.common_timeline = true,
        ('a', None) => media_attribute(defaults, &name, value)?,
        _ => {}
    }
    Ok(())
}

impl Session {
    /// Parses SDP in UTF-8 or UTF-16. Folded lines and comments, as printed in Internet-Drafts, are
    /// accepted.
    ///
    /// Attributes that the plugin does not use are discarded.
    pub fn parse(data: &[u8]) -> Result<Self, Error> {
        let mut session = Self::default();
        let mut defaults = Media::default();
        for line in lines::split(data)? {
            read_line(&mut session, &mut defaults, &line)
                .map_err(|cause| Error::new(Some(line.number), cause))?;
        }
        for media in session
            .media
            .iter_mut()
            .filter(|media| media.source_filters.is_empty())
        {
            media.source_filters.clone_from(&defaults.source_filters);
        }
        for (index, media) in session.media.iter().enumerate() {
            if let Some(mid) = media.mid.as_ref().filter(|_| {
                session.media[..index]
                    .iter()
                    .any(|earlier| earlier.mid == media.mid)
            }) {
                return Err(Error::new(
                    media.line,
                    format!(
                        "the mid {} is already used by an earlier m= line",
                        quoted(mid)
                    ),
                ));
            }
        }
        if session.media.is_empty() {
            Err(Error::new(None, "the description has no m= line"))
        } else {
            Ok(session)
        }
    }
}
