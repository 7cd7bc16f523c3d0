// SPDX-License-Identifier: MPL-2.0

//! The payloader implementation shared by V3C atlas, V-DMC basemesh and V-DMC displacement streams.

use std::marker::PhantomData;

use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::time::{MILLISECOND, Nanos};
use rtppro_bitstream::v3c::Vps;
use rtppro_engine::nal::{
    Aggregation, Description, IdFieldPosition, NalPacketizer, NalUnitFilter, PayloadLayout,
    SendSettings, Spec,
};
use rtppro_engine::roi::{feedback, region};

use super::pay_properties::{AggregateMode, PayProperties};
use super::{NalStreamType, StreamParameters};
use crate::base::NegotiationError;
use crate::base::pay::{Context, FeedbackControl, PayFormat};
use crate::base::v3c_caps::{self as component, PARAMETER_SET, UNIT_HEADER};
use crate::base::{Metadata, config_interval};
use crate::sdp::parameters::Parameter;
use crate::sdp::v3c::TxMode;
use crate::sdp::{FEEDBACK_PREFIX, REGIONS_FIELD, caps, mesh, value};

/// The maximum time that `aggregate-mode=max` buffers a NAL unit when `max-ptime` is not set.
const DEFAULT_MAX_PTIME: Nanos = 100 * MILLISECOND;

/// The parts of [`NalPay`] that differ between atlas, basemesh and displacement streams.
pub trait NalPayType: NalStreamType {
    type FeedbackControl: FeedbackControl<NalPay<Self>>;

    const METADATA: Metadata;
}

/// The [`PayFormat`] for NAL unit streams of type `K` (atlas, basemesh or displacement).
#[derive(Default)]
pub struct NalPay<K>(PhantomData<K>);

fn reject_invalid_values(
    stated: StreamParameters,
    source: &'static str,
) -> Result<StreamParameters, NegotiationError> {
    match stated.bad.first() {
        Some(bad) => Err(NegotiationError::BadCaps(source, bad.clone())),
        None => Ok(stated),
    }
}

/// Returns the property's value if it is set, and otherwise the value of downstream's caps
/// parameter. It is an error if both are set and differ.
fn property_or_peer_value(
    property: (&str, Option<u32>),
    parameter: (&str, Option<u32>),
) -> Result<Option<u32>, NegotiationError> {
    match (property, parameter) {
        ((property, Some(value)), (parameter, Some(asked))) if value != asked => {
            Err(NegotiationError::PropertyConflict {
                parameter: parameter.into(),
                asked,
                property: property.into(),
                value,
            })
        }
        _ => Ok(property.1.or(parameter.1)),
    }
}

fn subset<K>(
    properties: &PayProperties<K>,
    asked: &[u16],
) -> Result<NalUnitFilter, NegotiationError> {
    let ids = match properties.ids.as_deref().map(str::trim) {
        None | Some("" | "all") => asked.to_vec(),
        Some(text) => value::ids(text).ok_or_else(|| NegotiationError::BadIds(text.into()))?,
    };
    let highest = properties
        .max_temporal_id
        .map_or(NalUnitFilter::MAX_TEMPORAL_ID, |id| id as u8);
    let temporal_ids = properties.min_temporal_id as u8..=highest;
    if temporal_ids.is_empty() {
        return Err(NegotiationError::Incompatible(
            "min-temporal-id is above max-temporal-id",
        ));
    }
    Ok(NalUnitFilter { ids, temporal_ids })
}

fn tx_mode<K>(properties: &PayProperties<K>, peer: &StreamParameters, is_part: bool) -> TxMode {
    let own = if is_part { TxMode::Mrst } else { TxMode::Srst };
    properties
        .tx_mode
        .mode()
        .or(peer.v3c.tx_mode)
        .unwrap_or(own)
}

impl<K: NalPayType> PayFormat for NalPay<K> {
    type Packetizer = NalPacketizer;
    type Properties = PayProperties<K>;
    type FeedbackControl = K::FeedbackControl;
    const METADATA: Metadata = K::METADATA;
    const MEDIA: &str = "application";
    const ENCODING_NAMES: &[&str] = K::ENCODING_NAMES;

    fn sink_caps() -> gst::Caps {
        gst::Caps::new_empty_simple(component::name_of(K::SYNTAX))
    }

    fn negotiate(context: &Context<Self>) -> Result<SendSettings, NegotiationError> {
        let properties = context.properties;
        let syntax = K::SYNTAX;
        let input = reject_invalid_values(
            StreamParameters::read(&caps::read(context.input), syntax),
            "input",
        )?;
        let mut peer =
            reject_invalid_values(StreamParameters::read(context.peer, syntax), "downstream")?;
        if let (Some(ours), Some(theirs)) = (input.v3c.unit_header, peer.v3c.unit_header)
            && ours.component() != theirs.component()
        {
            return Err(NegotiationError::UnitHeaderMismatch {
                asked: u32::from_be_bytes(theirs.0),
                value: u32::from_be_bytes(ours.0),
            });
        }

        properties.region_table()?;

        let spec = properties.spec.resolve(syntax, peer.v3c.tx_mode.is_some());
        if syntax == Syntax::Atlas && spec == Spec::Rfc10034 && peer.v3c.tx_mode.is_some() {
            return Err(NegotiationError::Incompatible(
                "downstream asks for tx-mode, which only draft-00 has, but the property spec is rfc10034 or draft-16",
            ));
        }
        let (asked_ids, asked_place) = peer.ids(syntax);
        let subset = subset(properties, asked_ids)?;
        let place_name = format!("sprop-{}-pres", mesh::names(syntax).1);
        let id_pres = property_or_peer_value(
            ("id-pres", properties.id_pres),
            (&place_name, asked_place.map(|place| place as u32)),
        )?;

        let asked_diff = peer.v3c.max_don_diff.map(u32::from);
        let max_don_diff = property_or_peer_value(
            ("max-don-diff", properties.max_don_diff),
            ("sprop-max-don-diff", asked_diff),
        )?;
        let several_streams = spec == Spec::Draft00
            && tx_mode(properties, &peer, !subset.is_everything()) != TxMode::Srst;
        let need = (context
            .reordered
            .then_some("decoding and output order differ"))
        .or(several_streams.then_some("tx-mode is MRST or MRMT"));
        // Once packets have been sent, keep the earlier choice of whether to send decoding order
        // numbers (DONs). Receivers would misread DON fields that appear mid-stream as payload.
        let need = match context.running {
            Some(running) => running
                .wire
                .is_numbered()
                .then_some("the stream has begun with decoding order numbers"),
            None => need,
        };
        if let (Some(need), Some(0)) = (need, asked_diff) {
            return Err(NegotiationError::NeedsDon(need));
        }
        let wire = PayloadLayout {
            syntax,
            spec,
            max_don_diff: max_don_diff.unwrap_or(0).max(need.is_some().into()) as u16,
            id_place: id_pres
                .and_then(IdFieldPosition::from_number)
                .unwrap_or(IdFieldPosition::Nowhere),
        };

        let aggregation = match properties.aggregate_mode {
            AggregateMode::None => Aggregation::None,
            AggregateMode::ZeroLatency => Aggregation::WithinFrame,
            AggregateMode::Max if wire.has_multi_time() => Aggregation::AcrossFrames(
                context
                    .max_ptime
                    .unwrap_or(DEFAULT_MAX_PTIME)
                    .min(Aggregation::MAX_SPAN),
            ),
            AggregateMode::Max => {
                return Err(NegotiationError::Incompatible(
                    "aggregate-mode=max needs multi-time packets, which only rtpv3cpay spec=draft-00 has",
                ));
            }
        };
        Ok(SendSettings {
            wire,
            aggregation,
            subset,
            config_interval: config_interval(properties.config_interval),
        })
    }

    fn parameters(
        context: &Context<Self>,
        settings: &SendSettings,
        description: Option<&Description>,
    ) -> Vec<Parameter> {
        let SendSettings { wire, subset, .. } = settings;
        let syntax = K::SYNTAX;
        let peer = StreamParameters::read(context.peer, syntax);
        let mut ours = StreamParameters::read(&caps::read(context.input), syntax);
        ours.v3c.derive_profile();
        if let Some(profile) = description.and_then(|stream| stream.mesh_profile) {
            ours.mesh.derive(profile, syntax);
        }
        // If downstream specifies the V3C unit header, omit ours: a whole header and its individual
        // fields are mutually exclusive parameters, and the VPS ID must be that of the peer's
        // session.
        ours.v3c
            .unit_header
            .take_if(|_| peer.v3c.unit_header.is_some());
        let same_vps = |ours: &mut Vec<u8>| {
            peer.v3c
                .parameter_set
                .as_ref()
                .is_some_and(|theirs| Vps::eq_ignoring_id(ours, theirs))
        };
        ours.v3c.parameter_set.take_if(same_vps);

        ours.v3c.max_don_diff = wire.is_numbered().then_some(wire.max_don_diff);
        ours.v3c.tx_mode = Some(tx_mode(
            context.properties,
            &peer,
            !subset.is_everything() && wire.is_numbered(),
        ));
        ours.mesh.level_of_detail = context
            .properties
            .level_of_detail
            .or(ours.mesh.level_of_detail);
        let (ids, place) = ours.ids(syntax);
        if !subset.ids.is_empty() {
            ids.clone_from(&subset.ids);
        }
        *place = Some(wire.id_place).filter(|&place| place != IdFieldPosition::Nowhere);
        [
            ours.v3c.write(wire.spec, syntax == Syntax::Atlas),
            ours.mesh.write(syntax),
        ]
        .concat()
    }

    fn attributes(context: &Context<Self>, fields: &mut gst::StructureRef) {
        let table = context.properties.region_table().unwrap_or_default();
        if !table.is_empty() {
            fields.set(REGIONS_FIELD, format!("* {}", region::write_list(&table)));
            for kind in &feedback::KINDS {
                fields.set(format!("{FEEDBACK_PREFIX}ack-{kind}"), true);
            }
        }
    }

    /// Keeps the previous unit header and VPS in the caps if only the VPS ID changed. Each group of
    /// frames has a VPS with a new ID, but the session has only one SDP. Any other change to the
    /// VPS returns a warning.
    fn input_caps_changed(
        before: &gst::StructureRef,
        new: &mut gst::StructureRef,
    ) -> Option<&'static str> {
        let [old, now] = [before, &*new].map(component::ComponentIdentity::of);
        let same_vps = match (&old.vps, &now.vps) {
            (Some(old), Some(now)) => Vps::eq_ignoring_id(old, now),
            (old, now) => old == now,
        };
        if same_vps && old.header.map(|h| h.component()) == now.header.map(|h| h.component()) {
            for field in [UNIT_HEADER, PARAMETER_SET] {
                if let Ok(value) = before.value(field) {
                    new.set_value(field, value.clone());
                }
            }
        }
        (!same_vps && old.vps.is_some()).then_some(
            "The V3C parameter set has changed, so receivers that took the first one from the SDP \
             will misread the rest of the stream; use rtpv3csink, which sends every parameter set",
        )
    }
}
