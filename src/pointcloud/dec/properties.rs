// SPDX-License-Identifier: MPL-2.0

//! The property values of `vpccdec`.

use rtppro_bitstream::v3c::patches;

/// The origin of the depth offsets of patches that face +x, +y or +z (the `depth-origin` property).
/// Encoders differ in which origin they use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProDepthOrigin")]
pub enum DepthOrigin {
    #[default]
    #[enum_value(
        name = "Zero, unless the patches only fit when measured from the top of the range",
        nick = "auto"
    )]
    Auto,
    #[enum_value(
        name = "Zero, as in TMC2 since May 2023 and in uvgVPCCenc",
        nick = "zero"
    )]
    Zero,
    #[enum_value(
        name = "The top of the coordinate range, as in earlier TMC2",
        nick = "top"
    )]
    Top,
}

impl DepthOrigin {
    /// Returns the origin that the user selected, or `None` if the decoder is to detect it.
    pub fn stated(self) -> Option<patches::DepthOrigin> {
        match self {
            Self::Auto => None,
            Self::Zero => Some(patches::DepthOrigin::Zero),
            Self::Top => Some(patches::DepthOrigin::Top),
        }
    }
}

#[derive(Debug, Clone)]
pub struct DecoderProperties {
    pub framerate: gst::Fraction,
    pub depth_origin: DepthOrigin,
}

impl Default for DecoderProperties {
    fn default() -> Self {
        Self {
            framerate: gst::Fraction::new(0, 1),
            depth_origin: DepthOrigin::Auto,
        }
    }
}
