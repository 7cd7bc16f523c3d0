// SPDX-License-Identifier: MPL-2.0

//! Frames of a profile that a decoder's library lacks, on their way through a [`Delegate`].

use std::collections::VecDeque;

use gst_video::prelude::*;
use gst_video::{VideoCodecFrame, VideoDecoder, VideoInfo};

use super::delegate::{Delegate, Output};
use super::raw;
use crate::codec::video::Foreign;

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

impl ForeignFrames {
    /// Pictures come in the order of display, so each takes the oldest frame, and brings its own time.
    fn send(&mut self, element: &VideoDecoder, outputs: Vec<Output>) -> Result<(), gst::FlowError> {
        for (caps, mut buffer) in outputs {
            let Some(mut frame) = self
                .pending
                .pop_front()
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
            // The delegate may still refer to it.
            buffer.make_mut();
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
        let input = frame
            .input_buffer()
            .and_then(|input| input.copy_region(gst::BUFFER_COPY_ALL, ..foreign.len).ok());
        if foreign.has_picture {
            self.pending.push_back(frame.system_frame_number() as i32);
            drop(frame);
        } else {
            element.release_frame(frame);
        }
        let (input, caps) = input
            .zip(element.sink_pad().current_caps())
            .ok_or(gst::FlowError::NotNegotiated)?;
        self.delegate = self.delegate.take().or_else(|| Delegate::new(factory));
        let Some(delegate) = &self.delegate else {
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
    match is_lost {
        true => Err(Fault::Frame("gst-libav gives no picture for it".into())),
        false => Ok(()),
    }
}
