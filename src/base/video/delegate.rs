// SPDX-License-Identifier: MPL-2.0

//! Another plugin's decoder, run within a call of ours. It has no parent, bus or thread.

use std::sync::mpsc;

use gst::prelude::*;

/// A raw frame and its caps.
pub type Output = (gst::Caps, gst::Buffer);

/// A decoder keeps its input until it next gives a frame.
const MAX_IDLE: usize = 100;

pub struct Delegate {
    element: gst::Element,
    feed: gst::Pad,
    /// A link does not keep a pad alive.
    _collector: gst::Pad,
    outputs: mpsc::Receiver<Output>,
    /// Buffers since the last frame.
    idle: usize,
}

/// Answers for a decoder that does not know what it takes: `avdec_dirac` has `unknown/unknown`.
fn accept_all(_: &gst::Pad, info: &mut gst::PadProbeInfo) -> gst::PadProbeReturn {
    let Some(gst::QueryViewMut::AcceptCaps(query)) = info.query_mut().map(gst::QueryRef::view_mut)
    else {
        return gst::PadProbeReturn::Ok;
    };
    query.set_result(true);
    gst::PadProbeReturn::Handled
}

impl Delegate {
    /// `None` if the element is not installed.
    pub fn new(factory: &str) -> Option<Self> {
        let element = gst::ElementFactory::make(factory).build().ok()?;
        let (sink, src) = element.static_pad("sink").zip(element.static_pad("src"))?;
        sink.add_probe(
            gst::PadProbeType::QUERY_DOWNSTREAM | gst::PadProbeType::PUSH,
            accept_all,
        );
        let (sender, outputs) = mpsc::channel();
        let collector = gst::Pad::builder(gst::PadDirection::Sink)
            .event_function(|_, _, _| true)
            .query_function(|_, _, query| match query.view_mut() {
                gst::QueryViewMut::AcceptCaps(query) => {
                    query.set_result(true);
                    true
                }
                _ => false,
            })
            .chain_function(move |pad, _, buffer| {
                let caps = pad.current_caps().ok_or(gst::FlowError::NotNegotiated)?;
                sender
                    .send((caps, buffer))
                    .map_err(|_| gst::FlowError::Flushing)?;
                Ok(gst::FlowSuccess::Ok)
            })
            .build();
        let feed = gst::Pad::new(gst::PadDirection::Src);
        for (from, to) in [(&feed, &sink), (&src, &collector)] {
            from.link_full(to, gst::PadLinkCheck::empty()).ok()?;
        }
        collector.set_active(true).and(feed.set_active(true)).ok()?;
        let delegate = Self {
            element,
            feed,
            _collector: collector,
            outputs,
            idle: 0,
        };
        delegate.element.set_state(gst::State::Paused).ok()?;
        delegate
            .feed
            .push_event(gst::event::StreamStart::new(factory));
        Some(delegate)
    }

    /// The frames that `buffer` lets out, or `None` if the element has failed or has long given none.
    pub fn push(&mut self, caps: &gst::Caps, buffer: gst::Buffer) -> Option<Vec<Output>> {
        let before = self.feed.current_caps();
        if before.as_ref() != Some(caps) {
            self.feed.push_event(gst::event::Caps::new(caps));
        }
        if before.is_none() {
            // It leaves the clipping to us.
            let all = gst::FormattedSegment::<gst::ClockTime>::new();
            self.feed.push_event(gst::event::Segment::new(&all));
        }
        self.feed.push(buffer).ok()?;
        let outputs = Vec::from_iter(self.outputs.try_iter());
        self.idle = if outputs.is_empty() { self.idle + 1 } else { 0 };
        (self.idle < MAX_IDLE).then_some(outputs)
    }

    /// The frames that it has held back.
    pub fn finish(self) -> Vec<Output> {
        self.feed.push_event(gst::event::Eos::new());
        self.outputs.try_iter().collect()
    }
}

impl Drop for Delegate {
    fn drop(&mut self) {
        self.element.set_state(gst::State::Null).ok();
    }
}
