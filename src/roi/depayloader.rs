// SPDX-License-Identifier: MPL-2.0

//! The depayloader side of region-of-interest delivery. It sends region requests upstream, and
//! reports the sender's responses as events and bus messages.

use gst::prelude::*;
use gst_rtp::RTPBaseDepayload;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

use super::reader::RegionReportReader;
use crate::base::depay::PacketObserver;
use crate::base::nal::{DepayProperties, NalDepay, NalDepayType};
use crate::base::roi_properties::requested;
use crate::events::{self, RegionsChanged, RegionsSent};

/// Sends a depayloader's `roi` property upstream as a request, and reports the region information
/// in the header extensions of the received packets.
#[derive(Debug, Default)]
pub struct RegionObserver {
    reader: RegionReportReader,
    started: bool,
    /// Whether the caps contain a region table that has not been reported to the application yet.
    has_new_table: bool,
}

fn send_request<K>(element: &RTPBaseDepayload, properties: &DepayProperties<K>) {
    if let Some(request) = requested(element, properties.roi.as_deref()) {
        element.sink_pad().push_event(events::request(&request));
    }
}

impl<K: NalDepayType> PacketObserver<NalDepay<K>> for RegionObserver {
    fn property_set(element: &RTPBaseDepayload, name: &str, properties: &DepayProperties<K>) {
        if name == "roi" && element.sink_pad().is_active() {
            send_request(element, properties);
        }
    }

    fn start(
        &mut self,
        element: &RTPBaseDepayload,
        caps: &gst::StructureRef,
        properties: &DepayProperties<K>,
    ) {
        let before = self.reader.answers.table.clone();
        self.reader.configure(caps);
        self.has_new_table |= self.reader.answers.table != before;
        if !std::mem::replace(&mut self.started, true) {
            send_request(element, properties);
        }
    }

    #[inline]
    fn packet(&mut self, element: &RTPBaseDepayload, packet: &RTPBuffer<Readable>) {
        let changes = self.reader.read(packet);
        let answers = &self.reader.answers;
        if std::mem::take(&mut self.has_new_table) || changes.table {
            events::push_and_post(
                element.src_pad(),
                RegionsChanged {
                    regions: answers.table.clone(),
                }
                .structure(),
            );
        }
        if changes.sent {
            events::push_and_post(
                element.src_pad(),
                RegionsSent::new(
                    answers.sent.clone().unwrap_or_default(),
                    &answers.regions_sent(),
                )
                .structure(),
            );
        }
    }
}
