// SPDX-License-Identifier: MPL-2.0

//! Rewrites a V3C parameter set to describe a stream from which some atlases have been removed.

use std::collections::BTreeSet;

use super::vps::{STRUCTURE, read_atlas, skip_partitions};
use super::{Profile, Vps};
use crate::bits::{SyntaxReader, SyntaxWriter, ceil_log2};
use crate::{Error, Result};

const PACKED_VIDEO: u32 = 1;
const MIV: u32 = 2;
const MIV_2: u32 = 3;

/// Advances `bits` past one syntax structure by calling `read`. If `kept` is set, also copies the
/// bits of that structure to `sink`.
fn copy_or_skip(
    bits: &mut SyntaxReader,
    sink: &mut SyntaxWriter,
    kept: bool,
    read: impl FnOnce(&mut SyntaxReader) -> Result<()>,
) -> Result<()> {
    let mut start = bits.clone();
    read(bits)?;
    let len = bits.position() - start.position();
    sink.copy(&mut start, if kept { len } else { 0 })
}

/// Skips the packing information of one atlas in the packed video extension.
fn skip_packing(bits: &mut SyntaxReader) -> Result<()> {
    // Region type ids, which start at 0 for occupancy.
    const GEOMETRY: u32 = 1;
    const ATTRIBUTE: u32 = 2;
    if !bits.flag()? {
        return Ok(());
    }
    bits.skip(8)?;
    let occupancy = bits.flag()?;
    let geometry = bits.flag()?;
    let attributes = bits.flag()?;
    bits.skip(14 * u64::from(occupancy) + 11 * u64::from(geometry))?;
    let mut has_channels = Vec::new();
    for _ in 0..if attributes { bits.u(7)? } else { 0 } {
        bits.skip(11)?;
        has_channels.push(bits.clone().u(6)? > 0);
        skip_partitions(bits)?;
    }
    for _ in 0..=bits.ue()? {
        bits.skip(8)?;
        let kind = bits.u(2)?;
        bits.skip(6 * 16 + 1 + 5 * u64::from(matches!(kind, GEOMETRY | ATTRIBUTE)))?;
        if kind == ATTRIBUTE && has_channels.get(bits.u(7)? as usize) == Some(&true) {
            bits.skip(5)?;
        }
    }
    Ok(())
}

/// Rewrites the body of a VPS extension of type `kind`. `kept` has one flag for each atlas, and the
/// entries of atlases whose flag is false are removed.
fn rewrite_extension(kind: u32, body: &[u8], kept: &[bool]) -> Result<Vec<u8>> {
    let mut bits = SyntaxReader::new(body, "V3C parameter set extension");
    let mut out = Vec::new();
    let mut sink = SyntaxWriter::new(&mut out);
    match kind {
        PACKED_VIDEO => {
            for &kept in kept {
                copy_or_skip(&mut bits, &mut sink, kept, skip_packing)?;
            }
        }
        MIV | MIV_2 => {
            let mut groups = 0;
            copy_or_skip(&mut bits, &mut sink, true, |bits| {
                let embeds_occupancy = bits.u(2)? & 1 == 1;
                bits.skip((!embeds_occupancy).into())?;
                groups = bits.u(4)?;
                Ok(())
            })?;
            for &kept in kept {
                copy_or_skip(&mut bits, &mut sink, kept, |bits| {
                    bits.skip(ceil_log2(groups.into()).into())
                })?;
            }
            let rest = 8 * body.len() as u64 - bits.position();
            sink.copy(&mut bits, if kind == MIV { 0 } else { rest })?;
        }
        _ => {
            return Err(Error::Invalid(
                "type of V3C parameter set extension",
                kind.into(),
            ));
        }
    }
    sink.finish();
    Ok(out)
}

/// Returns a copy of the serialized `vps` without the atlases whose ids are in `absent`.
pub fn without_atlases(vps: &[u8], absent: &BTreeSet<u8>) -> Result<Vec<u8>> {
    let kept = Vec::from_iter(Vps::parse(vps)?.atlas_ids().map(|id| !absent.contains(&id)));
    let count = kept.iter().filter(|&&kept| kept).count() as u32;
    let mut bits = SyntaxReader::new(vps, STRUCTURE);
    let mut out = Vec::new();
    let mut sink = SyntaxWriter::new(&mut out);
    copy_or_skip(&mut bits, &mut sink, true, |bits| {
        Profile::read(bits).and_then(|_| bits.skip(12))
    })?;
    bits.skip(6)?;
    sink.u(6, count.checked_sub(1).ok_or(Error::Missing("atlas"))?);
    for &kept in &kept {
        copy_or_skip(&mut bits, &mut sink, kept, |bits| {
            read_atlas(bits).map(drop)
        })?;
    }
    let has_extensions = bits.flag()?;
    sink.flag(has_extensions);
    if has_extensions {
        let count = bits.u(8)?;
        sink.u(8, count);
        bits.skip_ue(count.min(1).into())?;
        let mut all = Vec::new();
        for _ in 0..count {
            let kind = bits.u(8)?;
            let body: Vec<_> = (0..bits.u(16)?)
                .map(|_| bits.byte(8))
                .collect::<Result<_>>()?;
            let body = rewrite_extension(kind, &body, &kept)?;
            all.push(kind as u8);
            all.extend((body.len() as u16).to_be_bytes());
            all.extend(body);
        }
        if count > 0 {
            sink.ue(all.len() as u32 - 1);
        }
        for byte in all {
            sink.u(8, byte.into());
        }
    }
    sink.flag(true);
    sink.finish();
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row holds a complete VPS, the same VPS without atlas 0, and the same VPS without atlas
    /// 1. All were written by the parameter set class of TMIV 19.1.
    const SETS: [[&str; 3]; 2] = [
        [
            "0140ff00003fff690140708000000000400080807040c0124810000804810080807040c0124810000804a026030003c4000080",
            "0140ff00003fff690140708000000000010080807040c0124810000804a026030003c4000080",
            "0140ff00003fff690140708000000000000080807040c0124810000804a026030003c4000080",
        ],
        [
            "0141ff00000fff69014070800000000040008080704001008080704020406e030003c40000010065803492041204030080000000003fc06fc0000000000000040000070001fc01bc0000000000040200070001fc01bc000001c00803492041204030080000000003fc06fc0000000000000040000070001fc01bc0000000000040200070001fc01bc000001c0080",
            "0141ff00000fff6901407080000000000100808070402040f00c000f1000000400ce00d2481048100c020000000000ff01bf000000000000001000001c0007f006f000000000001008001c0007f006f00000070002",
            "0141ff00000fff6901407080000000000000808070402040f00c000f1000000400ce00d2481048100c020000000000ff01bf000000000000001000001c0007f006f000000000001008001c0007f006f00000070002",
        ],
    ];

    #[test]
    fn removing_an_atlas_removes_its_group_id_and_packing_information() {
        for sets in SETS {
            let [whole, second, first] =
                sets.map(|hex| data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap());
            assert_eq!(without_atlases(&whole, &[0].into()), Ok(second));
            assert_eq!(without_atlases(&whole, &[1].into()), Ok(first));
            assert!(without_atlases(&whole, &[0, 1].into()).is_err());
            assert!(
                (0..whole.len() - 1)
                    .all(|len| without_atlases(&whole[..len], &[0].into()).is_err())
            );
        }
    }
}
