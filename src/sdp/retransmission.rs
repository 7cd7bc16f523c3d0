// SPDX-License-Identifier: MPL-2.0

//! Negotiation of RTP retransmission (RTX) payload types in SDP (RFC 4588).

use super::Session;
use super::model::{Format, Media};
use super::parameters::Parameters;

const ENCODING: &str = "RTX";
pub const NACK: &str = "nack";

impl Format {
    /// For an RTX format, returns the payload type of the original packets (the `apt` parameter).
    pub fn repeated_type(&self) -> Option<u8> {
        self.parameters
            .reader()
            .byte("apt", 127)
            .filter(|_| self.encoding == ENCODING)
    }
}

impl Media {
    pub fn retransmission_of(&self, payload_type: u8) -> Option<&Format> {
        self.formats
            .iter()
            .find(|format| format.repeated_type() == Some(payload_type))
    }

    /// Iterates over the pairs of original and RTX payload type for which NACK feedback is enabled.
    pub fn retransmissions(&self) -> impl Iterator<Item = (u8, u8)> {
        let takes_nacks = |&(original, _): &(u8, u8)| {
            self.feedback
                .iter()
                .any(|(only, kind)| kind == NACK && only.is_none_or(|only| only == original))
        };
        self.formats
            .iter()
            .filter_map(|format| Some((format.repeated_type()?, format.payload_type)))
            .filter(takes_nacks)
    }
}

impl Session {
    /// Adds an RTX format and NACK feedback for the first format of each media line, as long as
    /// unused payload types remain.
    pub(crate) fn offer_retransmission(&mut self) {
        let used: Vec<u8> = self
            .media
            .iter()
            .flat_map(|media| &media.formats)
            .map(|format| format.payload_type)
            .collect();
        // Skip payload types 64 to 95, which can collide with RTCP packet types (RFC 5761).
        let mut free = (96..=127)
            .chain(35..=63)
            .filter(|number| !used.contains(number));
        let mut given = std::collections::BTreeMap::new();
        for media in &mut self.media {
            let Some(&Format {
                payload_type: original,
                clock_rate,
                ..
            }) = media.formats.first()
            else {
                continue;
            };
            let Some(payload_type) = *given.entry(original).or_insert_with(|| free.next()) else {
                continue;
            };
            let mut parameters = Parameters::default();
            parameters.set("apt", &original.to_string());
            media.formats.push(Format {
                payload_type,
                encoding: ENCODING.into(),
                clock_rate,
                parameters,
            });
            media.feedback.push((Some(original), NACK.into()));
        }
    }
}
