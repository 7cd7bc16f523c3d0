// SPDX-License-Identifier: MPL-2.0

//! A timer that limits how long an element in a live pipeline holds data when its input stops.

use gst::prelude::*;
use rtppro_bitstream::time::Nanos;

/// A one-shot timer on the pipeline clock, stored in an element's streaming state. Dropping the
/// timer cancels the pending callback.
#[derive(Debug, Default)]
pub struct Timer {
    pending: Option<gst::SingleShotClockId>,
    /// Whether upstream is live, cached from the first latency query.
    live: Option<bool>,
}

impl Timer {
    #[inline]
    pub fn is_set(&self) -> bool {
        self.pending.is_some()
    }

    /// Schedules `call` to run after `wait`, with the stream lock of `sink_pad` held. Nothing is
    /// scheduled if upstream is not live, because a non-live stream may pause for any duration.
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
        // The clock's callback thread is shared by the whole process and must not block on the
        // stream lock, so the work is moved to another thread with `call_async`.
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

    /// Returns whether `id` belongs to the pending callback rather than to a cancelled one. If so,
    /// the timer is marked as no longer set.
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
