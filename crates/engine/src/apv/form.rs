// SPDX-License-Identifier: MPL-2.0

//! Access units that arrive without their first fields, as the drafts can be read to allow.

use rtppro_bitstream::apv::{
    AU_PREFIX_LEN, FrameHeader, PBU_PREFIX_LEN, PRIMARY_FRAME_HEADER, PbuStart, SIGNATURE,
    unsigned_len,
};
use rtppro_bitstream::be32;

const PROFILES: [u8; 7] = [33, 44, 55, 66, 77, 88, 99];

/// What a sender leaves out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    NoSize,
    NoSignature,
    BarePbus,
    BareFrame,
}

impl Form {
    /// `data` is the start of an access unit.
    pub fn of(data: &[u8]) -> Option<Self> {
        if data.starts_with(&SIGNATURE) {
            Some(Self::NoSize)
        } else if unsigned_len(data).is_some() {
            Some(Self::NoSignature)
        } else if PbuStart::parse(data).is_some_and(PbuStart::is_known) {
            Some(Self::BarePbus)
        } else {
            (PROFILES.contains(data.first()?) && FrameHeader::parse(data).is_ok())
                .then_some(Self::BareFrame)
        }
    }

    pub fn warning(self) -> String {
        let lacking = match self {
            Self::NoSize => "au_size",
            Self::NoSignature => "the signature aPv1",
            Self::BarePbus => "au_size and the signature aPv1",
            Self::BareFrame => "au_size, the signature aPv1 and a PBU header",
        };
        format!(
            "The sender's APV frames lack {lacking}. They are completed where all else is as in RFC 9924, and cannot be concealed"
        )
    }

    /// Makes an access unit of all that has arrived.
    pub fn complete(self, data: &mut Vec<u8>) {
        let (kept, missing) = match self {
            Self::NoSize | Self::NoSignature => (4, AU_PREFIX_LEN),
            Self::BarePbus => (0, AU_PREFIX_LEN),
            Self::BareFrame => (0, AU_PREFIX_LEN + PBU_PREFIX_LEN),
        };
        let body = data.len().saturating_sub(kept);
        let size = |prefix: usize| ((body + prefix) as u32).to_be_bytes();
        // A size that the sender has stated shows whether the end is missing.
        let stated = be32(data, 0)
            .filter(|_| self == Self::NoSignature)
            .map(|size| size.wrapping_add(4).to_be_bytes());
        let start = [
            &stated.unwrap_or(size(missing - 4))[..],
            &SIGNATURE,
            &size(PRIMARY_FRAME_HEADER.len()),
            &PRIMARY_FRAME_HEADER,
        ]
        .concat();
        data.splice(..data.len() - body, start[..missing].iter().copied());
    }
}
