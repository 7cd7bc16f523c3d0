// SPDX-License-Identifier: MPL-2.0

//! Builds `video/x-apv` caps.

use gst_video::{
    VideoContentLightLevel, VideoMasteringDisplayInfo, VideoMasteringDisplayInfoCoordinate,
};
use rtppro_bitstream::apv::{Format, MasteringDisplay};
use rtppro_bitstream::time::Rate;

use crate::base::{colorimetry, fraction};

pub const NAME: &str = "video/x-apv";

pub fn unparsed() -> gst::Caps {
    gst::Caps::new_empty_simple(NAME)
}

/// Returns caps for one access unit per buffer, including its size prefix and signature.
pub fn framed() -> gst::Caps {
    gst::Caps::builder(NAME)
        .field("stream-format", "raw")
        .field("alignment", "au")
        .build()
}

/// Returns caps that allow either one access unit or one or more tiles per buffer.
pub fn framed_or_tiles() -> gst::Caps {
    gst::Caps::builder(NAME)
        .field("stream-format", "raw")
        .field("alignment", gst::List::new(["au", "tile"]))
        .build()
}

fn profile_name(profile: u8) -> String {
    let known = [
        (33, "422-10"),
        (44, "422-12"),
        (55, "444-10"),
        (66, "444-12"),
        (77, "4444-10"),
        (88, "4444-12"),
        (99, "400-10"),
    ];
    let name = known.iter().find(|(number, _)| *number == profile);
    name.map_or_else(|| profile.to_string(), |(_, name)| (*name).into())
}

/// Formats `level_idc`, which is 30 times the level number, as a string such as "4.1". The value is
/// rounded because older encoders wrote 122 instead of 123 for level 4.1.
fn level_name(level: u8) -> String {
    match (u32::from(level) + 1) / 3 {
        tenths if tenths % 10 == 0 => format!("{}", tenths / 10),
        tenths => format!("{}.{}", tenths / 10, tenths % 10),
    }
}

/// Converts `value` from units of 1/`from` to units of 1/`to`, rounding to the nearest integer.
pub fn rescale(value: u32, from: u64, to: u64) -> u32 {
    u32::try_from((u64::from(value) * to + from / 2) / from).unwrap_or(u32::MAX)
}

/// Converts APV mastering display metadata to GStreamer's units, which are 1/50000 for chromaticity
/// and 1/10000 cd/m² for luminance.
fn mastering_display(display: MasteringDisplay) -> VideoMasteringDisplayInfo {
    let [red, green, blue, white] = display.chromaticities.map(|point| {
        let [x, y] = point.map(|value| rescale(value.into(), 65_536, 50_000) as u16);
        VideoMasteringDisplayInfoCoordinate { x, y }
    });
    let max = rescale(display.max_luminance, 256, 10_000);
    let min = rescale(display.min_luminance, 16_384, 10_000);
    VideoMasteringDisplayInfo::new([red, green, blue], white, max, min)
}

pub fn of_format(format: Option<&Format>, rate: Option<Rate>) -> gst::Caps {
    let mut caps = framed();
    let fields = caps.make_mut();
    fields.set("framerate", fraction(rate));
    let Some(&Format {
        info,
        colour,
        mastering_display: display,
        content_light,
    }) = format
    else {
        return caps;
    };
    fields.set("width", info.width as i32);
    fields.set("height", info.height as i32);
    fields.set("profile", profile_name(info.profile));
    fields.set("level", level_name(info.level));
    fields.set("chroma-format", info.chroma.name());
    fields.set("bit-depth-luma", u32::from(info.bit_depth));
    fields.set("bit-depth-chroma", u32::from(info.bit_depth));
    if let Some(colour) = colour {
        fields.set("colorimetry", colorimetry(colour));
    }
    if let Some(display) = display {
        mastering_display(display).add_to_caps(fields);
    }
    if let Some(light) = content_light {
        VideoContentLightLevel::new(light.max, light.max_frame_average).add_to_caps(fields);
    }
    caps
}
