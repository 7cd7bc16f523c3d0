// SPDX-License-Identifier: MPL-2.0

//! Writes small V-PCC streams (ISO/IEC 23090-5), with lossless video from FFmpeg's x265.
//!
//! Syntax elements are given as text: `5:3` is the value 3 in five bits, `u3` is 3 as `ue(v)`,
//! `s-3` is -3 as `se(v)`, and `|` is a one bit followed by zero bits up to the next byte boundary.

use crate::apv::sized;
use crate::data::Scratch;
use crate::nal::{V3cUnit, access_unit, of_byte_stream};
use crate::tools::Ffmpeg;

pub fn coded(syntax: &str) -> Vec<u8> {
    let exp_golomb = |value: i64| {
        format!(
            "{}{:b}",
            "0".repeat((value + 1).ilog2() as usize),
            value + 1
        )
    };
    let mut bits = String::new();
    for field in syntax.split_whitespace() {
        let number = |text: &str| text.parse::<i64>().unwrap();
        bits += &match (field.split_at(1), field.split_once(':')) {
            (_, Some((width, value))) => format!("{:01$b}", number(value), number(width) as usize),
            (("u", value), _) => exp_golomb(number(value)),
            (("s", value), _) => exp_golomb(2 * number(value).abs() - i64::from(number(value) > 0)),
            _ => format!("1{}", "0".repeat(7 - bits.len() % 8)),
        };
    }
    let byte = |bits: &[u8]| bits.iter().fold(0, |byte, bit| byte << 1 | bit & 1);
    bits.as_bytes().chunks(8).map(byte).collect()
}

/// Serializes V3C units as a sample stream with 4-byte size fields.
pub fn file_of(units: &[V3cUnit]) -> Vec<u8> {
    let unit = |unit: &V3cUnit| {
        let payload = match unit.kind() {
            0 => unit.nals.concat(),
            1 => [vec![0x60], access_unit(&unit.nals)].concat(),
            _ => access_unit(&unit.nals),
        };
        sized(&[&unit.header.to_be_bytes(), &payload[..]].concat())
    };
    std::iter::once(0x60)
        .chain(units.iter().flat_map(unit))
        .collect()
}

/// Describes a test atlas with one tile, a packing block size of 16, one map, 12-bit coordinates
/// and all eight patch orientations.
#[derive(Debug, Clone)]
pub struct Atlas {
    pub size: (usize, usize),
    pub geometry_bits: usize,
    pub has_texture: bool,
    /// The ASPS syntax elements from the extended projection flag to the patch size quantizer flag.
    pub projection: &'static str,
    /// The ASPS syntax elements from the pixel deinterleaving flag to point local reconstruction.
    pub tools: &'static str,
    pub level_of_detail: bool,
    /// The quantizer syntax elements at the end of each atlas tile header.
    pub quantizers: &'static str,
    /// The patch data of each frame. The first frame is coded as an I tile and later frames as P
    /// tiles.
    pub frames: Vec<String>,
}

impl Atlas {
    pub fn new(frames: &[&str]) -> Self {
        Self {
            size: (64, 64),
            geometry_bits: 8,
            has_texture: true,
            projection: "1:0 1:0 1:0 1:0 3:4 1:0",
            tools: "1:0 1:1 1:0 1:0 1:0",
            level_of_detail: false,
            quantizers: "",
            frames: frames.iter().map(|&frame| frame.into()).collect(),
        }
    }

    pub fn vps(&self) -> Vec<u8> {
        let (width, height) = self.size;
        let depth = self.geometry_bits - 1;
        let texture = if self.has_texture {
            "7:1 4:0 8:1 6:2 6:0 5:7 1:0"
        } else {
            ""
        };
        coded(&format!(
            "1:0 7:1 8:1 8:1 16:0 16:65535 8:30 6:0 1:0 1:0 4:0 8:0 6:0 6:0 u{width} u{height} 4:0 1:0 1:1 1:1 1:{} \
             8:1 8:0 5:7 1:0 8:1 5:{depth} 1:0 5:11 {texture} 1:0 |",
            u8::from(self.has_texture)
        ))
    }

    pub fn nal_units(&self) -> Vec<Vec<u8>> {
        let (width, height) = self.size;
        let depth = self.geometry_bits - 1;
        let Self {
            projection,
            tools,
            quantizers,
            ..
        } = self;
        let unit = |kind: u8, syntax: String| [vec![kind << 1, 1], coded(&syntax)].concat();
        let sets = [
            unit(
                36,
                format!(
                    "u0 u{width} u{height} 5:11 5:{depth} u4 u0 1:0 u1 u1 u1 1:1 1:1 {projection} 4:0 {tools} 1:0 1:0 |"
                ),
            ),
            unit(
                37,
                format!(
                    "u0 u0 1:1 1:0 1:0 u0 u0 1:{} 1:0 1:0 |",
                    u8::from(self.level_of_detail)
                ),
            ),
        ];
        let tile = |(order, patches): (usize, &String)| {
            let (kind, start) = if order == 0 {
                (23, "1:0 u0 u0 u1")
            } else {
                (1, "u0 u0 u0")
            };
            unit(
                kind,
                format!("{start} 8:{order} 1:1 {quantizers} | {patches} u14 |"),
            )
        };
        sets.into_iter()
            .chain(self.frames.iter().enumerate().map(tile))
            .collect()
    }

    /// Builds the complete V3C file. `videos` holds the NAL units of the occupancy, geometry and
    /// texture video, in that order.
    pub fn file(&self, videos: &[Vec<Vec<u8>>]) -> Vec<u8> {
        let payloads = [vec![self.vps()], self.nal_units()]
            .into_iter()
            .chain(videos.to_vec());
        let unit = |(kind, nals): (u32, _)| V3cUnit {
            header: kind << 27,
            nals,
        };
        file_of(&(0..).zip(payloads).map(unit).collect::<Vec<_>>())
    }
}

/// Losslessly encodes `frames` identical pictures with x265 and returns the NAL units. `sample`
/// returns the sample value for a given plane, column and row.
pub fn video(
    ffmpeg: &Ffmpeg,
    format: &str,
    (width, height): (usize, usize),
    frames: usize,
    sample: impl Fn(usize, usize, usize) -> usize,
) -> Vec<Vec<u8>> {
    let scratch = Scratch::new();
    let mut picture = Vec::new();
    for plane in 0..if format == "gray" { 1 } else { 3 } {
        let step = if plane > 0 && format.contains("420") {
            2
        } else {
            1
        };
        for at in 0..width * height / step / step {
            let bytes =
                (sample(plane, at % (width / step), at / (width / step)) as u16).to_le_bytes();
            picture.extend(&bytes[..1 + usize::from(format.ends_with("le"))]);
        }
    }
    of_byte_stream(&ffmpeg.run(&format!(
        "-f rawvideo -pix_fmt {format} -s {width}x{height} -i {} -c:v libx265 -preset ultrafast \
         -x265-params lossless=1:log-level=none:info=0:ctu=16:pools=none -f hevc -",
        scratch.write("raw", picture.repeat(frames))
    )))
}
