// SPDX-License-Identifier: MPL-2.0

//! The format parameters of H.264, H.265 and H.266 components (RFC 6184, RFC 7798, RFC 9328).

use rtppro_bitstream::v3c::{ParameterSetCache, ParameterSetType};
use rtppro_bitstream::video::{Codec, unescape};

use super::parameters::{Parameter, Parameters};
use super::value::{self, Encoding, Value};

const H264_SETS: &str = "sprop-parameter-sets";
const SETS: [(&str, ParameterSetType); 3] = [
    ("sprop-vps", ParameterSetType::Video),
    ("sprop-sps", ParameterSetType::Sequence),
    ("sprop-pps", ParameterSetType::Picture),
];

/// The names of the format parameters that carry video parameter sets, in decoding order.
pub fn set_names() -> impl Iterator<Item = &'static str> {
    SETS.into_iter().map(|(name, _)| name).chain([H264_SETS])
}

pub fn read_parameter_sets(parameters: &Parameters) -> Vec<Vec<u8>> {
    let lists = set_names().filter_map(|name| parameters.get(name));
    lists
        .flat_map(|(_, list)| list.split(','))
        .filter_map(value::base64)
        .filter(|unit| unit.len() > 1)
        .collect()
}

pub fn write_parameter_sets(codec: Codec, sets: &ParameterSetCache) -> Vec<Parameter> {
    let list = |name: &str, only: Option<ParameterSetType>| {
        let chosen = sets
            .sets()
            .filter(|(kind, _)| only.is_none_or(|only| only == *kind));
        let units: Vec<_> = chosen.map(|(_, unit)| unit.to_vec()).collect();
        (!units.is_empty()).then(|| Parameter::fmtp(name, Value::Binary(Encoding::Base64, units)))
    };
    match codec {
        Codec::H264 => Vec::from_iter(list(H264_SETS, None)),
        Codec::H265 | Codec::H266 => SETS
            .into_iter()
            .filter_map(|(name, kind)| list(name, Some(kind)))
            .collect(),
    }
}

/// Returns the profile, tier and level parameters, read from their fixed offsets in the sequence
/// parameter set.
pub fn write_profile(codec: Codec, sequence_set: &[u8]) -> Vec<Parameter> {
    let numbers = |profile: u8, tier: u8, level: u8| {
        [
            ("profile-id", profile),
            ("tier-flag", tier),
            ("level-id", level),
        ]
        .map(|(name, value)| Parameter::fmtp(name, Value::Number(value.into())))
        .into()
    };
    match (codec, &unescape(sequence_set)[..]) {
        (Codec::H264, &[_, profile, constraints, level, ..]) => {
            let bytes = vec![vec![profile, constraints, level]];
            vec![Parameter::fmtp(
                "profile-level-id",
                Value::Binary(Encoding::Base16, bytes),
            )]
        }
        (Codec::H265, &[_, _, _, first, _, _, _, _, _, _, _, _, _, _, level, ..]) => {
            numbers(first & 31, first >> 5 & 1, level)
        }
        (Codec::H266, &[_, _, _, flags, first, level, ..]) if flags & 1 == 1 => {
            numbers(first >> 1, first & 1, level)
        }
        _ => Vec::new(),
    }
}
