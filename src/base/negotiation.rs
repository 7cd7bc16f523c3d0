// SPDX-License-Identifier: MPL-2.0

//! Caps negotiation errors of the payloaders and depayloaders.

use rtppro_engine::roi::ParseError;

use crate::sdp::caps::Conflict;
use crate::sdp::parameters::{BadValue, quoted};

/// The reason why a payloader or depayloader cannot negotiate caps. The text is shown to the user.
#[derive(Debug, thiserror::Error)]
pub enum NegotiationError {
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    BadValue(#[from] BadValue),
    #[error("in the {0} caps {1}")]
    BadCaps(&'static str, BadValue),
    #[error("in the property regions {0}")]
    BadRegions(#[from] ParseError),
    #[error("the property ids is {}, but must be numbers from 0 to 65535, as in 0,2", quoted(.0))]
    BadIds(String),
    #[error("downstream asks for {parameter}={asked}, but the property {property} is {value}")]
    PropertyConflict {
        parameter: String,
        asked: u32,
        property: String,
        value: u32,
    },
    #[error("downstream asks for the v3c-unit-header {asked:08X}, but the stream has {value:08X}")]
    UnitHeaderMismatch { asked: u32, value: u32 },
    #[error("downstream asks for sprop-max-don-diff=0, but it must be above 0 when {0}")]
    NeedsDon(&'static str),
    #[error("{0}")]
    Incompatible(&'static str),
    #[error("downstream takes only {0}")]
    NoCommonCaps(gst::Caps),
    #[error("downstream refuses {0}")]
    Refused(gst::Structure),
}
