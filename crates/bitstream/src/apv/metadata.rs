// SPDX-License-Identifier: MPL-2.0

//! Parsing and filtering of the payloads in an APV metadata PBU.

use super::Format;
use crate::{be16, be32, read_sei_value};

const MASTERING_DISPLAY: usize = 5;
const CONTENT_LIGHT: usize = 6;
const USER_DEFINED: usize = 170;
/// The UUID under which OpenAPV stores a hash of the decoded picture.
const PICTURE_HASH: [u8; 16] = 0xf872_1b3e_cdee_4721_980d_9b9e_3920_2849_u128.to_be_bytes();

/// HDR metadata: the colour volume of the mastering display.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct MasteringDisplay {
    /// The x and y chromaticity of red, green, blue and the white point, in units of 1/65536.
    pub chromaticities: [[u16; 2]; 4],
    /// The maximum luminance, in units of 1/256 cd/m².
    pub max_luminance: u32,
    /// The minimum luminance, in units of 1/16384 cd/m².
    pub min_luminance: u32,
}

/// HDR metadata: the maximum content and frame-average light levels (MaxCLL and MaxFALL) in cd/m².
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ContentLight {
    pub max: u16,
    pub max_frame_average: u16,
}

struct MetadataPayload<'a> {
    kind: usize,
    data: &'a [u8],
    /// The complete coded payload, including its type and size fields.
    coded: &'a [u8],
}

/// Returns the payloads in the body of a metadata PBU. Iteration stops at the first damaged
/// payload.
fn payloads(body: &[u8]) -> impl Iterator<Item = MetadataPayload<'_>> {
    let mut rest = be32(body, 0)
        .and_then(|size| body[4..].get(..size as usize))
        .unwrap_or_default();
    std::iter::from_fn(move || {
        let start = rest;
        let kind = read_sei_value(&mut rest)?;
        let size = read_sei_value(&mut rest)?;
        let data = rest.split_off(..size)?;
        let coded = &start[..start.len() - rest.len()];
        Some(MetadataPayload { kind, data, coded })
    })
}

fn mastering_display(data: &[u8]) -> Option<MasteringDisplay> {
    let point = |at| Some([be16(data, at)?, be16(data, at + 2)?]);
    Some(MasteringDisplay {
        chromaticities: [point(0)?, point(4)?, point(8)?, point(12)?],
        max_luminance: be32(data, 16)?,
        min_luminance: be32(data, 20)?,
    })
}

fn content_light(data: &[u8]) -> Option<ContentLight> {
    Some(ContentLight {
        max: be16(data, 0)?,
        max_frame_average: be16(data, 2)?,
    })
}

/// Updates `format` with the HDR metadata in the `body` of a metadata PBU.
pub(super) fn read_hdr(body: &[u8], format: &mut Format) {
    for payload in payloads(body) {
        match payload.kind {
            MASTERING_DISPLAY => format.mastering_display = mastering_display(payload.data),
            CONTENT_LIGHT => format.content_light = content_light(payload.data),
            _ => {}
        }
    }
}

/// Returns the body of a metadata PBU with the picture hash removed, or `None` if no other payload
/// remains.
pub fn without_picture_hash(body: &[u8]) -> Option<Vec<u8>> {
    let kept: Vec<u8> = payloads(body)
        .filter(|payload| {
            !(payload.kind == USER_DEFINED && payload.data.starts_with(&PICTURE_HASH))
        })
        .flat_map(|payload| payload.coded.iter().copied())
        .collect();
    (!kept.is_empty()).then(|| [&(kept.len() as u32).to_be_bytes(), &kept[..]].concat())
}
