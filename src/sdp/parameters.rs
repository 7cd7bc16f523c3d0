// SPDX-License-Identifier: MPL-2.0

//! Parses and writes the `name=value` lists of the `a=fmtp` and `a=v3cfmtp` attributes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rtppro_bitstream::nal::HEADER_LEN;

use super::value::{self, Value};

/// The SDP attribute in which a parameter is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Fmtp,
    V3cFmtp,
}

/// A format parameter with a typed value, to be written to SDP or caps.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parameter {
    pub name: String,
    pub value: Value,
    pub line: Line,
}

impl Parameter {
    pub fn fmtp(name: impl Into<String>, value: Value) -> Self {
        Self {
            name: name.into(),
            value,
            line: Line::Fmtp,
        }
    }
}

/// Formats `parameters` as `name=value` pairs separated by semicolons.
pub fn join<'a>(parameters: impl IntoIterator<Item = &'a Parameter>) -> String {
    let pairs = parameters
        .into_iter()
        .map(|p| format!("{}={}", p.name, p.value));
    pairs.collect::<Vec<_>>().join(";")
}

/// Quotes `text` for an error message. The text is escaped and truncated, because it may come from
/// an untrusted peer and have any length.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    let start: String = text.chars().take(SHOWN).collect();
    format!(
        "{start:?}{}",
        if start.len() < text.len() { "..." } else { "" }
    )
}

/// The error for a format parameter whose value is malformed or out of range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{name} is {}, but must be {expected}", quoted(value))]
pub struct BadValue {
    pub name: String,
    pub value: String,
    pub expected: String,
    /// Whether the parameter is required in order to parse the RTP packets.
    pub essential: bool,
}

/// Format parameters as unparsed text. Lookup by name ignores case and the `sprop-` prefix.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parameters(BTreeMap<String, (String, String)>);

/// Normalizes a parameter name, so that all spellings of one parameter compare equal.
pub fn key(name: &str) -> String {
    let name = name.trim().to_ascii_lowercase();
    match name.strip_prefix("sprop-").unwrap_or(&name) {
        // The V-DMC draft uses both `bmesh-id` and `bmesh-sm-id` for this parameter.
        "bmesh-id" => "bmesh-sm-id".into(),
        key => key.into(),
    }
}

impl Parameters {
    /// Sets a parameter, replacing any earlier value.
    pub fn set(&mut self, name: &str, value: &str) {
        self.0
            .insert(key(name), (name.trim().into(), value.trim().into()));
    }

    /// Parses and adds the semicolon-separated `name=value` pairs in `text`.
    pub fn add_list(&mut self, text: &str) {
        for (name, value) in text.split(';').filter_map(|pair| pair.split_once('=')) {
            self.set(name, value);
        }
    }

    /// Looks up a parameter, and returns its name in the original spelling and its value.
    pub fn get(&self, name: &str) -> Option<(&str, &str)> {
        self.0
            .get(&key(name))
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Adds all parameters of `other`, replacing existing parameters of the same name.
    pub fn add_all(&mut self, other: &Self) {
        self.0.extend(other.0.clone());
    }

    /// Iterates over the name, in its original spelling, and the value of each parameter.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0
            .values()
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn reader(&self) -> Reader<'_> {
        Reader {
            parameters: self,
            bad: Vec::new(),
        }
    }
}

impl std::fmt::Display for Parameters {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(
            &self
                .iter()
                .map(|(name, value)| format!("{name}={value}"))
                .collect::<Vec<_>>()
                .join(";"),
        )
    }
}

/// Parses format parameters into typed values, and collects an error for each invalid value.
#[derive(Debug)]
pub struct Reader<'a> {
    parameters: &'a Parameters,
    pub bad: Vec<BadValue>,
}

impl Reader<'_> {
    pub fn read<T>(
        &mut self,
        name: &str,
        expected: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Option<T> {
        let (name, value) = self.parameters.get(name)?;
        let parsed = parse(value);
        if parsed.is_none() {
            let name = name.into();
            let value = value.into();
            let expected = expected.into();
            self.bad.push(BadValue {
                name,
                value,
                expected,
                essential: false,
            });
        }
        parsed
    }

    /// Runs `read` and marks the errors that it finds as essential. Use this for parameters that
    /// change how RTP packets are parsed.
    pub fn essential<T>(&mut self, read: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.bad.len();
        let value = read(self);
        for bad in &mut self.bad[before..] {
            bad.essential = true;
        }
        value
    }

    pub fn number(&mut self, name: &str, range: RangeInclusive<u32>) -> Option<u32> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.read(name, &expected, |text| value::number(text, range))
    }

    pub fn byte(&mut self, name: &str, max: u8) -> Option<u8> {
        self.number(name, 0..=max.into()).map(|number| number as u8)
    }

    pub fn ids(&mut self, name: &str) -> Vec<u16> {
        self.read(name, "a list of numbers from 0 to 65535", value::ids)
            .unwrap_or_default()
    }

    pub fn nal_units(&mut self, name: &str) -> Vec<Vec<u8>> {
        let whole = |units: &Vec<Vec<u8>>| units.iter().all(|unit| unit.len() >= HEADER_LEN);
        let parse = |text: &str| value::binaries(text).filter(whole);
        self.read(name, "a list of NAL units in base64 or base16", parse)
            .unwrap_or_default()
    }
}
