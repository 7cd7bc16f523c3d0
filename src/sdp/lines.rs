// SPDX-License-Identifier: MPL-2.0

//! Decodes the bytes of an SDP file and splits the text into SDP lines.
//!
//! Users copy SDP from Internet-Drafts and save it with any editor, so the parser accepts folded
//! lines, `//` comments, indentation, byte-order marks and UTF-16.

use super::Error;
use super::parameters::quoted;

pub const MAX_LEN: usize = 1 << 20;
const TYPES: &str = "vosiuepcbtrzkam";

/// One unfolded SDP line of the form `<kind>=<value>`, with its line number in the file.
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
        String::from_utf16(&units).map_err(|_| Error::new(None, "the text is not valid UTF-16"))
    };
    match data {
        _ if data.len() > MAX_LEN => Err(Error::new(
            None,
            format!("the description exceeds the limit of {MAX_LEN} bytes"),
        )),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(Error::new(
            None,
            "the text is UTF-32; save the file as UTF-8",
        )),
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

/// Strips a `//` comment from `line`. Base64 can contain slashes too, so a comment must follow
/// whitespace or a semicolon, or start a line that cannot be a base64 continuation.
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

/// Returns the SDP type letter and the value if `text` starts a new SDP line. Returns `None` for a
/// continuation line, including the end of a folded base64 value such as `A==`.
fn parse_line_start(text: &str) -> Option<(char, &str)> {
    let (kind, value) = text.split_once('=')?;
    let kind = kind.trim_end().parse::<char>().ok()?.to_ascii_lowercase();
    let is_padding = value.starts_with(['=', ';', ',']) || (value.is_empty() && kind != 's');
    (TYPES.contains(kind) && !is_padding).then_some((kind, value.trim_start()))
}

/// Appends the continuation line `more` to `line`. The line break either split a value, or replaced
/// a space or a semicolon, which is then restored.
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
        // SDP text is copied into caps, whose C strings cannot contain NUL.
        if text.contains('\0') {
            return Err(Error::new(
                Some(number),
                "the line contains a NUL character",
            ));
        }
        let is_free_text = matches!(parse_line_start(text), Some(('s' | 'i', _)))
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
        match (parse_line_start(text), lines.last_mut()) {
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
