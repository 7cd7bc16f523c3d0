// SPDX-License-Identifier: MPL-2.0

//! Bounds how long data is held in a live pipeline when no more arrives.

use gst::prelude::*;
use rtppro_bitstream::time::Nanos;

/// It lives in an element's streaming state. Dropping it cancels the call.
#[derive(Debug, Default)]
pub struct Timer {
    pending: Option<gst::SingleShotClockId>,
    live: Option<bool>,
}

impl Timer {
    #[inline]
    pub fn is_set(&self) -> bool {
        self.pending.is_some()
    }

    /// Schedules `call` for after `wait`, under the stream lock of `sink_pad`. A stream that is not
    /// live may pause for any time, so there it is never made.
    pub fn set(
        &mut self,
        sink_pad: &gst::Pad,
        wait: Nanos,
        call: impl FnOnce(&gst::Element, &gst::ClockId) + Send + 'static,
    ) {
        self.clear();
        let Some(clock) = sink_pad
            .parent_element()
            .and_then(|element| element.clock())
        else {
            return;
        };
        let live = self.live.get_or_insert_with(|| {
            let mut query = gst::query::Latency::new();
            sink_pad.peer_query(&mut query) && query.result().0
        });
        if !*live {
            return;
        }
        let id = clock.new_single_shot_id(
            clock
                .time()
                .saturating_add(gst::ClockTime::from_nseconds(wait)),
        );
        let pad = sink_pad.downgrade();
        // The clock's thread serves the whole process, so it must not wait for the stream.
        let waiting = id.wait_async(move |_, _, id| {
            let Some((pad, element)) = pad
                .upgrade()
                .and_then(|pad| Some((pad.clone(), pad.parent_element()?)))
            else {
                return;
            };
            let id = id.clone();
            element.call_async(move |element| {
                let _stream = pad.stream_lock();
                call(element, &id);
            });
        });
        self.pending = waiting.is_ok().then_some(id);
    }

    /// Whether `id` is the call that is awaited. If so, the timer is no longer set.
    pub fn expire(&mut self, id: &gst::ClockId) -> bool {
        self.pending
            .take_if(|pending| pending.as_ptr() == id.as_ptr())
            .is_some()
    }

    pub fn clear(&mut self) {
        if let Some(id) = self.pending.take() {
            id.unschedule();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.clear();
    }
}
