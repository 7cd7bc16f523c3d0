// SPDX-License-Identifier: MPL-2.0

//! The generic payloader and depayloader for NAL unit streams: V3C atlas, V-DMC basemesh and V-DMC
//! displacement.

mod depay;
mod pay;
mod pay_properties;

pub use depay::{DepayProperties, NalDepay, NalDepayType};
pub use pay::{NalPay, NalPayType};
pub use pay_properties::PayProperties;
#[cfg(feature = "doc")]
pub use pay_properties::{AggregateMode, TxModeChoice};

use gst::prelude::*;
use rtppro_bitstream::nal::Syntax;
use rtppro_engine::nal::Spec;

use crate::sdp::mesh::MeshParameters;
use crate::sdp::parameters::{BadValue, Parameters};
use crate::sdp::v3c::V3cParameters;

/// A type of NAL unit stream (atlas, basemesh or displacement) and its RTP encoding names.
pub trait NalStreamType: Default + Clone + Send + 'static {
    const SYNTAX: Syntax;
    const ENCODING_NAMES: &[&str];
}

/// Values of the `spec` property, which selects the version of the V3C RTP payload format.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProV3cSpec")]
pub enum SpecChoice {
    #[default]
    #[enum_value(
        name = "draft-00 if the peer's caps have tx-mode, else rfc10034",
        nick = "auto"
    )]
    Auto,
    #[enum_value(
        name = "draft-ietf-avtcore-rtp-v3c-16, which is the same as rfc10034",
        nick = "draft-16"
    )]
    Draft16,
    #[enum_value(name = "draft-ilola-avtcore-rtp-v3c-00", nick = "draft-00")]
    Draft00,
    #[enum_value(name = "RFC 10034", nick = "rfc10034")]
    Rfc10034,
}

impl SpecChoice {
    /// The blurb of the `spec` property.
    pub const BLURB: &str = "Version of the RTP payload format; set it when the peer uses draft-00 but its caps do not indicate that";

    pub fn spec() -> glib::ParamSpec {
        glib::ParamSpecEnum::builder::<Self>("spec")
            .nick("Specification")
            .blurb(Self::BLURB)
            .mutable_ready()
            .build()
    }

    /// Returns the payload format version to use. `auto` relies on `tx-mode` alone to detect
    /// draft-00, because the V-DMC draft mixes parameter names from both versions.
    pub fn resolve(self, syntax: Syntax, peer_has_tx_mode: bool) -> Spec {
        match (syntax, self, peer_has_tx_mode) {
            (Syntax::Atlas, Self::Draft00, _) | (Syntax::Atlas, Self::Auto, true) => Spec::Draft00,
            _ => Spec::Rfc10034,
        }
    }
}

/// The parsed V3C and V-DMC format parameters of one stream, and the values that failed to parse.
#[derive(Debug, Clone, Default)]
struct StreamParameters {
    v3c: V3cParameters,
    mesh: MeshParameters,
    bad: Vec<BadValue>,
}

impl StreamParameters {
    fn read(parameters: &Parameters, syntax: Syntax) -> Self {
        let mut reader = parameters.reader();
        let v3c = V3cParameters::read(&mut reader);
        let mesh = MeshParameters::read(&mut reader, syntax);
        Self {
            v3c,
            mesh,
            bad: reader.bad,
        }
    }

    /// Returns the list of tile, submesh or displacement IDs, and the position of the ID field in
    /// the RTP payload.
    fn ids(
        &mut self,
        syntax: Syntax,
    ) -> (
        &mut Vec<u16>,
        &mut Option<rtppro_engine::nal::IdFieldPosition>,
    ) {
        match syntax {
            Syntax::Atlas => (&mut self.v3c.tile_ids, &mut self.v3c.tile_id_place),
            Syntax::Basemesh | Syntax::Displacement => {
                (&mut self.mesh.ids, &mut self.mesh.id_place)
            }
        }
    }
}
