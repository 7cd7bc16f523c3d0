// SPDX-License-Identifier: MPL-2.0

//! Reads and writes SDP format parameters in RTP caps. As in GStreamer's SDP library, each `a=fmtp`
//! parameter is a string field, and the whole `a=v3cfmtp` attribute is one string field.

use data_encoding::HEXUPPER;

use super::parameters::{self, Line, Parameter, Parameters, quoted};

pub const V3C_FMTP_FIELD: &str = "a-v3cfmtp";

/// Converts the value of a caps field to text. Other types than strings are accepted too, because
/// GStreamer parses an untyped value that consists of digits as a number.
pub fn text_of(value: &glib::Value) -> Option<String> {
    if let Ok(text) = value.get::<&str>() {
        return Some(text.into());
    }
    if let Ok(buffer) = value.get::<gst::Buffer>() {
        return Some(HEXUPPER.encode(&buffer.map_readable().ok()?));
    }
    gst::prelude::GstValueExt::serialize(value)
        .ok()
        .map(Into::into)
}

/// Reads the format parameters from fixed caps. A separate caps field takes precedence over the
/// same parameter in `a-v3cfmtp`.
pub fn read(structure: &gst::StructureRef) -> Parameters {
    let mut parameters = Parameters::default();
    parameters.add_list(structure.get(V3C_FMTP_FIELD).unwrap_or_default());
    for (name, value) in structure {
        if let Some(text) = text_of(value) {
            parameters.set(name, &text);
        }
    }
    parameters
}

/// Iterates over the ID and URI of each RTP header extension in the caps.
pub fn extensions(structure: &gst::StructureRef) -> impl Iterator<Item = (u8, &str)> {
    structure.iter().filter_map(|(name, value)| {
        let id = name.strip_prefix("extmap-")?.parse().ok()?;
        // If the extension has a direction or attributes, the field is an array whose second
        // element is the URI.
        let in_array = || {
            value
                .get::<gst::ArrayRef>()
                .ok()?
                .as_slice()
                .get(1)?
                .get()
                .ok()
        };
        Some((id, value.get().ok().or_else(in_array)?))
    })
}

/// Fixates the caps structure `offer`, selecting the values in `preferred` where it allows them.
pub fn choose(offer: &gst::StructureRef, preferred: &[Parameter]) -> gst::Structure {
    let mut chosen = offer.to_owned();
    for (name, value) in offer {
        let ours = preferred
            .iter()
            .find(|ours| parameters::key(&ours.name) == parameters::key(name));
        let Some(ours) = ours.map(|ours| &ours.value) else {
            continue;
        };
        if let Ok(list) = value.get::<gst::ListRef>() {
            let suits =
                |item: &&glib::SendValue| text_of(item).is_some_and(|text| ours.satisfies(&text));
            if let Some(item) = list.iter().find(suits) {
                chosen.set_value(name, item.clone());
            }
        } else if let Ok(number) = ours.to_string().parse() {
            chosen.fixate_field_nearest_int(name, number);
        }
    }
    chosen.fixate();
    chosen
}

/// The error when downstream caps require a parameter value that the stream does not have.
#[derive(Debug, Clone, thiserror::Error)]
#[error("downstream asks for {name}={asked}, but the stream has {value}")]
pub struct Conflict {
    pub name: String,
    pub asked: String,
    pub value: String,
}

/// Returns the caps fields that add the stream's parameters (`ours`) to the fixed caps of `peer`.
/// Fails if the peer requires a different value for one of the parameters.
pub fn write(ours: &[Parameter], peer: &gst::StructureRef) -> Result<gst::Structure, Conflict> {
    let theirs = read(peer);
    let mut fields = gst::Structure::new_empty("application/x-rtp");
    let pinned = peer.has_field(V3C_FMTP_FIELD);
    let listed = |parameter: &&Parameter| parameter.line == Line::V3cFmtp && !pinned;
    for parameter in ours {
        let Parameter { name, value, .. } = parameter;
        match theirs.get(name) {
            Some((name, text)) if !value.satisfies(text) => {
                return Err(Conflict {
                    name: name.into(),
                    asked: quoted(text),
                    value: quoted(&value.to_string()),
                });
            }
            Some((name, _)) => {
                if let Ok(v) = peer.value(name) {
                    fields.set_value(name, v.clone());
                }
            }
            None if listed(&parameter) => {}
            None => fields.set(name, value.to_string()),
        }
    }
    let list = parameters::join(ours.iter().filter(listed));
    if !list.is_empty() {
        fields.set(V3C_FMTP_FIELD, list);
    }
    Ok(fields)
}
