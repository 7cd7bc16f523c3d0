// SPDX-License-Identifier: MPL-2.0

//! A depayloader's part in region-of-interest delivery: it asks, and tells of the answers.

use gst::prelude::*;
use gst_rtp::RTPBaseDepayload;
use gst_rtp::prelude::*;
use gst_rtp::rtp_buffer::{RTPBuffer, Readable};

use super::reader::AnswerReader;
use crate::base::depay::Observer;
use crate::base::nal::{DepayKind, DepayProperties, NalDepay};
use crate::base::roi_properties::requested;
use crate::events::{self, RegionsChanged, RegionsSent};

#[derive(Debug, Default)]
pub struct RegionObserver {
    reader: AnswerReader,
    started: bool,
    /// The caps have brought a table that the application has not been told of.
    has_new_table: bool,
}

fn ask<K>(element: &RTPBaseDepayload, properties: &DepayProperties<K>) {
    if let Some(request) = requested(element, properties.roi.as_deref()) {
        element.sink_pad().push_event(events::request(&request));
    }
}

impl<K: DepayKind> Observer<NalDepay<K>> for RegionObserver {
    fn property_set(element: &RTPBaseDepayload, name: &str, properties: &DepayProperties<K>) {
        if name == "roi" && element.sink_pad().is_active() {
            ask(element, properties);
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
            ask(element, properties);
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
