// SPDX-License-Identifier: MPL-2.0

//! The bitstreams that are sent: the project's samples, with their video slices cut short for speed.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use rtppro_bitstream::nal::Units;
use rtppro_bitstream::time::{Rate, SECOND};
use rtppro_bitstream::v3c::{self, ComponentFormat, Content, Timeline, UnitHeader};

/// The bytes of a slice that are kept. They include its header.
const SLICE_LEN: usize = 24;

#[derive(Debug, Clone)]
pub struct AccessUnit {
    /// The index of its stream.
    pub stream: usize,
    pub units: Vec<Vec<u8>>,
    /// The presentation and decoding time from the start of the group, in frames.
    pub pts: f64,
    pub dts: f64,
}

/// The frames from one random access point to the next.
#[derive(Debug, Clone, Default)]
pub struct Group {
    /// In MIV, only the first group has a V3C parameter set of its own.
    pub has_own_vps: bool,
    pub vps: Vec<u8>,
    pub frames: usize,
    /// In the order of sending.
    pub access_units: Vec<AccessUnit>,
}

#[derive(Debug)]
pub struct Clip {
    pub name: &'static str,
    /// The streams of frames. The stream of parameter sets has the index after them.
    pub streams: Vec<(UnitHeader, ComponentFormat)>,
    pub groups: Vec<Group>,
    /// The SDP has the parameter sets of the components, as it does for MIV.
    pub states_sets: bool,
}

impl Clip {
    pub fn vps_stream(&self) -> usize {
        self.streams.len()
    }

    fn read(name: &'static str, file: &[u8]) -> Self {
        let mut timeline = Timeline::new(Some(Rate::per_second(1)));
        for unit in Units::new(&file[1..], v3c::size_width(file[0]).unwrap()) {
            timeline.push(unit, false).unwrap();
        }
        timeline.end_group();
        let items = timeline.items;
        let states_sets = name == "immersive";
        let mut streams = Vec::new();
        let mut groups: Vec<Group> = Vec::new();
        let mut starts = BTreeSet::new();
        for item in &items {
            let opens_miv_group = states_sets && item.content == Content::Atlas;
            if item.content == Content::Vps || opens_miv_group {
                starts.insert(item.pts);
            }
        }
        groups.resize(starts.len(), Group::default());
        for item in items {
            let index = starts.range(..=item.dts).count() - 1;
            let start = *starts.iter().nth(index).unwrap();
            let group = &mut groups[index];
            let Some(coding) = item
                .codec
                .map(ComponentFormat::Video)
                .or(item.content.syntax().map(ComponentFormat::Nal))
            else {
                group.has_own_vps = true;
                continue;
            };
            let stream = (item.header.component(), coding);
            if !streams.contains(&stream) {
                streams.push(stream);
            }
            let shorten = |unit: &[u8]| {
                let is_slice = item.codec.is_some() && is_coded(coding, unit);
                let is_sei = item.codec.is_some() && unit[0] >> 1 >= 39;
                let mut unit = unit.to_vec();
                if is_slice || is_sei {
                    unit.truncate(SLICE_LEN);
                    unit.push(0x80);
                }
                unit
            };
            let pts = (item.pts - start) as f64 / SECOND as f64;
            group.vps = item.vps.as_deref().unwrap().to_vec();
            group.frames = group.frames.max(pts as usize + 1);
            group.access_units.push(AccessUnit {
                stream: streams.iter().position(|other| *other == stream).unwrap(),
                units: coding.units(&item.data).map(shorten).collect(),
                pts,
                dts: (item.dts - start) as f64 / SECOND as f64,
            });
        }
        Self {
            name,
            streams,
            groups,
            states_sets,
        }
    }

    /// The same stream with only the first frame of each group.
    fn all_intra(mut self, name: &'static str) -> Self {
        for group in &mut self.groups {
            group.access_units.retain(|unit| unit.pts < 1.0);
            group.frames = 1;
        }
        Self { name, ..self }
    }
}

/// Whether a NAL unit holds a slice, a tile or a frame, by the tables of H.265 and ISO/IEC 23090.
pub fn is_coded(coding: ComponentFormat, unit: &[u8]) -> bool {
    let kind = unit[0] >> 1 & 63;
    match coding {
        ComponentFormat::Video(_) => kind < 32,
        ComponentFormat::Nal(rtppro_bitstream::nal::Syntax::Atlas) => {
            kind < 36 || kind == 49 || kind == 50
        }
        ComponentFormat::Nal(_) => kind < 30,
    }
}

macro_rules! sample {
    ($name:literal) => {
        Clip::read(
            $name,
            include_bytes!(concat!("../../../../../samples/", $name, ".v3c")),
        )
    };
}

pub static CLIPS: LazyLock<Vec<Clip>> = LazyLock::new(|| {
    vec![
        sample!("point-cloud"),
        sample!("four-tiles"),
        sample!("four-objects"),
        sample!("growing-atlas"),
        sample!("mesh"),
        sample!("immersive"),
        sample!("four-objects").all_intra("four-objects, all intra"),
    ]
});
