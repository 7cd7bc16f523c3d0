// SPDX-License-Identifier: MPL-2.0

//! The implementation of the sink pad of `v3cmux`.

use std::sync::Mutex;

use gst::prelude::*;
use gst_base::prelude::AggregatorPadExt;
use gst_base::subclass::prelude::*;
use rtppro_bitstream::time::{MAX_TIME, Nanos};
use rtppro_bitstream::v3c::mux::{Chunk, InputStatus, Muxer};
use rtppro_bitstream::v3c::{ComponentFormat, Content, HeaderField, UnitHeader};

use crate::base::depay::{dons, loss};
use crate::base::v3c_caps as caps;
use crate::base::{ChangeTracked, lock};
use crate::sdp;
use crate::sdp::parameters::BadValue;
use crate::sdp::v3c::V3cParameters;

#[derive(Debug, Clone, Default)]
struct PadProperties {
    unit_header: Option<String>,
    parameter_set: Option<String>,
    atlas_data: Option<String>,
    common_atlas_data: Option<String>,
}

/// The V3C component that a sink pad carries, as determined from its caps and properties.
#[derive(Debug)]
struct ComponentInfo {
    header: UnitHeader,
    /// The video codec or NAL unit syntax of the stream. `None` for a stream of V3C parameter sets.
    coding: Option<ComponentFormat>,
    vps: Option<Vec<u8>>,
}

#[derive(Debug, Default)]
struct State {
    caps: Option<gst::Caps>,
    input: Option<ComponentInfo>,
    status: InputStatus,
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::MuxPad)]
pub struct MuxPad {
    #[property(
        name = "unit-header", get, set, type = Option<String>, member = unit_header,
        nick = "unit-header",
        blurb = "The component's V3C unit header in base16 or base64; needed after a standard video depayloader, whose caps have no unit header",
        mutable_ready
    )]
    #[property(
        name = "parameter-set", get, set, type = Option<String>, member = parameter_set,
        nick = "parameter-set",
        blurb = "The V3C parameter set in base16 or base64; needed if no input stream or caps provide a parameter set",
        mutable_ready
    )]
    #[property(
        name = "atlas-data", get, set, type = Option<String>, member = atlas_data,
        nick = "atlas-data",
        blurb = "Static atlas NAL units, as in sprop-v3c-atlas-data; needed if the atlas of this video component has no input stream",
        mutable_ready
    )]
    #[property(
        name = "common-atlas-data", get, set, type = Option<String>, member = common_atlas_data,
        nick = "common-atlas-data",
        blurb = "Static common atlas NAL units, as in sprop-v3c-common-atlas-data; needed if the common atlas has no input stream",
        mutable_ready
    )]
    properties: ChangeTracked<PadProperties>,
    state: Mutex<State>,
    /// The component's out-of-band parameter sets from the SDP.
    sdp_parameter_sets: Mutex<Vec<Vec<u8>>>,
}

#[glib::object_subclass]
impl ObjectSubclass for MuxPad {
    const NAME: &'static str = "GstRtpProV3cMuxPad";
    type Type = super::MuxPad;
    type ParentType = gst_base::AggregatorPad;
}

#[glib::derived_properties]
impl ObjectImpl for MuxPad {}

impl GstObjectImpl for MuxPad {}

impl PadImpl for MuxPad {}

impl AggregatorPadImpl for MuxPad {}

/// The error when the caps and properties of a sink pad do not describe a valid V3C component.
#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error(transparent)]
    BadValue(#[from] BadValue),
    #[error("the caps have no V3C unit header: set the pad's unit-header property")]
    NoUnitHeader,
    #[error("a unit of type {0} cannot hold {1}")]
    WrongUnitType(u8, String),
}

impl MuxPad {
    /// Determines the pad's component from the caps and the pad properties, and passes any
    /// out-of-band NAL units to `muxer`. Properties take precedence over caps.
    fn input(
        &self,
        fields: &gst::StructureRef,
        muxer: &mut Muxer,
    ) -> Result<ComponentInfo, InputError> {
        let mut parameters = sdp::caps::read(fields);
        let properties = self.properties.get();
        for (name, text) in [
            ("v3c-unit-header", &properties.unit_header),
            ("v3c-parameter-set", &properties.parameter_set),
            ("v3c-atlas-data", &properties.atlas_data),
            ("v3c-common-atlas-data", &properties.common_atlas_data),
        ] {
            if let Some(text) = text {
                parameters.set(name, text);
            }
        }
        let mut reader = parameters.reader();
        let stated = V3cParameters::read(&mut reader);
        reader.bad.first().map_or(Ok(()), |bad| Err(bad.clone()))?;

        let header = stated
            .unit_header
            .or(caps::default_unit_header(fields.name()));
        let header = header.ok_or(InputError::NoUnitHeader)?;
        if !header.content().is_some_and(|content| {
            caps::of_content(content)
                .iter()
                .any(|allowed| allowed.name() == fields.name())
        }) {
            return Err(InputError::WrongUnitType(
                header.kind(),
                fields.name().to_string(),
            ));
        }
        let atlas = header.get(HeaderField::AtlasId).unwrap_or(0);
        muxer.add_out_of_band(
            UnitHeader::ATLAS.with(HeaderField::AtlasId, atlas),
            stated.atlas_data,
        );
        muxer.add_out_of_band(UnitHeader::COMMON_ATLAS, stated.common_atlas_data);
        let codec = caps::CODECS
            .into_iter()
            .find(|&codec| caps::video(codec).name() == fields.name());
        muxer.add_out_of_band(header, lock(&self.sdp_parameter_sets).clone());
        Ok(ComponentInfo {
            header,
            coding: codec.map(ComponentFormat::Video).or(header
                .content()
                .and_then(Content::syntax)
                .map(ComponentFormat::Nal)),
            vps: stated.parameter_set,
        })
    }
}

impl super::MuxPad {
    pub fn reset(&self) {
        *lock(&self.imp().state) = State::default();
    }

    pub fn set_caps(&self, caps: gst::Caps) {
        let mut state = lock(&self.imp().state);
        state.caps = Some(caps);
        state.input = None;
    }

    pub fn status(&self) -> InputStatus {
        let status = lock(&self.imp().state).status;
        InputStatus {
            carries_parameter_sets: self.has_parameter_sets(),
            has_ended: self.is_eos(),
            ..status
        }
    }

    pub fn set_sdp_parameter_sets(&self, units: Vec<Vec<u8>>) {
        *lock(&self.imp().sdp_parameter_sets) = units;
    }

    fn has_parameter_sets(&self) -> bool {
        let is_vps = |caps: &gst::Caps| {
            caps.structure(0)
                .is_some_and(|fields| fields.has_name(caps::VPS))
        };
        let header = || sdp::value::binary(self.imp().properties.get().unit_header.as_deref()?);
        lock(&self.imp().state).caps.as_ref().is_some_and(is_vps)
            || header().is_some_and(|header| header == UnitHeader::VPS.0)
    }

    /// Returns the running time of `buffer`. A buffer without a timestamp gets the time that the
    /// preceding buffers on this pad have reached.
    pub fn time_of(&self, buffer: &gst::Buffer) -> Nanos {
        let segment = gst_base::prelude::AggregatorPadExtManual::segment(self);
        let time = segment
            .downcast_ref::<gst::ClockTime>()
            .and_then(|segment| segment.to_running_time_full(buffer.pts().or(buffer.dts())));
        let progress = lock(&self.imp().state).status.progress;
        time.map_or(progress.unwrap_or(0), |time| {
            time.positive().unwrap_or_default().nseconds().min(MAX_TIME)
        })
    }

    /// Passes `buffer` to the muxer. `source` is the index of this pad, and `now` is the arrival
    /// time.
    pub fn feed(
        &self,
        buffer: &gst::Buffer,
        source: usize,
        now: Nanos,
        muxer: &mut Muxer,
    ) -> Result<(), InputError> {
        let time = self.time_of(buffer);
        let state = &mut *lock(&self.imp().state);
        if buffer.size() == 0 {
            let end = time
                + buffer
                    .duration()
                    .map_or(0, |duration| duration.nseconds().min(MAX_TIME));
            state.status.note_gap(now, end);
            return Ok(());
        }
        let (Some(fields), Ok(data)) = (
            state.caps.as_ref().and_then(|caps| caps.structure(0)),
            buffer.map_readable(),
        ) else {
            return Ok(());
        };
        let ComponentInfo { header, coding, .. } = match &state.input {
            Some(input) => input,
            None => {
                let input = state.input.insert(self.imp().input(fields, muxer)?);
                if let Some(set) = &input.vps {
                    muxer.state_parameter_set(time, set);
                }
                &*input
            }
        };
        let chunk = Chunk {
            time,
            data: &data,
            dons: &dons(buffer).unwrap_or_default(),
            loss: loss(buffer),
            marker: buffer.flags().contains(gst::BufferFlags::MARKER),
        };
        let begun = match coding {
            Some(coding) => muxer
                .add(*header, *coding, source, &chunk)
                .unwrap_or_else(|cause| {
                    muxer.warnings.push(format!("A frame was dropped: {cause}"));
                    None
                }),
            None => {
                muxer.add_parameter_set(time, &data, chunk.loss.before);
                Some(time)
            }
        };
        state.status.note_data(now, begun);
        Ok(())
    }
}
