// SPDX-License-Identifier: MPL-2.0

//! The properties of the NAL unit payloaders.

use std::marker::PhantomData;

use gst::prelude::*;
use rtppro_bitstream::nal::Syntax;
use rtppro_engine::nal::{MAX_DON_DIFF, NalUnitFilter};
use rtppro_engine::roi::{ParseError, Region};

use super::{NalStreamType, SpecChoice};
use crate::base::Properties;
use crate::base::roi_properties::RegionProperties;
use crate::sdp::v3c::TxMode;

/// Values of the `aggregate-mode` property: which NAL units may share an RTP packet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProAggregateMode")]
pub enum AggregateMode {
    #[default]
    #[enum_value(name = "One NAL unit in a packet at most", nick = "none")]
    None,
    #[enum_value(
        name = "Aggregate the NAL units of an access unit",
        nick = "zero-latency"
    )]
    ZeroLatency,
    #[enum_value(
        name = "Aggregate across access units, for up to max-ptime (draft-00 only)",
        nick = "max"
    )]
    Max,
}

/// Values of the `tx-mode` property: the transmission mode that draft-00 caps signal.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProV3cTxMode")]
pub enum TxModeChoice {
    #[default]
    #[enum_value(
        name = "As requested by downstream; otherwise SRST, or MRST when sending a subset",
        nick = "auto"
    )]
    Auto,
    #[enum_value(name = "One RTP stream on one transport", nick = "srst")]
    Srst,
    #[enum_value(name = "Several RTP streams on one transport", nick = "mrst")]
    Mrst,
    #[enum_value(name = "Several RTP streams on several transports", nick = "mrmt")]
    Mrmt,
}

impl TxModeChoice {
    pub fn mode(self) -> Option<TxMode> {
        match self {
            Self::Auto => None,
            Self::Srst => Some(TxMode::Srst),
            Self::Mrst => Some(TxMode::Mrst),
            Self::Mrmt => Some(TxMode::Mrmt),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct PayProperties<K> {
    pub spec: SpecChoice,
    pub tx_mode: TxModeChoice,
    pub aggregate_mode: AggregateMode,
    /// If `max_don_diff` or `id_pres` is `None` (never set), downstream's caps decide its value.
    pub max_don_diff: Option<u32>,
    pub id_pres: Option<u32>,
    /// The unparsed `ids` property. It is validated during negotiation, when an error can be posted
    /// on the bus.
    pub ids: Option<String>,
    pub min_temporal_id: u32,
    pub max_temporal_id: Option<u32>,
    pub config_interval: i32,
    pub level_of_detail: Option<u8>,
    pub regions: RegionProperties,
    kind: PhantomData<K>,
}

impl<K> PayProperties<K> {
    pub fn region_table(&self) -> Result<Vec<Region>, ParseError> {
        self.regions.table()
    }
}

fn temporal_id_spec(name: &str, blurb: &str, default: u8) -> glib::ParamSpec {
    glib::ParamSpecUInt::builder(name)
        .nick(name)
        .blurb(blurb)
        .maximum(NalUnitFilter::MAX_TEMPORAL_ID.into())
        .default_value(default.into())
        .mutable_playing()
        .build()
}

impl<K: NalStreamType> Properties for PayProperties<K> {
    fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = vec![
            glib::ParamSpecEnum::builder::<AggregateMode>("aggregate-mode")
                .nick("Aggregation")
                .blurb("Whether to aggregate small NAL units into one packet; uvgRTP receivers support only none")
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt::builder("max-don-diff")
                .nick("Maximum DON difference")
                .blurb("Value of sprop-max-don-diff; above 0, packets carry decoding order numbers, which a bitstream split over several RTP streams needs (unset: as downstream requests)")
                .maximum(MAX_DON_DIFF.into())
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("id-pres")
                .nick("Id field")
                .blurb("Where to write tile, submesh or displacement IDs for middleboxes to filter on (0: nowhere, 1: per packet, 2: per aggregated unit, unset: as downstream requests)")
                .maximum(2)
                .mutable_ready()
                .build(),
            glib::ParamSpecString::builder("ids")
                .nick("Ids")
                .blurb("Comma-separated IDs of the tiles, submeshes or displacements to send, such as 0,2 (empty: all)")
                .mutable_playing()
                .build(),
            temporal_id_spec("min-temporal-id", "Lowest temporal ID to send; lower layers can be sent in another RTP stream", 0),
            temporal_id_spec("max-temporal-id", "Highest temporal ID to send; higher layers are not sent", NalUnitFilter::MAX_TEMPORAL_ID),
            glib::ParamSpecInt::builder("config-interval")
                .nick("Parameter set interval")
                .blurb("Interval in seconds for repeating parameter sets at random access points, for receivers that join late (0: never, -1: at every random access point)")
                .minimum(-1)
                .maximum(3600)
                .mutable_playing()
                .build(),
        ];
        specs.extend(RegionProperties::specs());
        match K::SYNTAX {
            Syntax::Atlas => specs.extend([
                SpecChoice::spec(),
                glib::ParamSpecEnum::builder::<TxModeChoice>("tx-mode")
                    .nick("Transmission mode")
                    .blurb("Transmission mode to signal in draft-00 caps; use mrmt when the RTP streams are on different ports")
                    .mutable_ready()
                    .build(),
            ]),
            Syntax::Basemesh | Syntax::Displacement => specs.push(
                glib::ParamSpecInt::builder("lod")
                    .nick("Level of detail")
                    .blurb("Level of detail to signal in the output caps (-1: copy it from the input caps)")
                    .minimum(-1)
                    .maximum(u8::MAX.into())
                    .default_value(-1)
                    .mutable_playing()
                    .build(),
            ),
        }
        specs
    }

    fn set(&mut self, name: &str, value: &glib::Value) -> Option<()> {
        match name {
            "spec" => self.spec = value.get().ok()?,
            "tx-mode" => self.tx_mode = value.get().ok()?,
            "aggregate-mode" => self.aggregate_mode = value.get().ok()?,
            "max-don-diff" => self.max_don_diff = value.get().ok(),
            "id-pres" => self.id_pres = value.get().ok(),
            "ids" => self.ids = value.get().ok()?,
            "min-temporal-id" => self.min_temporal_id = value.get().ok()?,
            "max-temporal-id" => self.max_temporal_id = value.get().ok(),
            "config-interval" => self.config_interval = value.get().ok()?,
            "lod" => self.level_of_detail = value.get::<i32>().ok()?.try_into().ok(),
            _ => return self.regions.set(name, value),
        }
        Some(())
    }

    fn get(&self, name: &str) -> Option<glib::Value> {
        Some(match name {
            "spec" => self.spec.to_value(),
            "tx-mode" => self.tx_mode.to_value(),
            "aggregate-mode" => self.aggregate_mode.to_value(),
            "max-don-diff" => self.max_don_diff.unwrap_or(0).to_value(),
            "id-pres" => self.id_pres.unwrap_or(0).to_value(),
            "ids" => self.ids.to_value(),
            "min-temporal-id" => self.min_temporal_id.to_value(),
            "max-temporal-id" => self
                .max_temporal_id
                .unwrap_or(NalUnitFilter::MAX_TEMPORAL_ID.into())
                .to_value(),
            "config-interval" => self.config_interval.to_value(),
            "lod" => self.level_of_detail.map_or(-1, i32::from).to_value(),
            _ => return self.regions.get(name),
        })
    }
}
