// SPDX-License-Identifier: MPL-2.0

//! Parsing of the H.265 parameter set fields that are needed to parse slice headers and to write
//! blank slices.

use std::collections::BTreeMap;

use crate::Error::{Invalid, Missing, Unsupported};
use crate::Result;
use crate::bits::SyntaxReader;
use crate::video::unescape;

const MAX_SET_LEN: usize = 1 << 14;
const MAX_SIDE: u32 = 16_888;
const MAX_REFERENCES: u32 = 16;
/// The highest supported `general_profile_idc`, which is the range extensions profile. Later
/// profiles add coding tools that change the syntax of every coding unit.
const MAX_PROFILE_IDC: u32 = 4;

/// A short-term reference picture set. Each entry holds a picture order count delta, and whether
/// the current picture uses that picture as a reference. Negative deltas come first.
pub type ShortTermRefPicSet = Vec<(i64, bool)>;

/// The required fields of an H.265 sequence parameter set (SPS).
#[derive(Debug, Clone, Default)]
pub struct SequenceParameterSet {
    /// The value of `chroma_format_idc`.
    pub chroma: u32,
    pub size: (u32, u32),
    /// The picture size after cropping to the conformance window at the right and bottom edges.
    pub visible: (u32, u32),
    /// The number of picture order count LSBs in a slice header.
    pub order_bits: u32,
    /// The log2 of the minimum and maximum coding block size. The maximum is the CTB size.
    pub coding: (u32, u32),
    /// The log2 of the minimum and maximum transform block size.
    pub transform: (u32, u32),
    /// The log2 of the minimum and maximum PCM block size, if PCM is enabled.
    pub pcm: Option<(u32, u32)>,
    pub intra_depth: u32,
    pub sao: bool,
    pub short_term: Vec<ShortTermRefPicSet>,
    /// For each long-term reference picture listed in the SPS, whether the current picture uses it.
    /// This is `None` if long-term references are disabled.
    pub long_term: Option<Vec<bool>>,
    pub temporal_prediction: bool,
}

/// The required fields of an H.265 picture parameter set (PPS).
#[derive(Debug, Clone, Default)]
pub struct PictureParameterSet {
    pub id: u32,
    sequence: u32,
    pub dependent_segments: bool,
    pub has_output_flag: bool,
    pub extra_bits: u32,
    pub has_cabac_init: bool,
    /// The default number of active references in lists 0 and 1.
    pub references: [u32; 2],
    pub qp: i64,
    pub has_chroma_offsets: bool,
    /// Whether weighted prediction is enabled for P slices and for B slices.
    pub weighted: [bool; 2],
    /// The value of `transquant_bypass_enabled_flag`.
    pub bypass: bool,
    /// The tile columns and the tile rows, if tiles are enabled. Each entry holds the tile count
    /// and the sizes in CTBs of all tiles but the last. The sizes are empty for uniform spacing.
    pub tiles: Option<[(u32, Vec<u32>); 2]>,
    pub wavefronts: bool,
    pub filters_across_tiles: bool,
    pub filters_across_slices: bool,
    pub deblocking_override: bool,
    pub deblocking: bool,
    pub list_modification: bool,
    pub header_extension: bool,
    pub chroma_offset_list: bool,
}

/// The H.265 sequence and picture parameter sets received so far, by ID.
#[derive(Debug, Default)]
pub struct ParameterSets {
    sequence: BTreeMap<u32, SequenceParameterSet>,
    picture: BTreeMap<u32, PictureParameterSet>,
}

impl ParameterSets {
    /// Stores `unit` if its NAL unit type `kind` is SPS or PPS. If parsing fails, all stored
    /// parameter sets of that type are discarded, because the unit may have replaced any of them.
    pub fn read(&mut self, kind: u8, unit: &[u8]) -> Result<()> {
        if !matches!(kind, 33 | 34) {
            return Ok(());
        }
        let data = unescape(&unit[2..unit.len().min(MAX_SET_LEN)]);
        let bits = &mut SyntaxReader::new(&data, "H.265 parameter set");
        if kind == 33 {
            let (id, set) = read_sequence_set(bits).inspect_err(|_| self.sequence.clear())?;
            self.sequence.insert(id, set);
        } else {
            let set = read_picture_set(bits).inspect_err(|_| self.picture.clear())?;
            self.picture.insert(set.id, set);
        }
        Ok(())
    }

    /// Returns the PPS with the given `id`, and the SPS that it refers to.
    pub fn lookup_by_pps_id(
        &self,
        id: u32,
    ) -> Result<(&SequenceParameterSet, &PictureParameterSet)> {
        let picture = self
            .picture
            .get(&id)
            .ok_or(Missing("H.265 picture parameter set"))?;
        Ok((
            self.sequence
                .get(&picture.sequence)
                .ok_or(Missing("H.265 sequence parameter set"))?,
            picture,
        ))
    }
}

fn skip_scaling_lists(bits: &mut SyntaxReader) -> Result<()> {
    for (size, count) in [(0, 6), (1, 6), (2, 6), (3, 2)] {
        for _ in 0..count {
            let is_coded = bits.flag()?;
            bits.skip_ue(if is_coded { [16, 64, 65, 65][size] } else { 1 })?;
        }
    }
    Ok(())
}

/// Parses a short-term reference picture set (H.265 section 7.3.7). A set in a slice header
/// (`in_slice`) signals which of the `earlier` sets it is predicted from, whereas a set in the SPS
/// can only be predicted from the previous one.
pub fn read_reference_set(
    bits: &mut SyntaxReader,
    earlier: &[ShortTermRefPicSet],
    in_slice: bool,
) -> Result<ShortTermRefPicSet> {
    let mut set = ShortTermRefPicSet::new();
    if !earlier.is_empty() && bits.flag()? {
        let back = if in_slice {
            bits.ue_up_to(earlier.len() as u32 - 1, "H.265 reference set index")?
        } else {
            0
        };
        let step = if bits.flag()? { -1 } else { 1 } * (i64::from(bits.ue()?) + 1);
        for distance in earlier[earlier.len() - 1 - back as usize]
            .iter()
            .map(|entry| entry.0)
            .chain([0])
        {
            let is_used = bits.flag()?;
            if (is_used || bits.flag()?) && distance + step != 0 {
                set.push((distance + step, is_used));
            }
        }
        set.sort_by_key(|entry| (entry.0 > 0, entry.0.abs()));
        return Ok(set);
    }
    let counts = [
        bits.ue_up_to(MAX_REFERENCES, "number of H.265 references")?,
        bits.ue_up_to(MAX_REFERENCES, "number of H.265 references")?,
    ];
    for (count, sign) in counts.into_iter().zip([-1, 1]) {
        let mut distance = 0;
        for _ in 0..count {
            distance += sign * (i64::from(bits.ue()?) + 1);
            set.push((distance, bits.flag()?));
        }
    }
    Ok(set)
}

/// Reads a minimum and maximum log2 block size. The minimum is coded as an offset from `least`.
fn read_sizes(bits: &mut SyntaxReader, least: u32, what: &'static str) -> Result<(u32, u32)> {
    let smallest = least + bits.ue_up_to(6 - least, what)?;
    Ok((smallest, smallest + bits.ue_up_to(6 - smallest, what)?))
}

fn read_sequence_set(bits: &mut SyntaxReader) -> Result<(u32, SequenceParameterSet)> {
    let max_sub_layers_minus1 = bits.u(8)? >> 1 & 7;
    if bits.u(8)? & 31 > MAX_PROFILE_IDC {
        return Err(Unsupported(
            "the H.265 profile is newer than the range extensions profile",
        ));
    }
    bits.skip(88)?;
    if max_sub_layers_minus1 > 0 {
        let layer_bits = (0..max_sub_layers_minus1)
            .map(|_| Ok(88 * bits.u(1)? + 8 * bits.u(1)?))
            .sum::<Result<u32>>()?;
        bits.skip((2 * (8 - max_sub_layers_minus1) + layer_bits).into())?;
    }
    let id = bits.ue_up_to(15, "H.265 SPS id")?;
    let mut set = SequenceParameterSet {
        chroma: bits.ue_up_to(3, "H.265 chroma format")?,
        ..SequenceParameterSet::default()
    };
    if set.chroma == 3 && bits.flag()? {
        return Err(Unsupported(
            "the H.265 stream has separately coded colour planes",
        ));
    }
    set.size = (
        bits.ue_up_to(MAX_SIDE, "H.265 width")?,
        bits.ue_up_to(MAX_SIDE, "H.265 height")?,
    );
    set.visible = set.size;
    if bits.flag()? {
        let [0, right, 0, bottom] = [bits.ue()?, bits.ue()?, bits.ue()?, bits.ue()?] else {
            return Err(Unsupported(
                "the H.265 picture is cropped at the left or the top",
            ));
        };
        let less = |side: u32, cropped: u32, is_halved: bool| {
            side.saturating_sub(cropped.saturating_mul(1 + u32::from(is_halved)))
        };
        set.visible = (
            less(set.size.0, right, matches!(set.chroma, 1 | 2)),
            less(set.size.1, bottom, set.chroma == 1),
        );
    }
    bits.skip_ue(2)?;
    set.order_bits = bits.ue_up_to(12, "width of an H.265 order count")? + 4;
    let layers = if bits.flag()? {
        max_sub_layers_minus1 + 1
    } else {
        1
    };
    bits.skip_ue(3 * u64::from(layers))?;
    set.coding = read_sizes(bits, 3, "H.265 coding block size")?;
    set.transform = read_sizes(bits, 2, "H.265 transform size")?;
    let is_whole = |side: u32| side > 0 && side.is_multiple_of(1 << set.coding.0);
    if !is_whole(set.size.0)
        || !is_whole(set.size.1)
        || set.coding.1 < 4
        || set.transform.1 > 5
        || set.transform.0 >= set.coding.0
    {
        return Err(Invalid(
            "H.265 block size for this picture",
            1 << set.coding.0,
        ));
    }
    bits.skip_ue(1)?;
    set.intra_depth = bits.ue()?;
    if bits.flag()? && bits.flag()? {
        skip_scaling_lists(bits)?;
    }
    bits.skip(1)?;
    set.sao = bits.flag()?;
    if bits.flag()? {
        bits.skip(8)?;
        set.pcm = Some(read_sizes(bits, 3, "H.265 PCM block size")?);
        bits.skip(1)?;
    }
    for _ in 0..bits.ue_up_to(64, "number of H.265 reference sets")? {
        set.short_term
            .push(read_reference_set(bits, &set.short_term, false)?);
    }
    if bits.flag()? {
        let count = bits.ue_up_to(32, "number of long-term H.265 references")?;
        set.long_term = Some(
            (0..count)
                .map(|_| bits.skip(set.order_bits.into()).and_then(|()| bits.flag()))
                .collect::<Result<_>>()?,
        );
    }
    set.temporal_prediction = bits.flag()?;
    Ok((id, set))
}

fn read_picture_set(bits: &mut SyntaxReader) -> Result<PictureParameterSet> {
    let mut set = PictureParameterSet {
        id: bits.ue_up_to(63, "H.265 PPS id")?,
        sequence: bits.ue()?,
        deblocking: true,
        ..PictureParameterSet::default()
    };
    set.dependent_segments = bits.flag()?;
    set.has_output_flag = bits.flag()?;
    set.extra_bits = bits.u(3)?;
    bits.skip(1)?;
    set.has_cabac_init = bits.flag()?;
    set.references = [
        bits.ue_up_to(14, "number of H.265 references")? + 1,
        bits.ue_up_to(14, "number of H.265 references")? + 1,
    ];
    set.qp = 26 + bits.se()?;
    bits.skip(1)?;
    let skips_transforms = bits.flag()?;
    let has_qp_deltas = bits.flag()?;
    bits.skip_ue(2 + u64::from(has_qp_deltas))?;
    set.has_chroma_offsets = bits.flag()?;
    set.weighted = [bits.flag()?, bits.flag()?];
    set.bypass = bits.flag()?;
    let has_tiles = bits.flag()?;
    set.wavefronts = bits.flag()?;
    set.filters_across_tiles = true;
    if has_tiles {
        let counts = [
            bits.ue_up_to(63, "number of H.265 tiles")?,
            bits.ue_up_to(63, "number of H.265 tiles")?,
        ];
        let is_uniform = bits.flag()?;
        let mut sizes = |count: u32| {
            (0..if is_uniform { 0 } else { count })
                .map(|_| Ok(bits.ue_up_to(MAX_SIDE, "H.265 tile size")? + 1))
                .collect::<Result<_>>()
        };
        set.tiles = Some([
            (counts[0] + 1, sizes(counts[0])?),
            (counts[1] + 1, sizes(counts[1])?),
        ]);
        set.filters_across_tiles = bits.flag()?;
    }
    set.filters_across_slices = bits.flag()?;
    if bits.flag()? {
        set.deblocking_override = bits.flag()?;
        set.deblocking = !bits.flag()?;
        bits.skip_ue(2 * u64::from(set.deblocking))?;
    }
    if bits.flag()? {
        skip_scaling_lists(bits)?;
    }
    set.list_modification = bits.flag()?;
    bits.skip_ue(1)?;
    set.header_extension = bits.flag()?;
    if bits.flag()? && bits.u(8)? & 0x80 != 0 {
        bits.skip_ue(skips_transforms.into())?;
        bits.skip(1)?;
        set.chroma_offset_list = bits.flag()?;
    }
    Ok(set)
}
