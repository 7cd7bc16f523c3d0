// SPDX-License-Identifier: MPL-2.0

//! Lists of `name=value` pairs, as `a=fmtp` and `a=v3cfmtp` hold them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use rtppro_bitstream::nal::HEADER_LEN;

use super::value::{self, Value};

/// The attribute that a parameter belongs in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Fmtp,
    V3cFmtp,
}

/// A parameter to write.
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

/// The text of an attribute with these parameters.
pub fn join<'a>(parameters: impl IntoIterator<Item = &'a Parameter>) -> String {
    let pairs = parameters
        .into_iter()
        .map(|p| format!("{}={}", p.name, p.value));
    pairs.collect::<Vec<_>>().join(";")
}

/// A value as an error message quotes it: it may come from a stranger and be of any length.
pub fn quoted(text: &str) -> String {
    const SHOWN: usize = 60;
    let start: String = text.chars().take(SHOWN).collect();
    format!(
        "{start:?}{}",
        if start.len() < text.len() { "..." } else { "" }
    )
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{name} is {}, but must be {expected}", quoted(value))]
pub struct BadValue {
    pub name: String,
    pub value: String,
    pub expected: String,
    /// Packets cannot be read without knowing it.
    pub essential: bool,
}

/// Parameters as they were given. A name stands for both its spellings, with and without `sprop-`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Parameters(BTreeMap<String, (String, String)>);

pub fn key(name: &str) -> String {
    let name = name.trim().to_ascii_lowercase();
    match name.strip_prefix("sprop-").unwrap_or(&name) {
        // The V-DMC draft has both names.
        "bmesh-id" => "bmesh-sm-id".into(),
        key => key.into(),
    }
}

impl Parameters {
    /// Replaces any earlier value.
    pub fn set(&mut self, name: &str, value: &str) {
        self.0
            .insert(key(name), (name.trim().into(), value.trim().into()));
    }

    /// Adds the pairs of an attribute.
    pub fn add_list(&mut self, text: &str) {
        for (name, value) in text.split(';').filter_map(|pair| pair.split_once('=')) {
            self.set(name, value);
        }
    }

    /// The name as it was written, and the value.
    pub fn get(&self, name: &str) -> Option<(&str, &str)> {
        self.0
            .get(&key(name))
            .map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Adds all of `other`, which wins.
    pub fn add_all(&mut self, other: &Self) {
        self.0.extend(other.0.clone());
    }

    /// Names as they were written, and values.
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

/// Gives typed values, and collects the bad ones.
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

    /// Reads values that change how packets are parsed.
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
