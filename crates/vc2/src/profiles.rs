// SPDX-License-Identifier: MPL-2.0

//! Distinguishes Dirac and the other VC-2 profiles from the High Quality profile, using sequence
//! headers and parse codes.

use rtppro_bitstream::Error::{Missing, Truncated, Unsupported};
use rtppro_bitstream::be32;
use rtppro_bitstream::vc2::{PARSE_INFO_LEN, PREFIX, SequenceHeader, parse_code};
use rtppro_picture::{Result, UnsupportedProfileData};

/// The bit that is set in the parse code of every picture.
const PICTURE_BIT: u8 = 0x08;

/// Tracks whether a stream uses a profile other than VC-2 High Quality.
#[derive(Default)]
pub struct ProfileDetector {
    /// Whether the last sequence header signalled a profile other than High Quality.
    is_foreign: Option<bool>,
    is_in_sequence: bool,
}

fn check(header: &[u8]) -> Result<()> {
    let format = SequenceHeader::parse_any_profile(header)?.format;
    super::frame_shape(&format)?;
    if format.pictures_are_fields {
        return Err(Unsupported("fields are decoded in the High Quality (HQ) profile only").into());
    }
    Ok(())
}

impl ProfileDetector {
    pub fn foreign(&mut self, data: &[u8]) -> Option<Result<UnsupportedProfileData>> {
        let mut found = UnsupportedProfileData {
            len: super::leading_bytes(data),
            ..UnsupportedProfileData::default()
        };
        let mut checked = Ok(());
        while let Some(info) = data[found.len..].first_chunk::<PARSE_INFO_LEN>() {
            let rest = &data[found.len..];
            let code = info[PREFIX.len()];
            if !info.starts_with(&PREFIX) {
                break;
            }
            let len = match (code, be32(info, PREFIX.len() + 1)? as usize) {
                // A High Quality parse code overrides the sequence header, which may be corrupt.
                (parse_code::PICTURE | parse_code::FRAGMENT, _) => return None,
                (parse_code::END_OF_SEQUENCE, 0) => PARSE_INFO_LEN,
                (_, stated) => stated,
            };
            let Some(body) = rest.get(PARSE_INFO_LEN..len) else {
                break;
            };
            if code == parse_code::SEQUENCE_HEADER {
                match SequenceHeader::parse(body) {
                    Err(Unsupported(_)) => checked = checked.and(check(body)),
                    own => {
                        self.is_foreign = own.map_or(self.is_foreign, |_| Some(false));
                        return None;
                    }
                }
                found.begins_sequence |= !self.is_in_sequence && !found.has_picture;
                self.is_foreign = Some(true);
                self.is_in_sequence |= checked.is_ok();
            }
            self.is_in_sequence &= code != parse_code::END_OF_SEQUENCE;
            found.has_picture |= code & PICTURE_BIT != 0;
            found.len += len;
        }
        if found.len < data.len() && !found.has_picture {
            checked = checked.and(Err(Truncated("VC-2 data unit").into()));
        }
        match self.is_foreign {
            Some(is_foreign) => is_foreign.then(|| checked.map(|()| found)),
            None => found
                .has_picture
                .then(|| Err(Missing("VC-2 sequence header").into())),
        }
    }
}
