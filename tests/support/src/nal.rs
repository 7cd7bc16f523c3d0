// SPDX-License-Identifier: MPL-2.0

//! Reads V3C sample streams (ISO/IEC 23090-5), and builds access units of NAL units.

use crate::packet::split;
use crate::{Random, apv::sized, be, bytes_of, hex, path_of, run};

/// The atlas parameter sets: an ASPS with ID 1, and an AFPS with ID 2 that declares one tile whose
/// 4-bit ID is 7.
pub const ATLAS_SETS: [&str; 2] = ["48 01 40 41 02 0A 4F A0 00 02", "4A 01 6B 23 B1"];
/// This constant and `DISPLACEMENT_SET` are frame parameter sets with ID 2. Each declares one
/// submesh or subdisplacement, whose 4-bit ID is 7.
pub const BASEMESH_SET: &str = "3E 01 B0 25 74";
pub const DISPLACEMENT_SET: &str = "3E 01 BC AE 80";

pub fn access_unit(units: &[Vec<u8>]) -> Vec<u8> {
    units.iter().flat_map(|unit| sized(unit)).collect()
}

/// Joins video NAL units into an Annex B byte stream, with a start code before each unit.
pub fn byte_stream(units: &[Vec<u8>]) -> Vec<u8> {
    units
        .iter()
        .flat_map(|unit| [&[0, 0, 0, 1], &unit[..]].concat())
        .collect()
}

pub fn of_byte_stream(stream: &[u8]) -> Vec<Vec<u8>> {
    let starts: Vec<_> = (0..stream.len())
        .filter(|&at| stream[at..].starts_with(&[0, 0, 1]))
        .chain([stream.len()])
        .collect();
    let units = starts.windows(2).map(|ends| &stream[ends[0] + 3..ends[1]]);
    units
        .map(|unit| unit.strip_suffix(&[0]).unwrap_or(unit).to_vec())
        .collect()
}

pub fn of_hex(units: &[&str]) -> Vec<u8> {
    access_unit(&units.iter().map(|unit| hex(unit)).collect::<Vec<_>>())
}

pub fn units(buffer: &gst::Buffer) -> Vec<Vec<u8>> {
    split(&bytes_of(buffer), 4)
}

pub fn all_units(buffers: &[gst::Buffer]) -> Vec<Vec<u8>> {
    buffers.iter().flat_map(units).collect()
}

pub fn kind(unit: &[u8]) -> u8 {
    unit[0] >> 1 & 63
}

pub fn kinds(buffer: &gst::Buffer) -> Vec<u8> {
    units(buffer).iter().map(|unit| kind(unit)).collect()
}

/// Builds a NAL unit of type `kind` that is `len` bytes long and has a random payload.
pub fn unit(kind: u8, len: usize, random: &mut Random) -> Vec<u8> {
    [vec![kind << 1, 1], random.bytes(len - 2)].concat()
}

/// Returns the `ids` or `dons` field of the `GstRtpNalUnitsMeta` that a depayloader attached to the
/// buffer.
pub fn labels(buffer: &gst::Buffer, field: &str) -> Vec<i32> {
    let meta = gst::meta::CustomMeta::from_buffer(buffer, "GstRtpNalUnitsMeta").unwrap();
    meta.structure()
        .get::<gst::Array>(field)
        .unwrap()
        .iter()
        .map(|value| value.get().unwrap())
        .collect()
}

/// Demuxes a sample file with `v3cdemux` and returns the access units from the pad named `pad`.
pub fn component(sample: &str, pad: &str) -> Vec<gst::Buffer> {
    run(&format!(
        "filesrc location={} ! v3cdemux framerate=25/1 name=d d.{pad}",
        path_of(sample)
    ))
    .succeed()
    .out()
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct V3cUnit {
    pub header: u32,
    /// The NAL units in the payload. A VPS payload is stored as a single entry.
    pub nals: Vec<Vec<u8>>,
}

impl V3cUnit {
    pub fn kind(&self) -> u32 {
        self.header >> 27
    }

    /// Returns the V3C unit header with the VPS ID cleared, which identifies the component.
    pub fn component(&self) -> u32 {
        self.header & !(15 << 23)
    }
}

pub fn sample_stream(file: &[u8]) -> Vec<V3cUnit> {
    let with_width = |data: &[u8]| split(&data[1..], usize::from(data[0] >> 5) + 1);
    let read = |unit: Vec<u8>| V3cUnit {
        header: be(&unit[..4]) as u32,
        nals: match unit[0] >> 3 {
            0 => vec![unit[4..].to_vec()],
            2..=5 => split(&unit[4..], 4),
            _ => with_width(&unit[4..]),
        },
    };
    with_width(file).into_iter().map(read).collect()
}
