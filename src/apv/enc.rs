// SPDX-License-Identifier: MPL-2.0

//! # apvenc
//!
//! Encodes APV video with a maximum bit rate. With `alignment=tile` output, each row of tiles is
//! pushed as soon as it is encoded.
//!
//! ```sh
//! gst-launch-1.0 videotestsrc num-buffers=10 ! apvenc bitrate=20000 ! filesink location=out.apv
//! ```

use gst::prelude::*;
use gst_video::{VideoContentLightLevel, VideoMasteringDisplayInfo};
use rtppro_apv::{ApvEncoder, Settings};
use rtppro_bitstream::apv::{ContentLight, MasteringDisplay};
use rtppro_picture::{Error, Plane};

use super::caps;
use crate::base::video::encoder::{EncodeError, EncodeFormat, InputFormat, bitrate_spec, encoder};
use crate::base::{Metadata, Properties, accessors};

/// The default tile width and height in samples, which is the minimum that RFC 9924 allows.
const TILE_SIZE: (u32, u32) = (256, 128);

#[derive(Debug, Clone)]
pub struct EncProperties {
    bitrate: u32,
    qp: i32,
    tile_width: u32,
    tile_height: u32,
}

impl Default for EncProperties {
    fn default() -> Self {
        Self {
            bitrate: 0,
            qp: -1,
            tile_width: TILE_SIZE.0,
            tile_height: TILE_SIZE.1,
        }
    }
}

impl Properties for EncProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let side = |name, least| {
            glib::ParamSpecUInt::builder(name)
                .nick(name)
                .blurb("Tile size in samples; rounded up to a multiple of 16, and increased so that no side of a frame has over 20 tiles")
                .minimum(least)
                .maximum(16_384)
                .default_value(least)
                .mutable_playing()
                .build()
        };
        let qp = glib::ParamSpecInt::builder("qp")
            .nick("Quantisation parameter")
            .blurb("Quantisation parameter for constant quality, up to 63 at 10 bits; only a non-zero bitrate overrides it (-1: the lowest that bitrate allows)")
            .minimum(-1)
            .maximum(75)
            .default_value(-1)
            .mutable_playing()
            .build();
        vec![
            bitrate_spec(),
            qp,
            side("tile-width", TILE_SIZE.0),
            side("tile-height", TILE_SIZE.1),
        ]
    }

    accessors!("bitrate" => bitrate, "qp" => qp, "tile-width" => tile_width, "tile-height" => tile_height);
}

fn mastering_display(info: VideoMasteringDisplayInfo) -> MasteringDisplay {
    let [red, green, blue] = info.display_primaries();
    let rescale =
        |value: u16| caps::rescale(value.into(), 50_000, 65_536).min(u16::MAX.into()) as u16;
    MasteringDisplay {
        chromaticities: [red, green, blue, info.white_point()]
            .map(|point| [point.x, point.y].map(rescale)),
        max_luminance: caps::rescale(info.max_display_mastering_luminance(), 10_000, 256),
        min_luminance: caps::rescale(info.min_display_mastering_luminance(), 10_000, 16_384),
    }
}

/// The APV encoder instance behind `apvenc`.
pub struct Apv(ApvEncoder);

impl EncodeFormat for Apv {
    type Properties = EncProperties;

    const METADATA: Metadata = Metadata {
        long_name: "APV encoder",
        description: "Encodes APV video (RFC 9924)",
    };
    const RAW_FORMATS: &[&str] = &[
        "I422_10LE",
        "I422_12LE",
        "Y444_10LE",
        "Y444_12LE",
        "A444_10LE",
        "A444_12LE",
    ];

    fn src_caps() -> gst::Caps {
        caps::framed_or_tiles()
    }

    fn new(
        input: &InputFormat,
        properties: &EncProperties,
        earlier: Option<Self>,
    ) -> Result<Self, Error> {
        let qp = u8::try_from(properties.qp).ok();
        let light = VideoContentLightLevel::from_caps(&input.caps).ok();
        let settings = Settings {
            shape: input.shape,
            rate: input.rate,
            colour: Some(input.colour()),
            mastering_display: VideoMasteringDisplayInfo::from_caps(&input.caps)
                .ok()
                .map(mastering_display),
            content_light: light.map(|light| ContentLight {
                max: light.max_content_light_level(),
                max_frame_average: light.max_frame_average_light_level(),
            }),
            max_len: match (qp, properties.bitrate) {
                (Some(_), 0) => (input.shape.bits() as usize / 8).max(4096),
                _ => input.max_len(properties.bitrate),
            },
            qp,
            tile_size: (properties.tile_width, properties.tile_height),
        };
        match earlier {
            Some(same) if same.0.settings() == settings => Ok(same),
            _ => ApvEncoder::new(settings).map(Self),
        }
    }

    fn caps(&self) -> gst::Caps {
        caps::of_format(self.0.format().as_ref(), None)
    }

    fn encode(
        &mut self,
        planes: &[Plane],
        in_subframes: bool,
        put: impl FnMut(Vec<u8>, bool) -> Result<(), EncodeError>,
    ) -> Result<(), EncodeError> {
        self.0.encode(planes, in_subframes, put)
    }
}

encoder!(ApvEnc, "GstRtpProApvEnc", Apv);
