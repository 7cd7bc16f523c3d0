// SPDX-License-Identifier: MPL-2.0

//! Reads the sender's region information from the header extensions of RTP packets.
//!
//! The depayloader base class passes only the last packet of a frame to header extensions, and
//! never passes the `appbits`. Elements that need the region information therefore parse each
//! packet with this reader.

use gst_rtp::rtp_buffer::{RTPBuffer, Readable};
use rtppro_engine::roi::answers::{RegionExtension, RegionReportChanges, RegionReports};
use rtppro_engine::roi::region;

use crate::sdp::{REGIONS_FIELD, caps};

/// Tracks the sender's region table and the regions being sent, from the caps and the RTP header
/// extensions.
#[derive(Debug, Default)]
pub struct RegionReportReader {
    /// The kind and ID of each negotiated region header extension.
    ids: Vec<(RegionExtension, u8)>,
    caps_table: Option<String>,
    pub answers: RegionReports,
}

impl RegionReportReader {
    pub fn configure(&mut self, fields: &gst::StructureRef) {
        self.ids = caps::extensions(fields)
            .filter_map(|(id, uri)| Some((RegionExtension::of_uri(uri)?, id)))
            .collect();
        let stated = fields.get::<String>(REGIONS_FIELD).ok();
        // If the dynamic regions extension is negotiated, table updates arrive in the packets, and
        // the caps only provide the initial table.
        if self.caps_table != stated
            && (self.caps_table.is_none()
                || self
                    .ids
                    .iter()
                    .all(|(kind, _)| *kind != RegionExtension::Dynamic))
        {
            self.answers.table = stated
                .as_deref()
                .and_then(|list| region::parse_list(list).ok())
                .unwrap_or_default();
            self.caps_table = stated;
        }
    }

    #[inline]
    pub fn read(&mut self, packet: &RTPBuffer<Readable>) -> RegionReportChanges {
        if self.ids.is_empty() {
            return RegionReportChanges::default();
        }
        let element = |wanted: RegionExtension| {
            let id = self
                .ids
                .iter()
                .find(|(kind, _)| *kind == wanted)
                .filter(|_| packet.is_extension())?
                .1;
            let one_byte = || {
                Some((
                    0,
                    packet.extension_onebyte_header(Some(id).filter(|&id| id < 15)?, 0)?,
                ))
            };
            packet.extension_twobytes_header(id, 0).or_else(one_byte)
        };
        let appbits = element(RegionExtension::Dynamic).map_or(0, |(appbits, _)| appbits);
        self.answers.read(packet.seq(), appbits, |kind| {
            element(kind).map(|(_, data)| data)
        })
    }
}
