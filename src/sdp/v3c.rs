// SPDX-License-Identifier: MPL-2.0

//! The format parameters of `application/v3c`, which video and V-DMC streams also use.

use rtppro_bitstream::v3c::{HeaderField, Profile, UnitHeader, Vps};
use rtppro_engine::nal::{IdFieldPosition, MAX_DON_DIFF, Spec};

use super::parameters::{Line, Parameter, Reader};
use super::value::{self, Encoding, Value};

/// The transmission mode (`tx-mode`): whether one or several RTP streams and transports carry a
/// bitstream. Only draft-00 of the V3C payload format has this parameter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TxMode {
    Srst,
    Mrst,
    Mrmt,
}

impl TxMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Srst => "SRST",
            Self::Mrst => "MRST",
            Self::Mrmt => "MRMT",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        [Self::Srst, Self::Mrst, Self::Mrmt]
            .into_iter()
            .find(|mode| mode.name().eq_ignore_ascii_case(text))
    }
}

/// The parameters that each hold one field of the V3C unit header, with their maximum values.
const HEADER_FIELDS: [(&str, HeaderField, u8); 6] = [
    ("v3c-vps-id", HeaderField::VpsId, 15),
    ("v3c-atlas-id", HeaderField::AtlasId, 63),
    ("v3c-attr-idx", HeaderField::AttributeIndex, 127),
    ("v3c-attr-part-idx", HeaderField::PartitionIndex, 31),
    ("v3c-map-idx", HeaderField::MapIndex, 15),
    ("v3c-aux-video-flag", HeaderField::Auxiliary, 1),
];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct V3cParameters {
    /// The V3C unit header, from `v3c-unit-header` or else assembled from the per-field parameters.
    pub unit_header: Option<UnitHeader>,
    pub parameter_set: Option<Vec<u8>>,
    pub tile_ids: Vec<u16>,
    pub tile_id_place: Option<IdFieldPosition>,
    pub atlas_data: Vec<Vec<u8>>,
    pub common_atlas_data: Vec<Vec<u8>>,
    pub sei: Vec<Vec<u8>>,
    pub level: Option<u8>,
    pub tier: Option<u8>,
    pub codec_group: Option<u8>,
    pub toolset: Option<u8>,
    pub reconstruction: Option<u8>,
    pub max_don_diff: Option<u16>,
    pub tx_mode: Option<TxMode>,
}

pub fn read_id_place(reader: &mut Reader, name: &str) -> Option<IdFieldPosition> {
    reader
        .essential(|reader| reader.number(name, 0..=2))
        .and_then(IdFieldPosition::from_number)
}

fn read_unit_header(reader: &mut Reader) -> Option<UnitHeader> {
    let whole = reader.read("v3c-unit-header", "4 bytes in base64 or base16", |text| {
        // GStreamer parses an untyped caps value of only digits as a number, which drops the
        // leading zeros. Restore them.
        let text = &if matches!(text.len(), 1 | 7) {
            format!("{text:0>8}")
        } else {
            text.into()
        };
        let sized = |bytes: Option<Vec<u8>>| bytes?.try_into().ok();
        sized(value::binary(text))
            .or(sized(value::base64(text)))
            .map(UnitHeader)
    });
    let mut parts = reader
        .number("v3c-unit-type", 1..=31)
        .map(|kind| UnitHeader::of_type(kind as u8));
    for (name, field, max) in HEADER_FIELDS {
        if let (Some(value), Some(header)) = (reader.byte(name, max), &mut parts) {
            *header = header.with(field, value);
        }
    }
    whole.or(parts)
}

impl V3cParameters {
    pub fn read(reader: &mut Reader) -> Self {
        let vps = |text: &str| value::binary(text).filter(|vps| vps.len() <= Vps::MAX_LEN);
        Self {
            unit_header: read_unit_header(reader),
            parameter_set: reader.read(
                "v3c-parameter-set",
                "up to 64 KiB in base64 or base16",
                vps,
            ),
            tile_ids: reader.ids("v3c-tile-id"),
            tile_id_place: read_id_place(reader, "v3c-tile-id-pres"),
            atlas_data: reader.nal_units("v3c-atlas-data"),
            common_atlas_data: reader.nal_units("v3c-common-atlas-data"),
            sei: reader.nal_units("v3c-sei"),
            level: reader.byte("v3c-ptl-level-idc", 255),
            tier: reader.byte("v3c-ptl-tier-flag", 1),
            codec_group: reader.byte("v3c-ptl-codec-idc", 127),
            toolset: reader.byte("v3c-ptl-toolset-idc", 255),
            reconstruction: reader.byte("v3c-ptl-rec-idc", 255),
            max_don_diff: reader
                .essential(|reader| reader.number("max-don-diff", 0..=MAX_DON_DIFF.into()))
                .map(|diff| diff as u16),
            tx_mode: reader
                .essential(|reader| reader.read("tx-mode", "SRST, MRST or MRMT", TxMode::parse)),
        }
    }

    /// Overwrites the profile, tier and level with the values in the V3C parameter set, if there is
    /// one. The signalled values are required to match the parameter set.
    pub fn derive_profile(&mut self) {
        if let Some(profile) = self
            .parameter_set
            .as_deref()
            .and_then(|vps| Profile::parse(vps).ok())
        {
            self.level = Some(profile.level);
            self.tier = Some(profile.tier);
            self.codec_group = Some(profile.codec_group);
            self.toolset = Some(profile.toolset);
            self.reconstruction = Some(profile.reconstruction);
        }
    }

    /// Returns the parameters with the names, encodings and SDP attributes that `spec` defines.
    /// `of_atlas` is true if they are for the media line of an atlas stream.
    pub fn write(&self, spec: Spec, of_atlas: bool) -> Vec<Parameter> {
        let (prefix, encoding, v3c_line) = match spec {
            Spec::Draft00 => ("", Encoding::Base16, Line::Fmtp),
            Spec::Rfc10034 => ("sprop-", Encoding::Base64, Line::V3cFmtp),
        };
        let atlas_line = if of_atlas { Line::Fmtp } else { v3c_line };
        let binary = |items: &[Vec<u8>]| {
            (!items.is_empty()).then(|| Value::Binary(encoding, items.to_vec()))
        };
        let number = |value: Option<u8>| value.map(|value| Value::Number(value.into()));
        let header = self.unit_header.map(|header| header.0.to_vec());
        let tile_ids = (!self.tile_ids.is_empty()).then(|| Value::Ids(self.tile_ids.clone()));
        let tx_mode = self.tx_mode.filter(|_| spec == Spec::Draft00);
        [
            (
                prefix,
                "v3c-unit-header",
                v3c_line,
                binary(header.as_slice()),
            ),
            (
                prefix,
                "v3c-parameter-set",
                v3c_line,
                binary(self.parameter_set.as_slice()),
            ),
            (prefix, "v3c-tile-id", atlas_line, tile_ids),
            (
                prefix,
                "v3c-tile-id-pres",
                atlas_line,
                number(self.tile_id_place.map(|place| place as u8)),
            ),
            (
                prefix,
                "v3c-atlas-data",
                atlas_line,
                binary(&self.atlas_data),
            ),
            (
                prefix,
                "v3c-common-atlas-data",
                atlas_line,
                binary(&self.common_atlas_data),
            ),
            (prefix, "v3c-sei", atlas_line, binary(&self.sei)),
            (
                "",
                "v3c-ptl-level-idc",
                v3c_line,
                self.level.map(|level| Value::Level(level.into())),
            ),
            ("", "v3c-ptl-tier-flag", v3c_line, number(self.tier)),
            ("", "v3c-ptl-codec-idc", v3c_line, number(self.codec_group)),
            ("", "v3c-ptl-toolset-idc", v3c_line, number(self.toolset)),
            ("", "v3c-ptl-rec-idc", v3c_line, number(self.reconstruction)),
            (
                "sprop-",
                "max-don-diff",
                v3c_line,
                self.max_don_diff.map(|diff| Value::Number(diff.into())),
            ),
            (
                "",
                "tx-mode",
                Line::Fmtp,
                tx_mode.map(|mode| Value::Word(mode.name())),
            ),
        ]
        .into_iter()
        .filter_map(|(prefix, name, line, value)| {
            Some(Parameter {
                name: format!("{prefix}{name}"),
                value: value?,
                line,
            })
        })
        .collect()
    }
}
