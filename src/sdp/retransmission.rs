// SPDX-License-Identifier: MPL-2.0

//! Retransmission formats (RFC 4588).

use super::Session;
use super::model::{Format, Media};
use super::parameters::Parameters;

const ENCODING: &str = "RTX";
pub const NACK: &str = "nack";

impl Format {
    /// The payload type whose packets this format repeats.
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

    /// Each payload type that a NACK may ask for, and the one under which it then comes.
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
    /// Gives the first format of each line a retransmission format, while payload types last.
    pub(crate) fn offer_retransmission(&mut self) {
        let used: Vec<u8> = self
            .media
            .iter()
            .flat_map(|media| &media.formats)
            .map(|format| format.payload_type)
            .collect();
        // RFC 5761 keeps 64 to 95 clear of RTCP's packet types.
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
