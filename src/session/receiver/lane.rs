// SPDX-License-Identifier: MPL-2.0

//! From the packets of one SSRC through a depayloader to the muxer.

use gst::prelude::*;
use rtppro_bitstream::video::Codec;
use rtppro_engine::nal::Spec;

use super::fragments;
use super::plan::{Format, Plan};
use crate::base::nal::SpecChoice;
use crate::base::transport::error::{Result, failed};
use crate::base::v3c_caps;
use crate::session::stock::{add_row, make, pad};
use crate::v3c::MuxPad;

/// A stream has one lane, or with `tx-mode=MRST` one for each SSRC.
pub struct Lane {
    /// Where the packets of each payload type go in.
    pub inputs: Vec<(u8, gst::Pad)>,
    /// From the muxer up.
    pub elements: Vec<gst::Element>,
}

fn depayloaders(format: &Format, spec: SpecChoice) -> Result<Vec<gst::Element>> {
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
    // Its own access units would end at each marker, and senders differ in where they set that.
    let filter = make("capsfilter")?;
    let mut units = v3c_caps::video_units(codec);
    units.set("alignment", "nal");
    filter.set_property("caps", gst::Caps::from(units));
    Ok(vec![depayloader, filter])
}

impl Lane {
    /// Adds the elements to `bin`. `feedback` goes before the first format's depayloader.
    pub fn new(
        plan: &Plan,
        bin: &gst::Bin,
        muxer: &gst::Element,
        spec: SpecChoice,
        mut feedback: Option<gst::Element>,
    ) -> Result<Self> {
        let output = muxer
            .request_pad_simple("sink_%u")
            .and_downcast::<MuxPad>()
            .ok_or_else(|| failed("the muxer gives no pad"))?;
        for parameter in plan.for_muxer.write(Spec::Draft00, false) {
            output.set_property(
                parameter.name.trim_start_matches("v3c-"),
                parameter.value.to_string(),
            );
        }
        output.set_stated_sets(plan.stated_sets.clone());
        let funnel = (plan.formats.len() > 1)
            .then(|| make("funnel"))
            .transpose()?;
        let mut this = Self {
            inputs: Vec::new(),
            elements: Vec::from_iter(funnel.clone()),
        };
        add_row(bin, &this.elements)?;
        for format in &plan.formats {
            let row: Vec<_> = feedback
                .take()
                .into_iter()
                .chain(depayloaders(format, spec)?)
                .collect();
            add_row(bin, &row)?;
            if let Some(funnel) = &funnel {
                row[row.len() - 1].link(funnel).map_err(failed)?;
            }
            this.inputs
                .push((format.payload_type, pad(&row[0], "sink")?));
            this.elements.extend(row.into_iter().rev());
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
