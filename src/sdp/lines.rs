// SPDX-License-Identifier: MPL-2.0

//! From the bytes of a file to SDP lines.
//!
//! People copy SDP from drafts and save it with any editor, so folded lines, `//` comments,
//! indentation, byte-order marks and UTF-16 are all taken.

use super::Error;
use super::parameters::quoted;

pub const MAX_LEN: usize = 1 << 20;
const TYPES: &str = "vosiuepcbtrzkam";

#[derive(Debug)]
pub struct Line {
    pub number: usize,
    pub kind: char,
    pub value: String,
}

fn decode(data: &[u8]) -> Result<String, Error> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = data
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| unit(bytes))
            .collect();
        String::from_utf16(&units).map_err(|_| Error::new(None, "it is not valid UTF-16"))
    };
    match data {
        _ if data.len() > MAX_LEN => Err(Error::new(
            None,
            format!("it exceeds the limit of {MAX_LEN} bytes"),
        )),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err(Error::new(None, "it is UTF-32; save it as UTF-8"))
        }
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(data.to_vec()).map_err(|error| {
            let line = data[..error.utf8_error().valid_up_to()]
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count()
                + 1;
            Error::new(Some(line), "it is not UTF-8; save the file as UTF-8")
        }),
    }
}

/// Base64 has slashes too, so a comment begins only after a space or a semicolon.
fn without_comment(line: &str, may_be_folded: bool) -> &str {
    let begins = |&(at, _): &(usize, &str)| {
        line[..at].ends_with([' ', '\t', ';'])
            || (at == 0 && (line[2..].starts_with(' ') || !may_be_folded))
    };
    line.match_indices("//")
        .find(begins)
        .map_or(line, |(at, _)| &line[..at])
        .trim_end()
}

/// The type and value, if `text` begins a line. The end of folded base64, such as `A==`, does not.
fn start_of(text: &str) -> Option<(char, &str)> {
    let (kind, value) = text.split_once('=')?;
    let kind = kind.trim_end().parse::<char>().ok()?.to_ascii_lowercase();
    let is_padding = value.starts_with(['=', ';', ',']) || (value.is_empty() && kind != 's');
    (TYPES.contains(kind) && !is_padding).then_some((kind, value.trim_start()))
}

/// A fold is within a value, or else stands for a space or a semicolon.
fn unfold(line: &mut String, more: &str) {
    let is_pair = more
        .split_once('=')
        .is_some_and(|(name, _)| name.contains('-') && !name.contains([',', ' ', ';']));
    let last_word = line.rsplit(' ').next().unwrap_or_default();
    let in_list = last_word.contains('=') && !line.contains('[');
    if in_list && is_pair && !line.ends_with(';') {
        line.push(';');
    } else if !in_list {
        line.push(' ');
    }
    line.push_str(more);
}

pub fn split(data: &[u8]) -> Result<Vec<Line>, Error> {
    let text = decode(data)?.replace("\r\n", "\n");
    let mut lines: Vec<Line> = Vec::new();
    for (text, number) in text.split(['\n', '\r']).zip(1..) {
        let text = text
            .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\0' | '\u{1a}'));
        // Its text goes into caps, which are C strings.
        if text.contains('\0') {
            return Err(Error::new(Some(number), "it has a NUL character"));
        }
        let is_free_text = matches!(start_of(text), Some(('s' | 'i', _)))
            || text
                .split(" //")
                .next()
                .is_some_and(|before| before.contains('['));
        let may_be_folded = lines
            .last()
            .is_some_and(|last| last.kind == 'a' && can_be_folded(&last.value));
        let text = if is_free_text {
            text
        } else {
            without_comment(text, may_be_folded)
        };
        match (start_of(text), lines.last_mut()) {
            _ if text.is_empty() || text == "..." => {}
            (Some((kind, value)), _) => lines.push(Line {
                number,
                kind,
                value: if kind == 'm' {
                    value.trim_end_matches([';', ' '])
                } else {
                    value
                }
                .into(),
            }),
            (None, Some(last)) if may_be_folded => unfold(&mut last.value, text),
            (None, _) => {
                return Err(Error::new(
                    Some(number),
                    format!("{} is not of the form x=value", quoted(text)),
                ));
            }
        }
    }
    Ok(lines)
}

fn can_be_folded(attribute: &str) -> bool {
    let name = attribute.split([':', ' ']).next().unwrap_or_default();
    ["fmtp", "v3cfmtp", "group", "3d-regions", "extmap"]
        .iter()
        .any(|long| long.eq_ignore_ascii_case(name))
}
