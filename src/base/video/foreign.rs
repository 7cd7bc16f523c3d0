// SPDX-License-Identifier: MPL-2.0

//! Frames of a profile that a decoder's library lacks, on their way through a [`Delegate`].

use std::collections::VecDeque;

use gst_video::prelude::*;
use gst_video::{VideoCodecFrame, VideoDecoder, VideoInfo};
use rtppro_picture::Foreign;

use super::delegate::{Delegate, Output};
use super::raw;

/// More pictures than libavcodec holds back to reorder Dirac, which is five.
const MAX_PENDING: usize = 8;

pub enum Fault {
    Flow(gst::FlowError),
    /// A frame is lost, and the stream goes on.
    Frame(String),
}

impl From<gst::FlowError> for Fault {
    fn from(flow: gst::FlowError) -> Self {
        Self::Flow(flow)
    }
}

#[derive(Default)]
pub struct ForeignFrames {
    delegate: Option<Delegate>,
    /// The numbers of the base class's frames for which no picture has come out.
    pending: VecDeque<i32>,
    caps: Option<gst::Caps>,
}

/// The first `len` bytes, with the frame's number as their only meta. A decoder copies that to the
/// picture, which comes in the order of display. The other metas then come from our own frame.
fn tagged(input: &gst::BufferRef, len: usize, number: u32) -> Option<gst::Buffer> {
    let parts = gst::BufferCopyFlags::FLAGS
        | gst::BufferCopyFlags::TIMESTAMPS
        | gst::BufferCopyFlags::MEMORY;
    let mut copy = input.copy_region(parts, ..len).ok()?;
    let reference = gst::Caps::new_empty_simple("timestamp/x-frame-number");
    let number = gst::ClockTime::from_nseconds(number.into());
    gst::ReferenceTimestampMeta::add(copy.make_mut(), &reference, number, None);
    Some(copy)
}

fn take_tag(picture: &mut gst::BufferRef) -> Option<i32> {
    let meta = picture.meta_mut::<gst::ReferenceTimestampMeta>()?;
    let number = meta.timestamp().nseconds() as i32;
    meta.remove().ok().map(|()| number)
}

impl ForeignFrames {
    fn send(&mut self, element: &VideoDecoder, outputs: Vec<Output>) -> Result<(), gst::FlowError> {
        for (caps, mut buffer) in outputs {
            // The delegate may still refer to it.
            let tag = take_tag(buffer.make_mut());
            let place = self.pending.iter().position(|&number| Some(number) == tag);
            let Some(mut frame) = self
                .pending
                .remove(place.unwrap_or(0))
                .and_then(|number| element.frame(number))
            else {
                continue;
            };
            if self.caps.as_ref() != Some(&caps) {
                let info =
                    VideoInfo::from_caps(&caps).map_err(|_| gst::FlowError::NotNegotiated)?;
                raw::negotiate(element, &info, &caps)?;
                self.caps = Some(caps);
            }
            frame.set_pts(buffer.pts());
            frame.set_duration(buffer.duration());
            frame.set_output_buffer(buffer);
            element.finish_frame(frame)?;
        }
        Ok(())
    }

    /// Releases all but the `kept` newest frames, and says whether there were others.
    fn release(&mut self, element: &VideoDecoder, kept: usize) -> bool {
        let count = self.pending.len().saturating_sub(kept);
        for frame in self
            .pending
            .drain(..count)
            .filter_map(|number| element.frame(number))
        {
            element.release_frame(frame);
        }
        count > 0
    }

    /// Sends what is held back. The next picture gets a new delegate.
    pub fn drain(&mut self, element: &VideoDecoder) -> Result<(), Fault> {
        let outputs = self.delegate.take().map(Delegate::finish);
        let sent = self.send(element, outputs.unwrap_or_default());
        self.caps = None;
        let is_lost = self.release(element, 0);
        sent?;
        lost_if(is_lost)
    }

    pub fn decode(
        &mut self,
        element: &VideoDecoder,
        factory: &str,
        frame: VideoCodecFrame,
        foreign: Foreign,
    ) -> Result<(), Fault> {
        let number = frame.system_frame_number();
        let input = frame
            .input_buffer()
            .and_then(|input| tagged(input, foreign.len, number));
        if foreign.has_picture {
            self.pending.push_back(number as i32);
            drop(frame);
        } else {
            element.release_frame(frame);
        }
        let (input, caps) = input
            .zip(element.sink_pad().current_caps())
            .ok_or(gst::FlowError::NotNegotiated)?;
        self.delegate = self.delegate.take().or_else(|| Delegate::new(factory));
        let Some(delegate) = &mut self.delegate else {
            self.release(element, 0);
            return Err(Fault::Frame(format!(
                "its profile needs the element {factory}, from gst-libav 1.24 or earlier"
            )));
        };
        match delegate.push(&caps, input) {
            Some(outputs) => self.send(element, outputs)?,
            None => return self.drain(element),
        }
        lost_if(self.release(element, MAX_PENDING))
    }
}

fn lost_if(is_lost: bool) -> Result<(), Fault> {
    if is_lost {
        Err(Fault::Frame("gst-libav gives no picture for it".into()))
    } else {
        Ok(())
    }
}
