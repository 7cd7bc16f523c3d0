// SPDX-License-Identifier: MPL-2.0

//! The typed values of format parameters, and their conversion to and from text.

use std::fmt;
use std::ops::RangeInclusive;

use data_encoding::{BASE64, BASE64_NOPAD, HEXUPPER, HEXUPPER_PERMISSIVE};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Base16,
    Base64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Value {
    Number(u32),
    /// A codec level. A peer may declare a higher level, meaning the highest that it supports.
    Level(u32),
    Ids(Vec<u16>),
    Word(&'static str),
    Binary(Encoding, Vec<Vec<u8>>),
}

impl Value {
    /// Whether this value is compatible with the value `text` that a peer requires.
    pub fn satisfies(&self, text: &str) -> bool {
        let sorted = |mut ids: Vec<u16>| {
            ids.sort_unstable();
            ids
        };
        match self {
            Self::Number(ours) => number(text, *ours..=*ours).is_some(),
            Self::Level(ours) => number(text, *ours..=u32::MAX).is_some(),
            Self::Ids(ours) => ids(text).map(sorted) == Some(sorted(ours.clone())),
            Self::Word(ours) => ours.eq_ignore_ascii_case(text),
            Self::Binary(_, ours) => binaries(text).as_ref() == Some(ours),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let items: Vec<String> = match self {
            Self::Number(number) | Self::Level(number) => return number.fmt(f),
            Self::Word(word) => return word.fmt(f),
            Self::Ids(ids) => ids.iter().map(u16::to_string).collect(),
            Self::Binary(Encoding::Base16, items) => {
                items.iter().map(|i| HEXUPPER.encode(i)).collect()
            }
            Self::Binary(Encoding::Base64, items) => {
                items.iter().map(|i| BASE64.encode(i)).collect()
            }
        };
        f.write_str(&items.join(","))
    }
}

pub fn number(text: &str, range: RangeInclusive<u32>) -> Option<u32> {
    let digits = Some(text.trim()).filter(|text| text.bytes().all(|byte| byte.is_ascii_digit()))?;
    digits.parse().ok().filter(|number| range.contains(number))
}

pub fn ids(text: &str) -> Option<Vec<u16>> {
    text.split(',')
        .map(|id| Some(number(id, 0..=u16::MAX.into())? as u16))
        .collect()
}

pub fn base64(text: &str) -> Option<Vec<u8>> {
    let encoding = if text.contains('=') {
        &BASE64
    } else {
        &BASE64_NOPAD
    };
    encoding.decode(text.trim().as_bytes()).ok()
}

/// Decodes base16 or base64, detecting the encoding from the text. The parameter name does not
/// identify the encoding, because the V-DMC draft combines the names of one version of the V3C
/// payload format with the encoding of the other.
pub fn binary(text: &str) -> Option<Vec<u8>> {
    let digits = text.trim().as_bytes();
    let bytes = if digits.iter().all(u8::is_ascii_hexdigit) {
        HEXUPPER_PERMISSIVE.decode(digits).ok()
    } else {
        base64(text)
    };
    bytes.filter(|bytes| !bytes.is_empty())
}

pub fn binaries(text: &str) -> Option<Vec<Vec<u8>>> {
    text.split(',').map(binary).collect()
}
