// SPDX-License-Identifier: MPL-2.0

//! Adds an element's own latency to the latency queries on its source pad. The RTP payloader and
//! depayloader base classes have no method for reporting latency.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use gst::prelude::*;
use rtppro_bitstream::time::Nanos;

/// The latency that an element adds, in nanoseconds, shared with the pad probe that reports it.
#[derive(Debug, Default)]
pub struct Latency(Arc<AtomicU64>);

impl Latency {
    /// Installs a probe that adds this latency to every latency query answered on `src_pad`.
    pub fn report_on(&self, src_pad: &gst::Pad) {
        let latency = Arc::clone(&self.0);
        // A `PULL` probe sees the query on its way back, when it already holds upstream's result.
        src_pad.add_probe(
            gst::PadProbeType::QUERY_UPSTREAM | gst::PadProbeType::PULL,
            move |_, info| {
                if let Some(gst::QueryViewMut::Latency(query)) =
                    info.query_mut().map(gst::QueryRef::view_mut)
                {
                    let own = gst::ClockTime::from_nseconds(latency.load(Ordering::Relaxed));
                    let (live, min, max) = query.result();
                    query.set(
                        live,
                        min.saturating_add(own),
                        max.map(|max| max.saturating_add(own)),
                    );
                }
                gst::PadProbeReturn::Ok
            },
        );
    }

    /// Stores the new latency, and posts a latency message on the bus if the value changed.
    pub fn set(&self, element: &impl IsA<gst::Element>, latency: Nanos) {
        if self.0.swap(latency, Ordering::Relaxed) != latency {
            let element = element.as_ref();
            element
                .post_message(gst::message::Latency::builder().src(element).build())
                .ok();
        }
    }
}
