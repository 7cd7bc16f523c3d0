// SPDX-License-Identifier: MPL-2.0

//! Detects and repairs APV access units that a sender transmits without their leading fields. The
//! drafts can be read as allowing this.

use rtppro_bitstream::apv::{
    AU_PREFIX_LEN, FrameHeader, PBU_PREFIX_LEN, PRIMARY_FRAME_HEADER, PbuStart, SIGNATURE,
    len_without_signature,
};
use rtppro_bitstream::be32;

/// The `profile_idc` values of the APV profiles.
const PROFILES: [u8; 7] = [33, 44, 55, 66, 77, 88, 99];

/// The leading fields of an APV access unit that a sender has omitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OmittedFields {
    /// `au_size` is missing.
    NoSize,
    /// The `aPv1` signature is missing.
    NoSignature,
    /// `au_size` and the signature are missing, so the data starts with a primitive bitstream unit
    /// (PBU).
    BarePbus,
    /// `au_size`, the signature and the PBU size and header are missing, so the data starts with a
    /// frame header.
    BareFrame,
}

impl OmittedFields {
    /// Detects which fields are missing from `data`, the first bytes of a received access unit.
    pub fn of(data: &[u8]) -> Option<Self> {
        if data.starts_with(&SIGNATURE) {
            Some(Self::NoSize)
        } else if len_without_signature(data).is_some() {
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
            "The sender's APV frames lack {lacking}. The missing fields are added if the frames otherwise conform to RFC 9924, but damaged frames cannot be concealed"
        )
    }

    /// Inserts the missing fields at the start of `data`, which must hold all received bytes of the
    /// access unit.
    pub fn complete(self, data: &mut Vec<u8>) {
        let (kept, missing) = match self {
            Self::NoSize | Self::NoSignature => (4, AU_PREFIX_LEN),
            Self::BarePbus => (0, AU_PREFIX_LEN),
            Self::BareFrame => (0, AU_PREFIX_LEN + PBU_PREFIX_LEN),
        };
        let body = data.len().saturating_sub(kept);
        let size = |prefix: usize| ((body + prefix) as u32).to_be_bytes();
        // If the sender transmitted a size, use it instead of the received length, so that a
        // truncated access unit is still detected.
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
