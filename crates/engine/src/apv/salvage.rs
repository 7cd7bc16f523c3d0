// SPDX-License-Identifier: MPL-2.0

//! Finds what is whole in the bytes of a damaged access unit.
//!
//! Frame, tile and metadata headers each state sizes that must agree with one another, so they
//! can be recognised wherever they lie.

use std::ops::Range;

use rtppro_bitstream::apv::{AU_PREFIX_LEN, FILLER_BYTE, PBU_PREFIX_LEN, pbu_type};
use rtppro_bitstream::apv::{FrameHeader, PbuStart, TileStart, signed_len};
use rtppro_bitstream::{be16, be32};

/// More pieces than the largest frame has tiles.
const MAX_PIECES: usize = 1 << 17;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// The start of a frame's PBU, up to the end of the frame header.
    FrameStart(PbuStart),
    Tile(TileStart),
    /// Any other PBU.
    Other(PbuStart),
}

#[derive(Debug, Clone)]
pub struct Piece {
    pub kind: Kind,
    pub range: Range<usize>,
    /// Pieces of one run had no packet lost between them.
    pub run: usize,
}

fn frame_start(data: &[u8], trusted: bool) -> Option<(Kind, usize)> {
    let start = PbuStart::parse(data).filter(|start| start.is_frame())?;
    let header = FrameHeader::parse(&data[PBU_PREFIX_LEN..]).ok()?;
    let len = PBU_PREFIX_LEN + header.bytes.len();
    let confirmed = TileStart::parse(&data[len..])
        .is_some_and(|tile| tile.index == 0 && len + tile.len <= start.len);
    (trusted || confirmed).then_some((Kind::FrameStart(start), len))
}

fn other_pbu(data: &[u8], trusted: bool) -> Option<(Kind, usize)> {
    let start = PbuStart::parse(data).filter(|start| !start.is_frame())?;
    let body = data.get(PBU_PREFIX_LEN..start.len)?;
    let confirmed = || match start.kind()? {
        pbu_type::AU_INFO => Some(usize::from(be16(body, 0)?) * 16 + 3 == body.len()),
        pbu_type::METADATA => {
            Some((1..=body.len().checked_sub(4)?).contains(&(be32(body, 0)? as usize)))
        }
        _ => None,
    };
    (trusted || confirmed() == Some(true)).then_some((Kind::Other(start), start.len))
}

/// The piece that `data` begins with. `trusted` says that one is known to begin there.
fn piece(data: &[u8], trusted: bool) -> Option<(Kind, usize)> {
    match TileStart::parse(data) {
        Some(tile) => (tile.len <= data.len()).then_some((Kind::Tile(tile), tile.len)),
        None => frame_start(data, trusted).or_else(|| other_pbu(data, trusted)),
    }
}

/// The whole pieces in `data`. `gaps` are the places where packets are missing.
pub fn pieces(data: &[u8], gaps: &[usize]) -> Vec<Piece> {
    let mut found = Vec::new();
    let mut at = 0;
    for (run, &end) in gaps.iter().chain([&data.len()]).enumerate() {
        let mut trusted = run == 0 && signed_len(&data[..end]).is_some();
        at += if trusted { AU_PREFIX_LEN } else { 0 };
        while at < end && found.len() < MAX_PIECES {
            let next = piece(&data[at..end], trusted);
            trusted = next.is_some();
            let len = next.map_or(1, |(_, len)| len);
            let range = at..at + len;
            found.extend(next.map(|(kind, _)| Piece { kind, range, run }));
            at += len;
        }
        at = end;
    }
    found
}

/// Where the copy of the frame header begins in a whole low-delay unit that ends with one.
pub fn copy_offset(unit: &[u8]) -> Option<usize> {
    let mut at = signed_len(unit).map_or(0, |_| AU_PREFIX_LEN);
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
        let (kind, len) = piece(rest, true)?;
        after_tile |= matches!(kind, Kind::Tile(_));
        at += len;
    }
}
