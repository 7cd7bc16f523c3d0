// SPDX-License-Identifier: MPL-2.0

//! A sink pad: which component it is, and its buffers as parts of that.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::subclass::prelude::*;

use crate::bitstream::time::{MAX_TIME, Nanos};
use crate::bitstream::v3c::{HeaderField, Muxer, Part, UnitHeader};
use crate::bitstream::video::Codec;
use crate::elements::base::depay::dons;
use crate::elements::base::v3c_caps as caps;
use crate::elements::base::{
    Properties, PropertyHooks, Settable, accessors, lock, object_properties,
};
use crate::sdp;
use crate::sdp::v3c::V3cParameters;

#[derive(Debug, Clone, Default)]
struct PadProperties {
    unit_header: Option<String>,
    parameter_set: Option<String>,
    atlas_data: Option<String>,
    common_atlas_data: Option<String>,
}

impl Properties for PadProperties {
    fn specs() -> Vec<glib::ParamSpec> {
        [
            ("unit-header", "The component's V3C unit header in base16 or base64; set it behind a stock depayloader, whose caps have none"),
            ("parameter-set", "The V3C parameter set in base16 or base64; set it when no pad and no caps have one"),
            ("atlas-data", "Static atlas NAL units, as in sprop-v3c-atlas-data; set it when this video's atlas has no stream"),
            ("common-atlas-data", "Static common atlas NAL units, as in sprop-v3c-common-atlas-data; set it when they have no stream"),
        ]
        .map(|(name, blurb)| glib::ParamSpecString::builder(name).nick(name).blurb(blurb).mutable_ready().build())
        .into()
    }

    accessors!("unit-header" => unit_header, "parameter-set" => parameter_set, "atlas-data" => atlas_data, "common-atlas-data" => common_atlas_data);
}

#[derive(Debug)]
struct Input {
    header: UnitHeader,
    codec: Option<Codec>,
    vps: Option<Vec<u8>>,
}

#[derive(Debug, Default)]
struct State {
    caps: Option<gst::Caps>,
    input: Option<Input>,
    /// No later buffer has an earlier time, but for reordered frames within a group.
    progress: Option<Nanos>,
}

glib::wrapper! {
    pub struct MuxPad(ObjectSubclass<Imp>) @extends gst_base::AggregatorPad, gst::Pad, gst::Object;
}

#[derive(Default)]
pub struct Imp {
    properties: Settable<PadProperties>,
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for Imp {
    const NAME: &'static str = "GstRtpProV3cMuxPad";
    type Type = MuxPad;
    type ParentType = gst_base::AggregatorPad;
}

impl PropertyHooks for Imp {}

impl ObjectImpl for Imp {
    object_properties!(PadProperties);
}

impl GstObjectImpl for Imp {}

impl PadImpl for Imp {}

impl AggregatorPadImpl for Imp {}

impl Imp {
    /// What caps and properties say. Properties win.
    fn input(&self, fields: &gst::StructureRef, muxer: &mut Muxer) -> Result<Input, String> {
        let (mut parameters, properties) = (sdp::caps::read(fields), self.properties.get());
        for spec in PadProperties::specs() {
            if let Some(Ok(Some(text))) = properties
                .get(spec.name())
                .map(|value| value.get::<Option<String>>())
            {
                parameters.set(&format!("v3c-{}", spec.name()), &text);
            }
        }
        let mut reader = parameters.reader();
        let stated = V3cParameters::read(&mut reader);
        reader
            .bad
            .first()
            .map_or(Ok(()), |bad| Err(bad.to_string()))?;

        let header = stated.unit_header.or(caps::usual_header(fields.name()));
        let header =
            header.ok_or("its caps have no V3C unit header: set the pad's property unit-header")?;
        if !header.content().is_some_and(|content| {
            caps::of_content(content)
                .iter()
                .any(|allowed| allowed.name() == fields.name())
        }) {
            return Err(format!(
                "a unit of type {} cannot hold {}",
                header.kind(),
                fields.name()
            ));
        }
        let atlas = header.get(HeaderField::AtlasId).unwrap_or(0);
        muxer.add_static(
            UnitHeader::ATLAS.with(HeaderField::AtlasId, atlas),
            stated.atlas_data,
        );
        muxer.add_static(UnitHeader::COMMON_ATLAS, stated.common_atlas_data);
        let codec = caps::CODECS
            .into_iter()
            .find(|&codec| caps::video(codec).name() == fields.name());
        Ok(Input {
            header,
            codec,
            vps: stated.parameter_set,
        })
    }
}

impl MuxPad {
    pub fn reset(&self) {
        *lock(&self.imp().state) = State::default();
    }

    pub fn set_caps(&self, caps: gst::Caps) {
        let mut state = lock(&self.imp().state);
        (state.caps, state.input) = (Some(caps), None);
    }

    pub fn progress(&self) -> Option<Nanos> {
        lock(&self.imp().state).progress
    }

    /// When `buffer` is presented. One without a time goes with the one before.
    pub fn time_of(&self, buffer: &gst::Buffer) -> Nanos {
        let segment = gst_base::prelude::AggregatorPadExtManual::segment(self);
        let time = segment
            .downcast_ref::<gst::ClockTime>()
            .and_then(|segment| segment.to_running_time_full(buffer.pts().or(buffer.dts())));
        time.map_or(self.progress().unwrap_or(0), |time| {
            time.positive().unwrap_or_default().nseconds().min(MAX_TIME)
        })
    }

    /// Gives `buffer` to the muxer, and returns whether it was valid.
    pub fn feed(
        &self,
        buffer: &gst::Buffer,
        source: usize,
        muxer: &mut Muxer,
    ) -> Result<bool, String> {
        let time = self.time_of(buffer);
        let state = &mut *lock(&self.imp().state);
        let is_gap = buffer.size() == 0;
        let end = time
            + buffer
                .duration()
                .filter(|_| is_gap)
                .map_or(0, |duration| duration.nseconds().min(MAX_TIME));
        state.progress = state.progress.max(Some(end));
        let (Some(fields), Ok(data), false) = (
            state.caps.as_ref().and_then(|caps| caps.structure(0)),
            buffer.map_readable(),
            is_gap,
        ) else {
            return Ok(true);
        };
        let Input { header, codec, .. } = match &state.input {
            Some(input) => input,
            None => {
                let input = state.input.insert(self.imp().input(fields, muxer)?);
                input
                    .vps
                    .iter()
                    .for_each(|set| muxer.state_parameter_set(time, set));
                &*input
            }
        };
        let part = match (codec, header.content().and_then(|content| content.syntax())) {
            (Some(codec), _) => Some(Part::of_video(*header, time, source, *codec, &data)),
            (_, Some(syntax)) => Part::of_nal_stream(
                *header,
                time,
                source,
                syntax,
                &data,
                &dons(buffer).unwrap_or_default(),
            ),
            (None, None) => {
                muxer.add_parameter_set(time, data.to_vec());
                return Ok(true);
            }
        };
        Ok(part.map(|part| muxer.add(part)).is_some())
    }
}
