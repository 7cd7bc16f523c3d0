// SPDX-License-Identifier: MPL-2.0

//! Reads and builds APV access units (RFC 9924).

use std::ops::Range;

use crate::packet::split;
use crate::{Bits, Random, be, hex};

/// Prefixes `body` with its length as a 32-bit big-endian number.
pub fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_be_bytes(), body].concat()
}

pub fn access_units(file: &[u8]) -> Vec<Vec<u8>> {
    split(file, 4).iter().map(|unit| sized(unit)).collect()
}

/// Returns the primitive bitstream units (PBUs) of an access unit. Each PBU includes its header but
/// not its size field.
pub fn pbus(unit: &[u8]) -> Vec<Vec<u8>> {
    assert_eq!(
        (be(&unit[..4]), &unit[4..8]),
        (unit.len() - 4, &b"aPv1"[..])
    );
    split(&unit[8..], 4)
}

pub fn access_unit(pbus: &[Vec<u8>]) -> Vec<u8> {
    sized(
        &[
            b"aPv1".to_vec(),
            pbus.iter().flat_map(|pbu| sized(pbu)).collect(),
        ]
        .concat(),
    )
}

/// The layout of one APV frame. The ranges are byte offsets into the access unit.
#[derive(Debug)]
pub struct Frame {
    pub header: Range<usize>,
    pub size_table: Vec<usize>,
    pub tiles: Vec<Range<usize>>,
}

pub fn frames_of(unit: &[u8]) -> Vec<Frame> {
    let mut found = Vec::new();
    let mut start = 16;
    for pbu in pbus(unit) {
        if pbu[0] < 64 {
            found.push(frame_at(unit, start));
        }
        start += pbu.len() + 4;
    }
    found
}

fn frame_at(unit: &[u8], start: usize) -> Frame {
    let mut bits = Bits(&unit[start..], 24);
    let size = [bits.take(24), bits.take(24)];
    let components = [1, 0, 3, 3, 4][bits.take(4)];
    bits.1 += 28;
    bits.1 += 25 * usize::from(bits.flag());
    bits.1 += 512 * components * usize::from(bits.flag());
    let count = size
        .iter()
        .map(|side| side.div_ceil(16).div_ceil(bits.take(20)))
        .product();
    let size_table = (0..count * usize::from(bits.flag()))
        .map(|_| bits.take(32))
        .collect();
    let header = start..start + (bits.1 + 8).div_ceil(8);
    let mut at = header.end;
    let tile = |_| {
        let start = at;
        at += 4 + be(&unit[at..][..4]);
        start..at
    };
    Frame {
        tiles: (0..count).map(tile).collect(),
        header,
        size_table,
    }
}

pub fn tiles(unit: &[u8]) -> Vec<Vec<u8>> {
    frames_of(unit)
        .iter()
        .flat_map(|frame| &frame.tiles)
        .map(|tile| unit[tile.clone()].to_vec())
        .collect()
}

/// Builds the header of a 4:2:2 frame of profile 33, level 1 and band 2 that is `tiles` tiles wide.
pub fn header(tiles: usize) -> Vec<u8> {
    hex(&format!(
        "21 1E 40 {:06X} 000080 22 00 00 00 00 00 40 00 02 00 00",
        256 * tiles
    ))
}

/// Builds a frame PBU whose tiles contain random data. Each length in `tile_lens` includes the
/// tile's size field.
pub fn frame(kind: u8, tile_lens: &[usize], random: &mut Random) -> Vec<u8> {
    let mut pbu = [vec![kind, 0, 1, 0], header(tile_lens.len())].concat();
    for (index, len) in tile_lens.iter().enumerate() {
        let start = hex(&format!(
            "0014 {index:04X} {:08X} 00000001 00000001 1E1E1E 00",
            len - 26
        ));
        pbu.extend(sized(&[start, random.bytes(len - 24)].concat()));
    }
    pbu
}

/// Builds `count` access units of one frame each.
pub fn stream(count: usize, tile_lens: &[usize]) -> Vec<Vec<u8>> {
    let mut random = Random(1);
    (0..count)
        .map(|_| access_unit(&[frame(1, tile_lens, &mut random)]))
        .collect()
}
