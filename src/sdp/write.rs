// SPDX-License-Identifier: MPL-2.0

//! Serializes a [`Session`] as SDP text (RFC 8866).

use std::fmt::{self, Display, Formatter};

use rtppro_engine::roi::region;

use super::Session;
use super::model::{COMMON_TIMELINE, Connection, Media};
use super::parameters::Parameters;

/// Writes one SDP line, replacing control characters with spaces. All output goes through this
/// function, so a value that contains a line break cannot inject another SDP line.
fn line(f: &mut Formatter, text: fmt::Arguments) -> fmt::Result {
    write!(
        f,
        "{}\r\n",
        text.to_string().replace(
            |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'),
            " "
        )
    )
}

macro_rules! line {
    ($f:expr, $($text:tt)*) => { line($f, format_args!($($text)*)) };
}

fn list(f: &mut Formatter, start: &str, parameters: &Parameters) -> fmt::Result {
    if parameters.is_empty() {
        Ok(())
    } else {
        line!(f, "{start}{parameters}")
    }
}

fn address(connection: &Connection) -> String {
    let ttl = connection
        .ttl
        .map(|ttl| format!("/{ttl}"))
        .unwrap_or_default();
    format!(
        "IN IP{} {}{ttl}",
        if connection.is_ipv6 { 6 } else { 4 },
        connection.host
    )
}

fn connection(f: &mut Formatter, connection: &Connection) -> fmt::Result {
    line!(f, "c={}", address(connection))
}

fn media(f: &mut Formatter, media: &Media) -> fmt::Result {
    let types: Vec<_> = media
        .formats
        .iter()
        .map(|format| format.payload_type.to_string())
        .collect();
    line!(
        f,
        "m={} {} {} {}{}",
        media.kind,
        media.port,
        media.protocol,
        types.join(" "),
        media.other_formats
    )?;
    if let Some(own) = &media.connection {
        connection(f, own)?;
    }
    for (name, bits) in ["RS", "RR"].iter().zip(media.rtcp_bandwidth) {
        if let Some(bits) = &bits {
            line!(f, "b={name}:{bits}")?;
        }
    }
    for format in media
        .formats
        .iter()
        .filter(|format| !format.encoding.is_empty())
    {
        // Write each encoding name in the letter case that its specification uses.
        let name = if media.kind == "application" || format.repeated_type().is_some() {
            format.encoding.to_ascii_lowercase()
        } else {
            format.encoding.clone()
        };
        line!(
            f,
            "a=rtpmap:{} {name}/{}",
            format.payload_type,
            format.clock_rate
        )?;
        list(
            f,
            &format!("a=fmtp:{} ", format.payload_type),
            &format.parameters,
        )?;
    }
    list(f, "a=v3cfmtp:", &media.parameters)?;
    if let Some(rate) = &media.framerate {
        line!(f, "a=framerate:{rate}")?;
    }
    for filter in &media.source_filters {
        line!(f, "a=source-filter: {filter}")?;
    }
    if let Some(mid) = &media.mid {
        line!(f, "a=mid:{mid}")?;
    }
    let flags = [
        media.direction.map(|direction| direction.name()),
        media.bundle_only.then_some("bundle-only"),
        media.rtcp_mux.then_some("rtcp-mux"),
    ];
    for flag in flags.iter().flatten() {
        line!(f, "a={flag}")?;
    }
    if let Some((port, connection)) = &media.rtcp {
        line!(
            f,
            "a=rtcp:{port}{}",
            connection
                .as_ref()
                .map(|own| format!(" {}", address(own)))
                .unwrap_or_default()
        )?;
    }
    for (tag, keys) in &media.crypto {
        line!(f, "a=crypto:{tag} {keys}")?;
    }
    if let Some(first) = types.first().filter(|_| !media.regions.is_empty()) {
        line!(
            f,
            "a=3d-regions:{first} {}",
            region::write_list(&media.regions)
        )?;
    }
    for (only, value) in &media.feedback {
        line!(
            f,
            "a=rtcp-fb:{} {value}",
            only.map_or("*".into(), |only| only.to_string())
        )?;
    }
    for extension in &media.extensions {
        let direction = extension
            .direction
            .map(|direction| format!("/{}", direction.name()))
            .unwrap_or_default();
        line!(f, "a=extmap:{}{direction} {}", extension.id, extension.uri)?;
    }
    Ok(())
}

impl Session {
    /// Returns the session ID and version for the `o=` line. Unless they have been set, the ID is a
    /// hash of the description, so that different descriptions get different IDs.
    fn origin(&self) -> (u64, u64) {
        self.origin.unwrap_or_else(|| {
            let digest = glib::compute_checksum_for_data(
                glib::ChecksumType::Sha256,
                Body(self).to_string().as_bytes(),
            );
            (
                digest
                    .and_then(|digest| u64::from_str_radix(digest.get(..15)?, 16).ok())
                    .unwrap_or(0),
                0,
            )
        })
    }

    /// Marks this description as an update of `earlier`, the previous offer or answer from the same
    /// endpoint. The session ID is kept, and the version is incremented if anything has changed
    /// (RFC 3264, section 8).
    pub fn supersede(&mut self, earlier: &Self) {
        let (id, version) = earlier.origin();
        let has_changed = Body(self).to_string() != Body(earlier).to_string();
        self.origin = Some((id, version.saturating_add(has_changed.into())));
    }
}

impl Display for Session {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let (id, version) = self.origin();
        let is_ipv6 = self
            .connection
            .as_ref()
            .is_some_and(|connection| connection.is_ipv6);
        line!(f, "v=0")?;
        line!(
            f,
            "o=- {id} {version} IN {}",
            if is_ipv6 { "IP6 ::1" } else { "IP4 127.0.0.1" }
        )?;
        Body(self).fmt(f)
    }
}

/// Formats the lines of a session description that follow the `o=` line.
struct Body<'a>(&'a Session);

impl Display for Body<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let Self(session) = self;
        line!(
            f,
            "s={}",
            if session.name.trim().is_empty() {
                "-"
            } else {
                &session.name
            }
        )?;
        if let Some(own) = &session.connection {
            connection(f, own)?;
        }
        if session.timing.is_empty() {
            line!(f, "t=0 0")?;
        }
        for (kind, value) in &session.timing {
            line!(f, "{kind}={value}")?;
        }
        for group in &session.groups {
            let mids: String = group.mids.iter().map(|mid| format!(" {mid}")).collect();
            let space = if group.parameters.is_empty() { "" } else { " " };
            line!(
                f,
                "a=group:{}{mids}{space}{}",
                group.semantics,
                group.parameters
            )?;
        }
        list(f, "a=v3cfmtp:", &session.parameters)?;
        if session.common_timeline {
            line!(f, "a={COMMON_TIMELINE}")?;
        }
        for own in &session.media {
            media(f, own)?;
        }
        Ok(())
    }
}
