// SPDX-License-Identifier: MPL-2.0

//! Finds the intact frame headers, tiles and other primitive bitstream units (PBUs) in the received
//! bytes of a damaged APV access unit.
//!
//! Frame, tile and metadata headers each contain size fields that must be consistent with one
//! another, so a byte-by-byte scan can recognise these headers at any offset.

use std::ops::Range;

use rtppro_bitstream::apv::{AU_PREFIX_LEN, FILLER_BYTE, PBU_PREFIX_LEN, pbu_type};
use rtppro_bitstream::apv::{FrameHeader, PbuStart, TileHeader, len_with_signature};
use rtppro_bitstream::{be16, be32};

/// The maximum number of intact elements to collect from one access unit. It exceeds the tile count
/// of the largest frame.
const MAX_ELEMENTS: usize = 1 << 17;

/// The type of an [`IntactElement`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ElementKind {
    /// The start of a frame's PBU, up to the end of the frame header.
    FrameStart(PbuStart),
    Tile(TileHeader),
    /// Any other PBU.
    Other(PbuStart),
}

/// A frame header, tile or non-frame PBU that was received intact, with its byte range in the
/// damaged access unit.
#[derive(Debug, Clone)]
pub struct IntactElement {
    pub kind: ElementKind,
    pub range: Range<usize>,
    /// The index of the loss-free run of packets that contains the element. No packet was lost
    /// between two elements with the same index.
    pub run: usize,
}

fn frame_start(data: &[u8], trusted: bool) -> Option<(ElementKind, usize)> {
    let start = PbuStart::parse(data).filter(|start| start.is_frame())?;
    let header = FrameHeader::parse(&data[PBU_PREFIX_LEN..]).ok()?;
    let len = PBU_PREFIX_LEN + header.bytes.len();
    let confirmed = TileHeader::parse(&data[len..])
        .is_some_and(|tile| tile.index == 0 && len + tile.len <= start.len);
    (trusted || confirmed).then_some((ElementKind::FrameStart(start), len))
}

fn other_pbu(data: &[u8], trusted: bool) -> Option<(ElementKind, usize)> {
    let start = PbuStart::parse(data).filter(|start| !start.is_frame())?;
    let body = data.get(PBU_PREFIX_LEN..start.len)?;
    let confirmed = || match start.kind()? {
        pbu_type::AU_INFO => Some(usize::from(be16(body, 0)?) * 16 + 3 == body.len()),
        pbu_type::METADATA => {
            Some((1..=body.len().checked_sub(4)?).contains(&(be32(body, 0)? as usize)))
        }
        _ => None,
    };
    (trusted || confirmed() == Some(true)).then_some((ElementKind::Other(start), start.len))
}

/// Returns the type and length of the intact element at the start of `data`. `trusted` means that
/// an element is known to start there, so the extra plausibility checks are skipped.
fn element(data: &[u8], trusted: bool) -> Option<(ElementKind, usize)> {
    match TileHeader::parse(data) {
        Some(tile) => (tile.len <= data.len()).then_some((ElementKind::Tile(tile), tile.len)),
        None => frame_start(data, trusted).or_else(|| other_pbu(data, trusted)),
    }
}

/// Returns the intact elements in `data`. `gaps` holds the offsets at which packets are missing.
pub fn intact_elements(data: &[u8], gaps: &[usize]) -> Vec<IntactElement> {
    let mut found = Vec::new();
    let mut at = 0;
    for (run, &end) in gaps.iter().chain([&data.len()]).enumerate() {
        let mut trusted = run == 0 && len_with_signature(&data[..end]).is_some();
        at += if trusted { AU_PREFIX_LEN } else { 0 };
        while at < end && found.len() < MAX_ELEMENTS {
            let next = element(&data[at..end], trusted);
            trusted = next.is_some();
            let len = next.map_or(1, |(_, len)| len);
            let range = at..at + len;
            found.extend(next.map(|(kind, _)| IntactElement { kind, range, run }));
            at += len;
        }
        at = end;
    }
    found
}

/// Returns the offset of the repeated frame header at the end of `unit`, which holds the data of
/// all packets of one low-delay tile.
pub fn copy_offset(unit: &[u8]) -> Option<usize> {
    let mut at = len_with_signature(unit).map_or(0, |_| AU_PREFIX_LEN);
    let mut after_tile = false;
    loop {
        let rest = &unit[at..];
        let is_header = || FrameHeader::parse(rest).is_ok_and(|h| h.bytes.len() == rest.len());
        if after_tile && is_header() {
            return Some(at);
        }
        if after_tile && rest.first() == Some(&FILLER_BYTE) {
            at += 1;
            continue;
        }
        let (kind, len) = element(rest, true)?;
        after_tile |= matches!(kind, ElementKind::Tile(_));
        at += len;
    }
}
