// SPDX-License-Identifier: MPL-2.0

//! Runs a decoder element from another plugin synchronously, inside our decoder's streaming thread.
//! The wrapped element has no parent bin, bus or thread of its own.

use std::sync::mpsc;

use gst::prelude::*;

/// A decoded raw video buffer and its caps.
pub type DecodedFrame = (gst::Caps, gst::Buffer);

/// The number of consecutive input buffers without output at which the fallback decoder counts as
/// failed. This bounds memory use, because a decoder keeps its input until it outputs a frame.
const MAX_BUFFERS_WITHOUT_OUTPUT: usize = 100;

/// A decoder element from another plugin, such as `avdec_dirac`, driven through two private pads.
pub struct FallbackDecoder {
    element: gst::Element,
    feed: gst::Pad,
    /// The pad that receives the decoded frames. It is stored because a link holds no reference.
    _collector: gst::Pad,
    outputs: mpsc::Receiver<DecodedFrame>,
    /// The number of buffers pushed since the element last output a frame.
    buffers_without_output: usize,
}

/// A pad probe that answers every accept-caps query with true. `avdec_dirac` needs this because its
/// sink pad template has the caps `unknown/unknown`.
fn accept_all(_: &gst::Pad, info: &mut gst::PadProbeInfo) -> gst::PadProbeReturn {
    let Some(gst::QueryViewMut::AcceptCaps(query)) = info.query_mut().map(gst::QueryRef::view_mut)
    else {
        return gst::PadProbeReturn::Ok;
    };
    query.set_result(true);
    gst::PadProbeReturn::Handled
}

impl FallbackDecoder {
    /// Creates and starts an element from `factory`. Returns `None` if it is missing or cannot
    /// start.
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
            buffers_without_output: 0,
        };
        delegate.element.set_state(gst::State::Paused).ok()?;
        delegate
            .feed
            .push_event(gst::event::StreamStart::new(factory));
        Some(delegate)
    }

    /// Pushes `buffer` into the element and returns the frames that it outputs. Returns `None` if
    /// the push fails, or if the element has output nothing for `MAX_BUFFERS_WITHOUT_OUTPUT`
    /// buffers.
    pub fn push(&mut self, caps: &gst::Caps, buffer: gst::Buffer) -> Option<Vec<DecodedFrame>> {
        let before = self.feed.current_caps();
        if before.as_ref() != Some(caps) {
            self.feed.push_event(gst::event::Caps::new(caps));
        }
        if before.is_none() {
            // An unbounded segment stops the element from clipping. The outer decoder clips
            // instead.
            let all = gst::FormattedSegment::<gst::ClockTime>::new();
            self.feed.push_event(gst::event::Segment::new(&all));
        }
        self.feed.push(buffer).ok()?;
        let outputs = Vec::from_iter(self.outputs.try_iter());
        self.buffers_without_output = if outputs.is_empty() {
            self.buffers_without_output + 1
        } else {
            0
        };
        (self.buffers_without_output < MAX_BUFFERS_WITHOUT_OUTPUT).then_some(outputs)
    }

    /// Sends EOS to the element, and returns the frames that it had buffered.
    pub fn finish(self) -> Vec<DecodedFrame> {
        self.feed.push_event(gst::event::Eos::new());
        self.outputs.try_iter().collect()
    }
}

impl Drop for FallbackDecoder {
    fn drop(&mut self) {
        self.element.set_state(gst::State::Null).ok();
    }
}
