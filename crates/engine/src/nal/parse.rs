// SPDX-License-Identifier: MPL-2.0

//! Parses single NAL unit packets, aggregation packets and fragmentation units.

use rtppro_bitstream::nal::{HEADER_LEN, NalHeader};
use rtppro_bitstream::{Error, Result, be16};

use super::wire::{
    FIRST_FRAGMENT, IdFieldPosition, LAST_FRAGMENT, PayloadLayout, PayloadStructure,
};
use crate::UnitIds;

const TRUNCATED: Error = Error::Truncated("NAL unit packet");

/// A complete NAL unit or one fragment of a NAL unit, as parsed from an RTP payload.
#[derive(Debug, Clone, Copy)]
pub struct UnitOrFragment<'a> {
    pub header: NalHeader,
    pub body: &'a [u8],
    pub label: UnitIds,
    /// The offset of the NAL unit's timestamp from the packet's RTP timestamp, in RTP clock ticks.
    pub offset: u16,
}

/// The parsed content of an RTP payload of one of the NAL unit formats.
#[derive(Debug, Clone)]
pub enum PayloadContent<'a> {
    Single(UnitOrFragment<'a>),
    Aggregation(AggregatedUnits<'a>),
    Fragment {
        first: bool,
        last: bool,
        piece: UnitOrFragment<'a>,
    },
}

fn take16(data: &mut &[u8]) -> Result<u16> {
    let number = be16(data, 0).ok_or(TRUNCATED)?;
    *data = &data[2..];
    Ok(number)
}

fn take16_if(present: bool, data: &mut &[u8]) -> Result<Option<u16>> {
    present.then(|| take16(data)).transpose()
}

/// An iterator over the NAL units of a single-time or multi-time aggregation packet. Iteration ends
/// after the first error.
#[derive(Debug, Clone)]
pub struct AggregatedUnits<'a> {
    wire: PayloadLayout,
    pub multi_time: bool,
    rest: &'a [u8],
    /// The decoding order number that the next DOND field is relative to.
    base: Option<u16>,
    id: Option<u16>,
}

impl<'a> AggregatedUnits<'a> {
    pub fn is_at_end(&self) -> bool {
        self.rest.is_empty()
    }

    fn read(&mut self) -> Result<UnitOrFragment<'a>> {
        let wire = self.wire;
        let rest = &mut self.rest;
        let offset = take16_if(self.multi_time, rest)?.unwrap_or(0);
        let don = match self.base {
            Some(base) => {
                let distance = *rest.split_off_first().ok_or(TRUNCATED)?;
                Some(base.wrapping_add(distance.into()).wrapping_add(1))
            }
            None => take16_if(wire.is_numbered(), rest)?,
        };
        self.base = if self.multi_time { self.base } else { don };

        let size_is_second =
            be16(rest, 2).is_some_and(|n| n < PayloadLayout::lowest_header_without_id(wire.syntax));
        let own_id = take16_if(
            wire.id_place == IdFieldPosition::Unit && size_is_second,
            rest,
        )?;
        let size = take16(rest)?;
        let unit = rest.split_off(..size.into()).ok_or(TRUNCATED)?;
        let header = NalHeader::parse(unit)?;
        if own_id.is_some() != wire.has_unit_id(header.kind()) {
            return Err(Error::Invalid(
                "NAL unit type for its id field",
                header.kind().into(),
            ));
        }
        let id = own_id
            .or(self.id)
            .filter(|_| wire.syntax.has_id(header.kind()));
        Ok(UnitOrFragment {
            header,
            body: &unit[HEADER_LEN..],
            label: UnitIds { id, don },
            offset,
        })
    }
}

impl<'a> Iterator for AggregatedUnits<'a> {
    type Item = Result<UnitOrFragment<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let piece = (!self.is_at_end()).then(|| self.read())?;
        if piece.is_err() {
            self.rest = &[];
        }
        Some(piece)
    }
}

#[inline]
fn piece(
    header: NalHeader,
    labelled: bool,
    mut body: &[u8],
    wire: PayloadLayout,
) -> Result<UnitOrFragment<'_>> {
    let don = take16_if(labelled && wire.is_numbered(), &mut body)?;
    let id = take16_if(labelled && wire.has_packet_id(header.kind()), &mut body)?;
    Ok(UnitOrFragment {
        header,
        body,
        label: UnitIds { id, don },
        offset: 0,
    })
}

#[inline]
pub fn parse(payload: &[u8], wire: PayloadLayout) -> Result<PayloadContent<'_>> {
    let header = NalHeader::parse(payload)?;
    let mut rest = &payload[HEADER_LEN..];
    match wire.structure(header.kind()) {
        PayloadStructure::Single => piece(header, true, rest, wire).map(PayloadContent::Single),
        PayloadStructure::Fragment => {
            let flags = *rest.split_off_first().ok_or(TRUNCATED)?;
            let first = flags & FIRST_FRAGMENT != 0;
            let last = flags & LAST_FRAGMENT != 0;
            if first && last {
                return Err(Error::Invalid(
                    "fragment header (it has both S and E)",
                    flags.into(),
                ));
            }
            let piece = piece(header.with_kind(flags), first, rest, wire)?;
            if piece.body.is_empty() {
                return Err(Error::Missing("payload of a fragment"));
            }
            Ok(PayloadContent::Fragment { first, last, piece })
        }
        structure @ (PayloadStructure::Aggregation | PayloadStructure::MultiTime) => {
            let multi_time = structure == PayloadStructure::MultiTime;
            let base = take16_if(multi_time && wire.is_numbered(), &mut rest)?;
            let id = take16_if(wire.id_place == IdFieldPosition::Packet, &mut rest)?;
            if rest.is_empty() {
                return Err(TRUNCATED);
            }
            Ok(PayloadContent::Aggregation(AggregatedUnits {
                wire,
                multi_time,
                rest,
                base,
                id,
            }))
        }
        PayloadStructure::Reserved => Err(Error::Invalid("packet type", header.kind().into())),
    }
}
