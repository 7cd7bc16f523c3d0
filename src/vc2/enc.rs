// SPDX-License-Identifier: MPL-2.0

//! # vc2enc
//!
//! Encodes VC-2 High Quality video with a maximum bit rate. Each slice fits into one RTP packet.
//!
//! ```sh
//! gst-launch-1.0 videotestsrc num-buffers=10 ! vc2enc bitrate=20000 ! filesink location=out.vc2
//! ```

use gst::prelude::*;
use rtppro_bitstream::time::Rate;
use rtppro_picture::{Error, Plane};
use rtppro_vc2::{Settings, Vc2Encoder};

use super::caps;
use crate::base::video::encoder::{EncodeError, EncodeFormat, InputFormat, bitrate_spec, encoder};
use crate::base::{Metadata, Properties, accessors, rate_of};

/// The default maximum slice size: a 1400-byte packet minus the RTP header and the payload header.
const MAX_SLICE_SIZE: u32 = 1368;

#[derive(Debug, Clone)]
pub struct EncProperties {
    bitrate: u32,
    max_slice_size: u32,
}

impl Default for EncProperties {
    fn default() -> Self {
        Self {
            bitrate: 0,
            max_slice_size: MAX_SLICE_SIZE,
        }
    }
}

impl Properties for EncProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        let slice = glib::ParamSpecUInt::builder("max-slice-size")
            .nick("Maximum slice size")
            .blurb(
                "Maximum slice size in bytes; RTP cannot split a slice, so set it to 32 less than the payloader's mtu",
            )
            .minimum(64)
            .maximum(65_475)
            .default_value(MAX_SLICE_SIZE)
            .mutable_playing()
            .build();
        vec![bitrate_spec(), slice]
    }

    accessors!("bitrate" => bitrate, "max-slice-size" => max_slice_size);
}

/// The VC-2 encoder instance behind `vc2enc`.
pub struct Vc2 {
    encoder: Vc2Encoder,
    /// The end-of-sequence data of the previous encoder, which is prepended to the next frame.
    pending: Vec<u8>,
}

impl EncodeFormat for Vc2 {
    type Properties = EncProperties;

    const METADATA: Metadata = Metadata {
        long_name: "VC-2 encoder",
        description: "Encodes VC-2 High Quality video (SMPTE ST 2042-1)",
    };
    const RAW_FORMATS: &[&str] = &[
        "I422_10LE",
        "I422_12LE",
        "Y42B",
        "Y444_10LE",
        "Y444_12LE",
        "Y444",
        "I420_10LE",
        "I420_12LE",
        "I420",
    ];

    fn src_caps() -> gst::Caps {
        caps::parsed()
    }

    fn new(
        input: &InputFormat,
        properties: &EncProperties,
        earlier: Option<Self>,
    ) -> Result<Self, Error> {
        let info = &input.info;
        let mut encoder = Vc2Encoder::new(Settings {
            shape: input.shape,
            rate: input.rate,
            pixel_aspect_ratio: rate_of(info.par()).unwrap_or(Rate::per_second(1)),
            colour: input.colour(),
            top_field_first: info
                .is_interlaced()
                .then(|| info.field_order() != gst_video::VideoFieldOrder::BottomFieldFirst),
            max_len: input.max_len(properties.bitrate),
            max_slice_len: properties.max_slice_size as usize,
        })?;
        let pending = earlier.map_or_else(Vec::new, |earlier| {
            [earlier.pending, encoder.succeed(earlier.encoder)].concat()
        });
        Ok(Self { encoder, pending })
    }

    fn caps(&self) -> gst::Caps {
        caps::of_format(&self.encoder.format())
    }

    /// Outputs each frame in one piece, because the VC-2 libraries encode only whole pictures.
    fn encode(
        &mut self,
        planes: &[Plane],
        _in_parts: bool,
        mut put: impl FnMut(Vec<u8>, bool) -> Result<(), EncodeError>,
    ) -> Result<(), EncodeError> {
        let mut data = std::mem::take(&mut self.pending);
        self.encoder.encode(planes, &mut data)?;
        put(data, true)
    }

    fn end(&mut self) -> Vec<u8> {
        self.encoder.end_sequence()
    }
}

encoder!(Vc2Enc, "GstRtpProVc2Enc", Vc2);
