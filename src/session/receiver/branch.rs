// SPDX-License-Identifier: MPL-2.0

//! Builds the depayloader branch that connects the RTP packets of one SSRC to a sink pad of the
//! muxer.

use gst::prelude::*;
use rtppro_bitstream::video::Codec;
use rtppro_engine::nal::Spec;

use super::fragments;
use super::stream_config::{PayloadFormat, StreamConfig};
use crate::base::nal::SpecChoice;
use crate::base::transport::error::{Result, failed};
use crate::base::v3c_caps;
use crate::session::stock::{add_chain, make, pad};
use crate::v3c::MuxPad;

/// The depayloaders between `rtpbin` and one muxer pad. A stream normally has one branch. With
/// `tx-mode` MRST or MRMT, it has one branch per SSRC.
pub struct DepayBranch {
    /// The branch's sink pad for each payload type.
    pub inputs: Vec<(u8, gst::Pad)>,
    /// The elements of the branch, ordered from downstream to upstream.
    pub elements: Vec<gst::Element>,
}

fn depayloaders(format: &PayloadFormat, spec: SpecChoice) -> Result<Vec<gst::Element>> {
    let depayloader = make(&format.depayloader)?;
    let codec = match &format.depayloader[..] {
        "rtph264depay" => Codec::H264,
        "rtph265depay" => Codec::H265,
        "rtph266depay" => Codec::H266,
        name => {
            if name == "rtpv3cdepay" {
                depayloader.set_property("spec", spec);
            }
            return Ok(vec![depayloader]);
        }
    };
    fragments::guard(&pad(&depayloader, "sink")?, codec);
    // Make the depayloader output single NAL units. With access unit alignment it would end an
    // access unit at every RTP marker bit, and senders differ in where they set that bit.
    let filter = make("capsfilter")?;
    let mut units = v3c_caps::video_units(codec);
    units.set("alignment", "nal");
    filter.set_property("caps", gst::Caps::from(units));
    Ok(vec![depayloader, filter])
}

impl DepayBranch {
    /// Creates the branch in `bin` and links it to a new muxer pad. The `feedback` element, if
    /// given, is placed upstream of the depayloader for the first payload format.
    pub fn new(
        config: &StreamConfig,
        bin: &gst::Bin,
        muxer: &gst::Element,
        spec: SpecChoice,
        mut feedback: Option<gst::Element>,
    ) -> Result<Self> {
        let output = muxer
            .request_pad_simple("sink_%u")
            .and_downcast::<MuxPad>()
            .ok_or_else(|| failed("could not request a sink pad from v3cmux"))?;
        for parameter in config.muxer_parameters.write(Spec::Draft00, false) {
            output.set_property(
                parameter.name.trim_start_matches("v3c-"),
                parameter.value.to_string(),
            );
        }
        output.set_sdp_parameter_sets(config.sdp_parameter_sets.clone());
        let funnel = (config.formats.len() > 1)
            .then(|| make("funnel"))
            .transpose()?;
        let mut this = Self {
            inputs: Vec::new(),
            elements: Vec::from_iter(funnel.clone()),
        };
        add_chain(bin, &this.elements)?;
        for format in &config.formats {
            let chain: Vec<_> = feedback
                .take()
                .into_iter()
                .chain(depayloaders(format, spec)?)
                .collect();
            add_chain(bin, &chain)?;
            if let Some(funnel) = &funnel {
                chain[chain.len() - 1].link(funnel).map_err(failed)?;
            }
            this.inputs
                .push((format.payload_type, pad(&chain[0], "sink")?));
            this.elements.extend(chain.into_iter().rev());
        }
        pad(&this.elements[0], "src")?
            .link(&output)
            .map_err(failed)?;
        Ok(this)
    }

    pub fn input(&self, payload_type: u8) -> Option<&gst::Pad> {
        self.inputs
            .iter()
            .find(|(own, _)| *own == payload_type)
            .map(|(_, pad)| pad)
    }

    pub fn is_linked(&self) -> bool {
        self.inputs.iter().any(|(_, pad)| pad.is_linked())
    }
}
