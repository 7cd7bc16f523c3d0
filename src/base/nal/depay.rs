// SPDX-License-Identifier: MPL-2.0

//! The depayloader implementation shared by V3C atlas, V-DMC basemesh and V-DMC displacement
//! streams.

use std::marker::PhantomData;

use gst::prelude::*;
use rtppro_bitstream::nal::{Syntax, sort_by_role};
use rtppro_engine::nal::{IdFieldPosition, NalDepacketizer, PayloadLayout, ReceiveSettings};

use super::{NalStreamType, SpecChoice, StreamParameters};
use crate::base::NegotiationError;
use crate::base::depay::{DepayFormat, PacketObserver};
use crate::base::roi_properties::roi_spec;
use crate::base::v3c_caps::{self as component, ComponentIdentity};
use crate::base::{Metadata, Properties, accessors};
use crate::sdp::mesh;
use crate::sdp::parameters::Parameters;
use crate::sdp::value::Value;

#[derive(Debug, Clone, Default)]
pub struct DepayProperties<K> {
    spec: SpecChoice,
    wait_for_keyframe: bool,
    request_keyframe: bool,
    pub roi: Option<String>,
    kind: PhantomData<K>,
}

impl<K: NalStreamType> Properties for DepayProperties<K> {
    fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = vec![
            glib::ParamSpecBoolean::builder("wait-for-keyframe")
                .nick("Wait for a key frame")
                .blurb("At the start and after packet loss, drop data until the next random access point, for decoders that fail on missing references")
                .mutable_playing()
                .build(),
            glib::ParamSpecBoolean::builder("request-keyframe")
                .nick("Request a key frame")
                .blurb("At the start and after packet loss, request a random access point from the sender (needs RTCP feedback)")
                .mutable_playing()
                .build(),
        ];
        specs.push(roi_spec());
        specs.extend((K::SYNTAX == Syntax::Atlas).then(SpecChoice::spec));
        specs
    }

    accessors!("spec" => spec, "wait-for-keyframe" => wait_for_keyframe, "request-keyframe" => request_keyframe, "roi" => roi);
}

/// The parts of [`NalDepay`] that differ between atlas, basemesh and displacement streams.
pub trait NalDepayType: NalStreamType {
    type PacketObserver: PacketObserver<NalDepay<Self>>;

    const METADATA: Metadata;
}

/// The [`DepayFormat`] for NAL unit streams of type `K` (atlas, basemesh or displacement).
#[derive(Default)]
pub struct NalDepay<K>(PhantomData<K>);

/// Returns the NAL units that the SDP parameters carry out of band, in decoding order.
fn out_of_band(stated: StreamParameters, syntax: Syntax) -> Vec<Vec<u8>> {
    let mut units = match syntax {
        Syntax::Atlas => [
            stated.v3c.common_atlas_data,
            stated.v3c.atlas_data,
            stated.v3c.sei,
        ]
        .concat(),
        Syntax::Basemesh | Syntax::Displacement => stated.mesh.sei,
    };
    // SEI has its own SDP parameter, but prefix SEI must precede the coded NAL units that the other
    // parameters carry.
    sort_by_role(syntax, &mut units);
    units
}

impl<K: NalDepayType> DepayFormat for NalDepay<K> {
    type Depacketizer = NalDepacketizer;
    type Properties = DepayProperties<K>;
    type PacketObserver = K::PacketObserver;
    const METADATA: Metadata = K::METADATA;
    const MEDIA: &[&str] = &["application", "video"];
    const ENCODING_NAMES: &[&str] = K::ENCODING_NAMES;
    const MAX_UNIT_SIZE: u32 = 64 << 20;

    fn src_caps() -> gst::Caps {
        gst::Caps::new_empty_simple(component::name_of(K::SYNTAX))
    }

    fn negotiate(
        properties: &DepayProperties<K>,
        parameters: &Parameters,
        warnings: &mut Vec<String>,
    ) -> Result<ReceiveSettings, NegotiationError> {
        let syntax = K::SYNTAX;
        let mut stated = StreamParameters::read(parameters, syntax);
        if let Some(bad) = stated.bad.iter().find(|bad| bad.essential) {
            return Err(bad.clone().into());
        }
        warnings.extend(
            stated
                .bad
                .iter()
                .map(|bad| format!("A parameter is ignored: {bad}")),
        );
        let wire = PayloadLayout {
            syntax,
            spec: properties
                .spec
                .resolve(syntax, stated.v3c.tx_mode.is_some()),
            max_don_diff: stated.v3c.max_don_diff.unwrap_or(0),
            id_place: stated.ids(syntax).1.unwrap_or(IdFieldPosition::Nowhere),
        };
        Ok(ReceiveSettings {
            wire,
            out_of_band: out_of_band(stated, syntax),
            wait_for_keyframe: properties.wait_for_keyframe,
            // A stream without `tx-mode` may still be draft-00, where that parameter is optional.
            // uvgRTP streams are also described with draft-00 parameter names.
            may_be_multi_time: syntax == Syntax::Atlas
                && properties.spec == SpecChoice::Auto
                && !parameters
                    .iter()
                    .any(|(name, _)| name.starts_with("sprop-v3c-")),
        })
    }

    fn caps(parameters: &Parameters, _: Option<&()>) -> Option<gst::Caps> {
        let mut stated = StreamParameters::read(parameters, K::SYNTAX);
        let (stream, ids_name) = mesh::names(K::SYNTAX);
        let ids = std::mem::take(stated.ids(K::SYNTAX).0);
        let mut caps = gst::Structure::builder(component::name_of(K::SYNTAX))
            .field_if(
                ids_name,
                Value::Ids(ids.clone()).to_string(),
                !ids.is_empty(),
            )
            .field_if_some(
                format!("{stream}-lod"),
                stated.mesh.level_of_detail.map(i32::from),
            )
            .build();
        ComponentIdentity {
            header: stated.v3c.unit_header,
            vps: stated.v3c.parameter_set,
        }
        .add_to(&mut caps);
        Some(caps.into())
    }

    fn requests_key_frames(properties: &DepayProperties<K>) -> bool {
        properties.request_keyframe
    }
}
