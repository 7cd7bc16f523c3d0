// SPDX-License-Identifier: MPL-2.0

//! Adds an element's own latency to queries. The RTP base classes have no method for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use gst::prelude::*;
use rtppro_bitstream::time::Nanos;

#[derive(Debug, Default)]
pub struct Latency(Arc<AtomicU64>);

impl Latency {
    pub fn report_on(&self, src_pad: &gst::Pad) {
        let latency = Arc::clone(&self.0);
        // A query passes a pull probe on its way back, with upstream's answer.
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

    pub fn set(&self, element: &impl IsA<gst::Element>, latency: Nanos) {
        if self.0.swap(latency, Ordering::Relaxed) != latency {
            let element = element.as_ref();
            element
                .post_message(gst::message::Latency::builder().src(element).build())
                .ok();
        }
    }
}
