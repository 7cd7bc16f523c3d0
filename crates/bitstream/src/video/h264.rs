// SPDX-License-Identifier: MPL-2.0

//! H.264 header parsing. Streams with `pic_order_cnt_type` 1 are treated as if their output order
//! were the decoding order.

use super::{
    MAX_REORDER, MAX_SET_ID, ParameterSets, PictureParameterSet, PictureStart,
    SequenceParameterSet, UnitType,
};
use crate::bits::SyntaxReader;
use crate::nal::{NalCategory, OrderCount, OrderCounter};
use crate::{Result, read_sei_value};

const IDR: u32 = 5;

pub fn unit_type(header: u8, first_byte: u8) -> UnitType {
    let kind = u32::from(header & 0x1f);
    UnitType {
        role: match kind {
            1..=IDR => NalCategory::Coded {
                random_access: kind == IDR,
            },
            7 => NalCategory::SequenceSet,
            8 => NalCategory::FrameSet,
            9 => NalCategory::Delimiter,
            6 | 13..=18 => NalCategory::Prefix,
            _ => NalCategory::Suffix,
        },
        opens_picture: matches!(kind, 1 | 2 | IDR) && first_byte & 0x80 != 0,
        skipped_leading: false,
        ends_sequence: kind == 10,
        restarts_order: kind == IDR,
    }
}

/// Detects the random access points and leading pictures of open GOPs. H.264 has no NAL unit types
/// for them, and marks the first picture of an open GOP with a recovery point SEI message instead.
#[derive(Debug, Default)]
pub struct RecoveryPointTracker {
    /// Whether a recovery point SEI message was seen for the next picture.
    sei_pending: bool,
    counter: OrderCounter,
    /// The order count of the last recovery point. It is cleared by the first picture that follows
    /// the recovery point in output order.
    point: Option<i64>,
    /// Whether the current picture is a recovery point, and whether it is a leading picture of one.
    picture: (bool, bool),
}

impl RecoveryPointTracker {
    /// Updates the random access and leading picture flags in `kind`, the classification of `unit`.
    /// `count` is the order count of the picture that `unit` belongs to.
    pub fn apply(&mut self, unit: &[u8], count: Option<OrderCount>, kind: &mut UnitType) {
        if unit.first().is_some_and(|header| header & 0x1f == 6) {
            self.sei_pending |= find_immediate_recovery_point(&super::unescape(
                &unit[1..unit.len().min(super::HEADER_BYTES)],
            ))
            .is_some();
        }
        if kind.opens_picture {
            let is_point = std::mem::take(&mut self.sei_pending);
            let order = count.map(|count| self.counter.next(count));
            self.point
                .take_if(|point| kind.restarts_order || order >= Some(*point));
            self.picture = (is_point, !is_point && self.point.is_some());
            if is_point && !kind.restarts_order {
                self.point = order;
            }
        }
        if let NalCategory::Coded { random_access } = &mut kind.role {
            *random_access |= self.picture.0;
            kind.skipped_leading = self.picture.1;
        }
    }
}

/// Returns `Some` if the SEI `messages` contain a recovery point with a `recovery_frame_cnt` of 0.
fn find_immediate_recovery_point(mut messages: &[u8]) -> Option<()> {
    loop {
        let kind = read_sei_value(&mut messages)?;
        let len = read_sei_value(&mut messages)?;
        let payload = messages.split_off(..len)?;
        if kind == 6 {
            return (payload.first()? & 0x80 != 0).then_some(());
        }
    }
}

/// Parses an SPS or PPS into `sets`, or parses a slice header up to the picture order count.
pub fn read(bits: &mut SyntaxReader, sets: &mut ParameterSets) -> Result<PictureStart> {
    match bits.u(8)? & 0x1f {
        7 => {
            let profile = bits.u(24)? >> 16;
            let id = bits.ue_up_to(MAX_SET_ID, "H.264 SPS id")?;
            sets.sequence.insert(id, read_sequence_set(bits, profile)?);
        }
        8 => {
            let id = bits.ue_up_to(MAX_SET_ID, "H.264 PPS id")?;
            let set = PictureParameterSet {
                sequence_set: bits.ue()?,
                ..PictureParameterSet::default()
            };
            sets.picture.insert(id, set);
        }
        kind => {
            bits.skip_ue(2)?;
            let (sequence, _) = sets.lookup_by_pps_id(bits.ue()?)?;
            bits.skip(sequence.bits_before_order)?;
            if sequence.may_have_fields {
                bits.skip_if_flag(1)?;
            }
            bits.skip_ue(u64::from(kind == IDR))?;
            let count = sequence
                .order_bits
                .map(|width| OrderCount::read(bits, width));
            return Ok(Some((sequence, count.transpose()?)));
        }
    }
    Ok(None)
}

fn read_sequence_set(bits: &mut SyntaxReader, profile: u32) -> Result<SequenceParameterSet> {
    let mut set = SequenceParameterSet::default();
    if !matches!(profile, 66 | 77 | 88) {
        let full_chroma = bits.ue()? == 3;
        if full_chroma && bits.flag()? {
            set.bits_before_order = 2;
        }
        bits.skip_ue(2)?;
        bits.skip(1)?;
        if bits.flag()? {
            for list in 0..if full_chroma { 12 } else { 8 } {
                skip_scaling_list(bits, if list < 6 { 16 } else { 64 })?;
            }
        }
    }
    set.bits_before_order += u64::from(bits.ue()?) + 4;
    if bits.ue()? == 0 {
        set.order_bits = Some(OrderCount::read_width(bits)?);
        set.reorder = MAX_REORDER;
        bits.skip_ue(1)?;
        bits.skip(1)?;
        bits.skip_ue(2)?;
        set.may_have_fields = !bits.flag()?;
    }
    Ok(set)
}

fn skip_scaling_list(bits: &mut SyntaxReader, len: usize) -> Result<()> {
    let mut scale = if bits.flag()? { 8 } else { 0 };
    for _ in 0..len {
        if scale != 0 {
            scale = (scale + bits.se()?).rem_euclid(256);
        }
    }
    Ok(())
}
