// SPDX-License-Identifier: MPL-2.0

//! The properties of the NAL unit payloaders.

use std::marker::PhantomData;

use gst::prelude::*;
use rtppro_bitstream::nal::Syntax;
use rtppro_engine::nal::{MAX_DON_DIFF, Subset};
use rtppro_engine::roi::{ParseError, Region};

use super::{Kind, SpecChoice};
use crate::base::Properties;
use crate::base::roi_properties::RegionProperties;
use crate::sdp::v3c::TxMode;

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

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, glib::Enum)]
#[enum_type(name = "GstRtpProV3cTxMode")]
pub enum TxModeChoice {
    #[default]
    #[enum_value(
        name = "As downstream asks; else SRST, or MRST for a subset",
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
    /// Downstream chooses these two unless they have been set.
    pub max_don_diff: Option<u32>,
    pub id_pres: Option<u32>,
    /// It is checked when the stream starts, where there is a bus to report on.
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
        .maximum(Subset::MAX_TEMPORAL_ID.into())
        .default_value(default.into())
        .mutable_playing()
        .build()
}

impl<K: Kind> Properties for PayProperties<K> {
    fn specs() -> Vec<glib::ParamSpec> {
        let mut specs = vec![
            glib::ParamSpecEnum::builder::<AggregateMode>("aggregate-mode")
                .nick("Aggregation")
                .blurb("Let small NAL units share a packet to save packets; uvgRTP reads only none")
                .mutable_playing()
                .build(),
            glib::ParamSpecUInt::builder("max-don-diff")
                .nick("Largest DON difference")
                .blurb("Set it above 0 to send decoding order numbers, as a bitstream over several streams needs (unset: as downstream asks)")
                .maximum(MAX_DON_DIFF.into())
                .mutable_ready()
                .build(),
            glib::ParamSpecUInt::builder("id-pres")
                .nick("Id field")
                .blurb("Write tile, submesh or displacement ids for middleboxes to filter on: 1 per packet, 2 per aggregated unit (unset: as downstream asks)")
                .maximum(2)
                .mutable_ready()
                .build(),
            glib::ParamSpecString::builder("ids")
                .nick("Ids")
                .blurb("Send only these tiles, submeshes or displacements, as in 0,2 (empty: all)")
                .mutable_playing()
                .build(),
            temporal_id_spec("min-temporal-id", "Raise it to leave lower temporal layers to another stream", 0),
            temporal_id_spec("max-temporal-id", "Lower it to leave higher temporal layers out", Subset::MAX_TEMPORAL_ID),
            glib::ParamSpecInt::builder("config-interval")
                .nick("Parameter set interval")
                .blurb("For late receivers, repeat parameter sets at a random access point after so many seconds (0: never, -1: at each)")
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
                    .blurb("What draft-00 caps say of the session; set mrmt when its streams use several ports")
                    .mutable_ready()
                    .build(),
            ]),
            Syntax::Basemesh | Syntax::Displacement => specs.push(
                glib::ParamSpecInt::builder("lod")
                    .nick("Level of detail")
                    .blurb("Set it to state the stream's level of detail in the caps (-1: as the input caps do)")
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
                .unwrap_or(Subset::MAX_TEMPORAL_ID.into())
                .to_value(),
            "config-interval" => self.config_interval.to_value(),
            "lod" => self.level_of_detail.map_or(-1, i32::from).to_value(),
            _ => return self.regions.get(name),
        })
    }
}
