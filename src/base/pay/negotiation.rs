// SPDX-License-Identifier: MPL-2.0

//! Negotiates a payloader's settings and output caps with downstream.

use gst::prelude::*;
use gst_rtp::RTPBasePayload;
use gst_rtp::prelude::*;
use rtppro_engine::CLOCK_RATE;

use super::{Context, Description, PayFormat, Settings};
use crate::base::NegotiationError;
use crate::base::log;
use crate::sdp::caps;
use crate::sdp::parameters::Parameters;

/// The state of a payloader's caps negotiation: the output caps and the inputs they depend on.
pub struct Negotiation<F: PayFormat> {
    pub properties: F::Properties,
    input: gst::Structure,
    /// Downstream's caps, after one value has been chosen for each field that offers alternatives.
    peer: gst::Structure,
    reordered: bool,
    running: Option<Settings<F>>,
    pub description: Option<Description<F>>,
    /// The caps fields that were last passed to the base class's `set_outcaps`.
    fields: Option<gst::Structure>,
}

/// Returns downstream's preferred caps structure among those that match the pad template. If none
/// matches, the error names the conflicting field where possible.
fn preferred_peer_caps(pad: &gst::Pad) -> Result<gst::Structure, NegotiationError> {
    let ours = pad.pad_template_caps();
    if let Some(preferred_peer_caps) = pad.peer_query_caps(Some(&ours)).structure(0) {
        return Ok(preferred_peer_caps.to_owned());
    }
    let theirs = pad.peer_query_caps(None);
    let conflict = ours
        .structure(0)
        .zip(theirs.structure(0))
        .and_then(|(ours, theirs)| {
            ours.iter().find_map(|(name, value)| {
                let asked = theirs
                    .value(name)
                    .ok()
                    .filter(|asked| !asked.can_intersect(value))?;
                let asked = asked.serialize().ok()?;
                let value = value.serialize().ok()?;
                Some(caps::Conflict {
                    name: name.to_string(),
                    asked: asked.into(),
                    value: value.into(),
                })
            })
        });
    Err(conflict.map_or(
        NegotiationError::NoCommonCaps(theirs),
        NegotiationError::Conflict,
    ))
}

impl<F: PayFormat> Negotiation<F> {
    pub fn new(
        element: &RTPBasePayload,
        properties: F::Properties,
        input: gst::Structure,
        reordered: bool,
        description: Option<Description<F>>,
        running: Option<Settings<F>>,
    ) -> Result<(Self, Settings<F>), NegotiationError> {
        let peer = preferred_peer_caps(element.src_pad())?;
        let mut this = Self {
            properties,
            input,
            peer,
            reordered,
            running,
            description,
            fields: None,
        };
        let no_parameters = Parameters::default();
        let context = this.context(element, &no_parameters);
        let preferred = F::negotiate(&context)
            .map(|own| F::parameters(&context, &own, this.description.as_ref()));
        this.peer = caps::choose(&this.peer, &preferred.unwrap_or_default());
        let settings = F::negotiate(&this.context(element, &caps::read(&this.peer)))?;
        Ok((this, settings))
    }

    fn context<'a>(&'a self, element: &RTPBasePayload, peer: &'a Parameters) -> Context<'a, F> {
        Context {
            properties: &self.properties,
            input: &self.input,
            peer,
            reordered: self.reordered,
            running: self.running.as_ref(),
            max_ptime: element.max_ptime().try_into().ok(),
        }
    }

    /// Returns whether the output caps have been set.
    pub fn is_done(&self) -> bool {
        self.fields.is_some()
    }

    /// Computes the output caps, and sets them if they differ from the caps set previously.
    pub fn apply(
        &mut self,
        element: &RTPBasePayload,
        settings: &Settings<F>,
    ) -> Result<(), NegotiationError> {
        let asked = caps::read(&self.peer);
        let parameters = F::parameters(
            &self.context(element, &asked),
            settings,
            self.description.as_ref(),
        );
        let mut fields = caps::write(&parameters, &self.peer)?;
        let mut attributes = gst::Structure::new_empty(fields.name());
        F::attributes(&self.context(element, &asked), &mut attributes);
        for (name, value) in attributes
            .iter()
            .filter(|(name, _)| !self.peer.has_field(*name))
        {
            fields.set_value(name, value.clone());
        }
        if self.fields.as_ref() != Some(&fields) {
            let name = self
                .peer
                .get("encoding-name")
                .unwrap_or(F::ENCODING_NAMES[0]);
            log::debug!(element, "Setting the output caps {fields}");
            element.set_options(F::MEDIA, true, name, CLOCK_RATE);
            element
                .set_outcaps(Some(&fields))
                .map_err(|_| NegotiationError::Refused(fields.clone()))?;
            self.fields = Some(fields);
        }
        Ok(())
    }
}
