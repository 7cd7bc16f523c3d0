// SPDX-License-Identifier: MPL-2.0

//! Parsing and rewriting of the VC-2 sequence header.

use super::LOW_DELAY;
use super::presets::{self, Presets};
use crate::bits::{SyntaxReader, SyntaxWriter, ceil_log2};
use crate::time::{Nanos, Rate};
use crate::{Chroma, Colour, Error, Result};

const STRUCTURE: &str = "VC-2 sequence header";
const PROFILE_LOW_DELAY: u32 = 0;
const PROFILE_HIGH_QUALITY: u32 = 3;

/// The video format that a VC-2 sequence header describes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    pub major_version: u32,
    pub level: u32,
    /// The width and height of a frame, even if pictures are coded as fields. Both fit in an `i32`.
    pub size: (u32, u32),
    pub chroma: Chroma,
    pub bit_depth: u32,
    pub frame_rate: Rate,
    pub pixel_aspect_ratio: Option<Rate>,
    pub colour: Colour,
    pub interlaced_source: bool,
    pub top_field_first: bool,
    pub pictures_are_fields: bool,
}

impl Format {
    /// Returns the duration of `count` pictures, where a picture is a frame or a field.
    pub fn time_of_picture(&self, count: u64) -> Nanos {
        let per_frame = if self.pictures_are_fields { 2 } else { 1 };
        self.frame_rate.time_of_part(count, per_frame)
    }

    pub fn is_second_field(&self, picture_number: u32) -> bool {
        self.pictures_are_fields && picture_number % 2 == 1
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SequenceHeader {
    /// The coded bytes of the sequence header, without the parse info header.
    pub bytes: Vec<u8>,
    pub format: Format,
    /// Whether the header uses a preset index that requires major version 3.
    pub needs_version_3: bool,
    bit_len: u64,
}

/// A parser for the sequence header fields, most of which optionally override the base video
/// format.
struct HeaderParser<'a> {
    bits: SyntaxReader<'a>,
    needs_version_3: bool,
}

impl HeaderParser<'_> {
    fn uints<const N: usize>(&mut self) -> Result<[u32; N]> {
        let mut uints = [0; N];
        for number in &mut uints {
            *number = self.bits.uint()?;
        }
        Ok(uints)
    }

    /// Reads a presence flag and, if the flag is set, `N` integers.
    fn optional<const N: usize>(&mut self) -> Result<Option<[u32; N]>> {
        self.bits.flag()?.then(|| self.uints()).transpose()
    }

    /// Looks up `index` in `presets`. Returns `None` for index 0, which means that the header codes
    /// the values explicitly.
    fn preset<const N: usize>(
        &mut self,
        presets: &Presets<N>,
        index: u32,
    ) -> Result<Option<[u32; N]>> {
        let Some(place) = index.checked_sub(1) else {
            return Ok(None);
        };
        let values = presets.values.get(place as usize);
        let values = values.ok_or(Error::Invalid(presets.field, index.into()))?;
        Ok(Some(*values))
    }

    /// Reads the optional preset index that overrides the base video format.
    fn override_index<const N: usize>(&mut self, presets: &Presets<N>) -> Result<Option<u32>> {
        let index = self.optional()?.map(|[index]| index);
        self.needs_version_3 |= index > Some(presets.last_in_version_2);
        Ok(index)
    }

    /// Reads a group of parameters that is either selected from `presets` or coded explicitly.
    /// `base` is the default preset index from the base video format.
    fn values<const N: usize>(&mut self, presets: &Presets<N>, base: u32) -> Result<[u32; N]> {
        let index = self.override_index(presets)?.unwrap_or(base);
        self.preset(presets, index)?
            .map_or_else(|| self.uints(), Ok)
    }

    fn colour(&mut self, base: u32, full_range: bool) -> Result<Colour> {
        let written = self.override_index(&presets::COLOURS)?;
        let mut parts = self
            .preset(&presets::COLOURS, written.unwrap_or(base))?
            .unwrap_or_default();
        if written == Some(0) {
            for part in &mut parts {
                if let Some([index]) = self.optional()? {
                    self.needs_version_3 |= index > presets::LAST_COLOUR_PART_IN_VERSION_2;
                    *part = index;
                }
            }
        }
        let h273 = |table: &[u8], index: u32| {
            let code = table.get(index as usize);
            code.copied().unwrap_or(presets::H273_UNSPECIFIED)
        };
        Ok(Colour {
            primaries: h273(&presets::H273_PRIMARIES, parts[0]),
            matrix: h273(&presets::H273_MATRICES, parts[1]),
            transfer: h273(&presets::H273_TRANSFERS, parts[2]),
            full_range,
        })
    }
}

impl SequenceHeader {
    /// Parses the sequence header at the start of `data`, and rejects any profile other than High
    /// Quality.
    pub fn parse(data: &[u8]) -> Result<Self> {
        let mut bits = SyntaxReader::new(data, STRUCTURE);
        let [_major_version, _minor_version, profile] = [bits.uint()?, bits.uint()?, bits.uint()?];
        match profile {
            PROFILE_HIGH_QUALITY => Self::parse_any_profile(data),
            PROFILE_LOW_DELAY => Err(LOW_DELAY),
            _ => Err(Error::Unsupported(
                "the stream is Dirac or VC-2 of a profile other than High Quality (HQ)",
            )),
        }
    }

    pub fn parse_any_profile(data: &[u8]) -> Result<Self> {
        let mut header = HeaderParser {
            bits: SyntaxReader::new(data, STRUCTURE),
            needs_version_3: false,
        };
        let [major_version, _minor_version, _profile, level, base] = header.uints()?;
        let base = presets::BASE_FORMATS
            .get(base as usize)
            .ok_or(Error::Invalid("VC-2 base video format", base.into()))?;

        let size = header.optional()?.map_or(base.size, <(u32, u32)>::from);
        for side in [size.0, size.1] {
            if side == 0 || side > i32::MAX as u32 {
                return Err(Error::Invalid("VC-2 frame dimension", side.into()));
            }
        }
        let chroma = match header.optional()? {
            None => base.chroma,
            Some([0]) => Chroma::C444,
            Some([1]) => Chroma::C422,
            Some([2]) => Chroma::C420,
            Some([other]) => return Err(Error::Invalid("VC-2 chroma format", other.into())),
        };
        let interlaced_source = header.optional()?.map_or(base.interlaced, |[n]| n == 1);
        let rate = header.values(&presets::FRAME_RATES, base.frame_rate)?;
        let frame_rate = Rate::new(rate[0], rate[1]).ok_or(Error::Missing("VC-2 frame rate"))?;
        let aspect = header.values(&presets::PIXEL_ASPECT_RATIOS, base.pixel_aspect_ratio)?;
        let _clean_area: Option<[u32; 4]> = header.optional()?;
        let [offset, excursion, ..] = header.values(&presets::SIGNAL_RANGES, base.signal_range)?;
        let colour = header.colour(base.colour, offset == 0)?;
        let pictures_are_fields = match header.bits.uint()? {
            mode @ (0 | 1) => mode == 1,
            other => return Err(Error::Invalid("VC-2 picture coding mode", other.into())),
        };

        Ok(Self {
            bytes: data[..header.bits.byte_len()].to_vec(),
            format: Format {
                major_version,
                level,
                size,
                chroma,
                bit_depth: ceil_log2(u64::from(excursion) + 1),
                frame_rate,
                pixel_aspect_ratio: Rate::new(aspect[0], aspect[1]),
                colour,
                interlaced_source,
                top_field_first: base.top_field_first,
                pictures_are_fields,
            },
            needs_version_3: header.needs_version_3,
            bit_len: header.bits.position(),
        })
    }

    /// Appends the header with its major version set to `major_version`. The version is the first
    /// field and has a variable-length code, so all later bits may shift.
    pub fn write(&self, major_version: u32, out: &mut Vec<u8>) {
        if major_version == self.format.major_version {
            return out.extend_from_slice(&self.bytes);
        }
        let mut source = SyntaxReader::new(&self.bytes, STRUCTURE);
        let mut sink = SyntaxWriter::new(out);
        sink.uint(major_version);
        source
            .uint()
            .and_then(|_| {
                let rest = self.bit_len - source.position();
                sink.copy(&mut source, rest)
            })
            .expect("these bits were read when the header was parsed");
        sink.finish();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // The same header in major versions 2 and 3, as written by the BBC's conformance software.
    const VERSION_2: [u8; 11] = [0x70, 0xc5, 0xc0, 6, 0, 0xc8, 0x50, 1, 0x80, 0x3e, 0xd0];
    const VERSION_3: [u8; 11] = [0x0c, 0x31, 0x70, 1, 0x80, 0x32, 0x14, 0, 0x60, 0x0f, 0xb4];

    #[test]
    fn overrides_and_base_format_combine() {
        let format = SequenceHeader::parse(&VERSION_2).unwrap().format;
        assert_eq!(format.size, (64, 32));
        assert_eq!(format.frame_rate.terms(), (25, 1));
        assert_eq!((format.chroma, format.bit_depth), (Chroma::C422, 8));
        assert!(!format.pictures_are_fields);
    }

    #[test]
    fn changing_the_version_repacks_the_bits() {
        for (from, version, to) in [(VERSION_2, 3, VERSION_3), (VERSION_3, 2, VERSION_2)] {
            let mut out = Vec::new();
            SequenceHeader::parse(&from)
                .unwrap()
                .write(version, &mut out);
            assert_eq!(out, to);
        }
    }
}
