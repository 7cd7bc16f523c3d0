// SPDX-License-Identifier: MPL-2.0

//! Parsing of H.265 slice segment headers (section 7.3.6), up to the entry point offsets.

use super::sets::{ParameterSets, PictureParameterSet, SequenceParameterSet, read_reference_set};
use crate::Error::{Invalid, Unsupported};
use crate::Result;
use crate::bits::{SyntaxReader, ceil_log2};

const B_SLICE: u32 = 0;
const I_SLICE: u32 = 2;

/// The fields of an independent slice segment header that are needed to write a blank slice.
#[derive(Debug)]
pub struct SliceHeader<'a> {
    /// The start of the NAL unit, with emulation prevention bytes removed.
    pub data: Vec<u8>,
    /// The number of bits in `data` before the entry point offsets.
    pub len: u64,
    pub sequence: &'a SequenceParameterSet,
    pub picture: &'a PictureParameterSet,
    /// The raster scan address of the first coding tree block of the slice.
    pub address: usize,
    /// The CABAC initialisation type, which selects the initial context values. It is 0 for I
    /// slices.
    pub init_type: usize,
    pub qp: i64,
    /// Whether sample adaptive offset (SAO) is enabled for luma and for chroma.
    pub sao: [bool; 2],
    pub merge_candidates: u32,
    pub filters_across_slices: bool,
}

/// An H.265 slice segment. A dependent segment inherits the header of the preceding independent
/// one.
pub enum SliceSegment<'a> {
    Independent(Box<SliceHeader<'a>>),
    Dependent,
}

/// Parses the reference picture sets of a slice header, and returns the number of pictures that the
/// slice can use as references.
fn read_references(bits: &mut SyntaxReader, sequence: &SequenceParameterSet) -> Result<usize> {
    bits.skip(sequence.order_bits.into())?;
    let sets = &sequence.short_term;
    let mut count = if bits.flag()? {
        let index = bits.u(ceil_log2(sets.len() as u64))?;
        sets.get(index as usize)
            .ok_or(Invalid("H.265 reference set index", index.into()))?
            .iter()
            .filter(|entry| entry.1)
            .count()
    } else {
        read_reference_set(bits, sets, true)?
            .iter()
            .filter(|entry| entry.1)
            .count()
    };
    if let Some(listed) = &sequence.long_term {
        let from_list = if listed.is_empty() {
            0
        } else {
            bits.ue_up_to(32, "number of long-term H.265 references")?
        };
        for index in 0..from_list + bits.ue_up_to(32, "number of long-term H.265 references")? {
            count += usize::from(if index < from_list {
                listed.get(bits.u(ceil_log2(listed.len() as u64))? as usize) == Some(&true)
            } else {
                bits.skip(sequence.order_bits.into())
                    .and_then(|()| bits.flag())?
            });
            let has_cycle = bits.flag()?;
            bits.skip_ue(has_cycle.into())?;
        }
    }
    Ok(count)
}

fn skip_weights(bits: &mut SyntaxReader, has_chroma: bool, references: &[u32]) -> Result<()> {
    bits.skip_ue(1 + u64::from(has_chroma))?;
    for &count in references {
        let luma = bits.u(count)?;
        let chroma = bits.u(if has_chroma { count } else { 0 })?;
        bits.skip_ue((2 * luma.count_ones() + 4 * chroma.count_ones()).into())?;
    }
    Ok(())
}

impl SliceHeader<'_> {
    fn read_prediction(
        &mut self,
        bits: &mut SyntaxReader,
        is_b: bool,
        available: usize,
        is_temporal: bool,
    ) -> Result<()> {
        let (picture, mut counts) = (self.picture, self.picture.references);
        let lists = &mut counts[..1 + usize::from(is_b)];
        if bits.flag()? {
            for count in lists.iter_mut() {
                *count = bits.ue_up_to(14, "number of H.265 references")? + 1;
            }
        }
        for &count in lists
            .iter()
            .filter(|_| picture.list_modification && available > 1)
        {
            bits.skip_if_flag((count * ceil_log2(available as u64)).into())?;
        }
        bits.skip(is_b.into())?;
        let is_swapped = picture.has_cabac_init && bits.flag()?;
        self.init_type = 1 + usize::from(is_b != is_swapped);
        if is_temporal {
            let list = usize::from(is_b && !bits.flag()?);
            bits.skip_ue((lists[list] > 1).into())?;
        }
        if picture.weighted[usize::from(is_b)] {
            skip_weights(bits, self.sequence.chroma > 0, lists)?;
        }
        self.merge_candidates = 5 - bits.ue_up_to(4, "number of H.265 merge candidates")?;
        Ok(())
    }

    fn read_filters(&mut self, bits: &mut SyntaxReader) -> Result<()> {
        let mut deblocking = self.picture.deblocking;
        if self.picture.deblocking_override && bits.flag()? {
            deblocking = !bits.flag()?;
            bits.skip_ue(2 * u64::from(deblocking))?;
        }
        self.filters_across_slices = self.picture.filters_across_slices
            && (deblocking || self.sao != [false; 2])
            && bits.flag()?;
        Ok(())
    }
}

/// Parses the slice segment header in `data`, a NAL unit without emulation prevention bytes.
pub fn read(data: Vec<u8>, sets: &ParameterSets) -> Result<SliceSegment<'_>> {
    let bits = &mut SyntaxReader::new(&data, "H.265 slice header");
    let kind = bits.u(7)? & 0x3f;
    let layer = bits.u(9)? >> 3;
    if layer > 0 || matches!(kind, 8 | 9) {
        return Err(Unsupported(
            "the H.265 stream has multiple layers or RASL (skipped leading) pictures",
        ));
    }
    let is_first = bits.flag()?;
    bits.skip((16..=23).contains(&kind).into())?;
    let (sequence, picture) = sets.lookup_by_pps_id(bits.ue()?)?;
    if !is_first && picture.dependent_segments && bits.flag()? {
        return Ok(SliceSegment::Dependent);
    }
    let blocks = [sequence.size.0, sequence.size.1]
        .map(|side| u64::from(side.div_ceil(1 << sequence.coding.1)));
    let address = if is_first {
        0
    } else {
        bits.u(ceil_log2(blocks[0] * blocks[1]))? as usize
    };
    bits.skip(picture.extra_bits.into())?;
    let slice_type = bits.ue_up_to(I_SLICE, "H.265 slice type")?;
    bits.skip(picture.has_output_flag.into())?;
    let (available, is_temporal) = match kind {
        19 | 20 => (0, false),
        _ => (
            read_references(bits, sequence)?,
            sequence.temporal_prediction && bits.flag()?,
        ),
    };
    let sao = [
        sequence.sao && bits.flag()?,
        sequence.sao && sequence.chroma > 0 && bits.flag()?,
    ];
    let mut header = SliceHeader {
        data: Vec::new(),
        len: 0,
        sequence,
        picture,
        address,
        init_type: 0,
        qp: 0,
        sao,
        merge_candidates: 0,
        filters_across_slices: false,
    };
    if slice_type != I_SLICE {
        header.read_prediction(bits, slice_type == B_SLICE, available, is_temporal)?;
    }
    header.qp = picture.qp + bits.se()?;
    bits.skip_ue(2 * u64::from(picture.has_chroma_offsets))?;
    bits.skip(picture.chroma_offset_list.into())?;
    header.read_filters(bits)?;
    Ok(SliceSegment::Independent(Box::new(SliceHeader {
        len: bits.position(),
        data,
        ..header
    })))
}
