// SPDX-License-Identifier: MPL-2.0

//! H.264. Pictures with an order count of type 1 are taken in decoding order.

use super::{MAX_REORDER, MAX_SET_ID, PictureSet, PictureStart, SequenceSet, Sets, UnitType};
use crate::bits::Bits;
use crate::nal::{OrderCount, OrderCounter, Role};
use crate::{Result, take_sum};

const IDR: u32 = 5;

pub fn unit_type(header: u8, first_byte: u8) -> UnitType {
    let kind = u32::from(header & 0x1f);
    UnitType {
        role: match kind {
            1..=IDR => Role::Coded {
                random_access: kind == IDR,
            },
            7 => Role::SequenceSet,
            8 => Role::FrameSet,
            9 => Role::Delimiter,
            6 | 13..=18 => Role::Prefix,
            _ => Role::Suffix,
        },
        opens_picture: matches!(kind, 1 | 2 | IDR) && first_byte & 0x80 != 0,
        skipped_leading: false,
        ends_sequence: kind == 10,
        restarts_order: kind == IDR,
    }
}

/// An open GOP has no NAL unit types of its own: a recovery point SEI message marks its first picture.
#[derive(Debug, Default)]
pub struct Recovery {
    announced: bool,
    counter: OrderCounter,
    /// The order count of the last recovery point, until a picture that is output after it.
    point: Option<i64>,
    /// Of the current picture: whether it is a recovery point, and whether it leads one.
    picture: (bool, bool),
}

impl Recovery {
    /// Corrects the `kind` of `unit`, whose picture has the order `count`.
    pub fn apply(&mut self, unit: &[u8], count: Option<OrderCount>, kind: &mut UnitType) {
        if unit.first().is_some_and(|header| header & 0x1f == 6) {
            self.announced |= recovers_at_once(&super::unescape(
                &unit[1..unit.len().min(super::HEADER_BYTES)],
            ))
            .is_some();
        }
        if kind.opens_picture {
            let is_point = std::mem::take(&mut self.announced);
            let order = count.map(|count| self.counter.next(count));
            self.point
                .take_if(|point| kind.restarts_order || order >= Some(*point));
            self.picture = (is_point, !is_point && self.point.is_some());
            if is_point && !kind.restarts_order {
                self.point = order;
            }
        }
        if let Role::Coded { random_access } = &mut kind.role {
            *random_access |= self.picture.0;
            kind.skipped_leading = self.picture.1;
        }
    }
}

/// `Some` if SEI messages have a recovery point with a `recovery_frame_cnt` of 0.
fn recovers_at_once(mut messages: &[u8]) -> Option<()> {
    loop {
        let kind = take_sum(&mut messages)?;
        let len = take_sum(&mut messages)?;
        let payload = messages.split_off(..len)?;
        if kind == 6 {
            return (payload.first()? & 0x80 != 0).then_some(());
        }
    }
}

pub fn read(bits: &mut Bits, sets: &mut Sets) -> Result<PictureStart> {
    match bits.u(8)? & 0x1f {
        7 => {
            let profile = bits.u(24)? >> 16;
            let id = bits.ue_up_to(MAX_SET_ID, "H.264 SPS id")?;
            sets.sequence.insert(id, read_sequence_set(bits, profile)?);
        }
        8 => {
            let id = bits.ue_up_to(MAX_SET_ID, "H.264 PPS id")?;
            let set = PictureSet {
                sequence_set: bits.ue()?,
                ..PictureSet::default()
            };
            sets.picture.insert(id, set);
        }
        kind => {
            bits.skip_ue(2)?;
            let (sequence, _) = sets.of_picture(bits.ue()?)?;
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

fn read_sequence_set(bits: &mut Bits, profile: u32) -> Result<SequenceSet> {
    let mut set = SequenceSet::default();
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

fn skip_scaling_list(bits: &mut Bits, len: usize) -> Result<()> {
    let mut scale = if bits.flag()? { 8 } else { 0 };
    for _ in 0..len {
        if scale != 0 {
            scale = (scale + bits.se()?).rem_euclid(256);
        }
    }
    Ok(())
}
