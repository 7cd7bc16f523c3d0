// SPDX-License-Identifier: MPL-2.0

//! Payloaders and depayloaders for the three kinds of NAL unit stream.

mod depay;
mod pay;
mod pay_properties;
mod region_control;
mod region_observer;

use gst::glib;
use gst::prelude::*;

use super::common::About;
use crate::bitstream::nal::Syntax;
use crate::engine::nal::Spec;
use crate::sdp::mesh::MeshParameters;
use crate::sdp::parameters::{BadValue, Parameters};
use crate::sdp::v3c::V3cParameters;

pub trait Kind: Default + Clone + Send + 'static {
    const SYNTAX: Syntax;
    const ENCODING_NAMES: &[&str];
    const PAYLOADER: About;
    const DEPAYLOADER: About;
}

#[derive(Debug, Clone, Default)]
pub struct Atlas;

impl Kind for Atlas {
    const SYNTAX: Syntax = Syntax::Atlas;
    const ENCODING_NAMES: &[&str] = &["V3C"];
    const PAYLOADER: About = About {
        title: "RTP V3C atlas payloader",
        purpose: "Sends V3C atlas data as RTP packets (draft-ietf-avtcore-rtp-v3c)",
    };
    const DEPAYLOADER: About = About {
        title: "RTP V3C atlas depayloader",
        purpose: "Extracts V3C atlas data from RTP packets (draft-ietf-avtcore-rtp-v3c)",
    };
}

#[derive(Debug, Clone, Default)]
pub struct Basemesh;

impl Kind for Basemesh {
    const SYNTAX: Syntax = Syntax::Basemesh;
    const ENCODING_NAMES: &[&str] = &["BMESH"];
    const PAYLOADER: About = About {
        title: "RTP V-DMC basemesh payloader",
        purpose: "Sends V-DMC basemesh data as RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
    const DEPAYLOADER: About = About {
        title: "RTP V-DMC basemesh depayloader",
        purpose: "Extracts V-DMC basemesh data from RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

#[derive(Debug, Clone, Default)]
pub struct Displacement;

impl Kind for Displacement {
    const SYNTAX: Syntax = Syntax::Displacement;
    // The draft has all three.
    const ENCODING_NAMES: &[&str] = &["VDMCD", "VMDCD", "DISP"];
    const PAYLOADER: About = About {
        title: "RTP V-DMC displacement payloader",
        purpose: "Sends V-DMC displacement data as RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
    const DEPAYLOADER: About = About {
        title: "RTP V-DMC displacement depayloader",
        purpose: "Extracts V-DMC displacement data from RTP packets (draft-ietf-avtcore-rtp-vdmc)",
    };
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProV3cSpec")]
pub enum SpecChoice {
    #[default]
    #[enum_value(
        name = "draft-00 if the peer's caps have tx-mode, else draft-16",
        nick = "auto"
    )]
    Auto,
    #[enum_value(
        name = "draft-ietf-avtcore-rtp-v3c-16, the current form",
        nick = "draft-16"
    )]
    Draft16,
    #[enum_value(name = "draft-ilola-avtcore-rtp-v3c-00", nick = "draft-00")]
    Draft00,
}

impl SpecChoice {
    pub fn spec() -> glib::ParamSpec {
        glib::ParamSpecEnum::builder::<Self>("spec")
            .nick("Specification")
            .blurb("The version of the payload format; set it when the peer has draft-00 and its caps do not show that")
            .mutable_ready()
            .build()
    }

    /// Only `tx-mode` tells the versions apart: the V-DMC draft mixes their parameter names.
    pub fn resolve(self, syntax: Syntax, peer_has_tx_mode: bool) -> Spec {
        match (syntax, self, peer_has_tx_mode) {
            (Syntax::Atlas, Self::Draft00, _) | (Syntax::Atlas, Self::Auto, true) => Spec::Draft00,
            _ => Spec::Draft16,
        }
    }
}

/// All parameters of one stream.
#[derive(Debug, Clone, Default)]
struct Stated {
    v3c: V3cParameters,
    mesh: MeshParameters,
    bad: Vec<BadValue>,
}

impl Stated {
    fn read(parameters: &Parameters, syntax: Syntax) -> Self {
        let mut reader = parameters.reader();
        let (v3c, mesh) = (
            V3cParameters::read(&mut reader),
            MeshParameters::read(&mut reader, syntax),
        );
        Self {
            v3c,
            mesh,
            bad: reader.bad,
        }
    }

    /// The tile, submesh or displacement ids, and where packets have them.
    fn ids(&mut self, syntax: Syntax) -> (&mut Vec<u16>, &mut Option<crate::engine::nal::IdPlace>) {
        match syntax {
            Syntax::Atlas => (&mut self.v3c.tile_ids, &mut self.v3c.tile_id_place),
            Syntax::Basemesh | Syntax::Displacement => {
                (&mut self.mesh.ids, &mut self.mesh.id_place)
            }
        }
    }
}

pub fn register(plugin: &gst::Plugin) -> Result<(), glib::BoolError> {
    [
        ("rtpv3cpay", pay::RtpV3cPay::static_type()),
        ("rtpv3cdepay", depay::RtpV3cDepay::static_type()),
        ("rtpbmeshpay", pay::RtpBmeshPay::static_type()),
        ("rtpbmeshdepay", depay::RtpBmeshDepay::static_type()),
        ("rtpvdmcdpay", pay::RtpVdmcdPay::static_type()),
        ("rtpvdmcddepay", depay::RtpVdmcdDepay::static_type()),
    ]
    .into_iter()
    .try_for_each(|(name, kind)| {
        gst::Element::register(Some(plugin), name, gst::Rank::SECONDARY, kind)
    })
}
