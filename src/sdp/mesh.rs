// SPDX-License-Identifier: MPL-2.0

//! The parameters that `application/bmesh` and `application/vdmcd` add to those of V3C.

use rtppro_bitstream::nal::Syntax;
use rtppro_bitstream::vdmc::MeshProfile;
use rtppro_engine::nal::IdFieldPosition;

use super::parameters::{Parameter, Reader};
use super::v3c::read_id_place;
use super::value::{Encoding, Value};

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct MeshParameters {
    pub codec_group: Option<u8>,
    pub level: Option<u8>,
    pub level_of_detail: Option<u8>,
    pub sequence_set: Option<u8>,
    pub tier: Option<u8>,
    pub toolset: Option<u8>,
    pub sei: Vec<Vec<u8>>,
    pub ids: Vec<u16>,
    pub id_place: Option<IdFieldPosition>,
}

/// Returns the prefix of the parameter names for a stream type, and the name of the parameter that
/// lists its tile, submesh or displacement IDs (without `sprop-`).
pub fn names(syntax: Syntax) -> (&'static str, &'static str) {
    match syntax {
        Syntax::Atlas => ("v3c", "v3c-tile-id"),
        Syntax::Basemesh => ("bmesh", "bmesh-sm-id"),
        Syntax::Displacement => ("vdmcd", "vdmcd-id"),
    }
}

impl MeshParameters {
    /// Reads the V-DMC parameters for a stream type. For an atlas stream, all of them are unset.
    pub fn read(reader: &mut Reader, syntax: Syntax) -> Self {
        if syntax == Syntax::Atlas {
            return Self::default();
        }
        let (stream, ids) = names(syntax);
        let mut byte = |name: &str, max| reader.byte(&format!("{stream}-{name}"), max);
        Self {
            codec_group: byte("codec-idc", 127),
            level: byte("level-idc", 255),
            level_of_detail: byte("lod", 255),
            sequence_set: byte("seq-set", 15),
            tier: byte("tier-flag", 1),
            toolset: byte("toolset-idc", 255),
            sei: reader.nal_units(&format!("{stream}-sei")),
            ids: reader.ids(ids),
            id_place: read_id_place(reader, &format!("{ids}-pres")),
        }
    }

    /// Sets the profile, tier, level and parameter set ID from a parsed sequence parameter set.
    pub fn derive(&mut self, profile: MeshProfile, syntax: Syntax) {
        self.level = Some(profile.level);
        self.tier = Some(profile.tier);
        self.sequence_set = Some(profile.set_id);
        match syntax {
            Syntax::Basemesh => self.codec_group = Some(profile.profile),
            _ => self.toolset = Some(profile.profile),
        }
    }

    pub fn write(&self, syntax: Syntax) -> Vec<Parameter> {
        let (stream, ids) = names(syntax);
        let number = |value: Option<u8>| value.map(|value| Value::Number(value.into()));
        let sei = (!self.sei.is_empty()).then(|| Value::Binary(Encoding::Base64, self.sei.clone()));
        [
            (format!("{stream}-codec-idc"), number(self.codec_group)),
            (
                format!("{stream}-level-idc"),
                self.level.map(|level| Value::Level(level.into())),
            ),
            (format!("{stream}-lod"), number(self.level_of_detail)),
            (format!("{stream}-seq-set"), number(self.sequence_set)),
            (format!("{stream}-tier-flag"), number(self.tier)),
            (format!("{stream}-toolset-idc"), number(self.toolset)),
            (format!("sprop-{stream}-sei"), sei),
            (
                format!("sprop-{ids}"),
                (!self.ids.is_empty()).then(|| Value::Ids(self.ids.clone())),
            ),
            (
                format!("sprop-{ids}-pres"),
                number(self.id_place.map(|place| place as u8)),
            ),
        ]
        .into_iter()
        .filter_map(|(name, value)| Some(Parameter::fmtp(name, value?)))
        .collect()
    }
}
