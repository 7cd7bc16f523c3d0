// SPDX-License-Identifier: MPL-2.0

//! Decodes profiles that our codec library does not support by passing their frames to a
//! [`FallbackDecoder`], and matches its output pictures to the base class's pending frames.

use std::collections::VecDeque;

use gst_video::prelude::*;
use gst_video::{VideoCodecFrame, VideoDecoder, VideoInfo};
use rtppro_picture::UnsupportedProfileData;

use super::delegate::{DecodedFrame, FallbackDecoder};
use super::raw;

/// The number of frames that may wait for a picture before the oldest counts as lost. It exceeds
/// the five pictures that libavcodec buffers to reorder Dirac.
const MAX_PENDING: usize = 8;

/// An error from decoding a frame with the fallback decoder.
pub enum FallbackError {
    Flow(gst::FlowError),
    /// A frame could not be decoded for the given reason, but decoding can continue.
    Frame(String),
}

impl From<gst::FlowError> for FallbackError {
    fn from(flow: gst::FlowError) -> Self {
        Self::Flow(flow)
    }
}

/// The fallback decoder, and the frames that were passed to it and still await a decoded picture.
#[derive(Default)]
pub struct FallbackFrames {
    delegate: Option<FallbackDecoder>,
    /// The system frame numbers of the frames for which no picture has been output yet.
    pending: VecDeque<i32>,
    caps: Option<gst::Caps>,
}

/// Copies the first `len` bytes of `input` into a buffer whose only meta holds the frame number.
/// The fallback decoder copies the meta to the decoded picture, which identifies the picture's
/// frame after reordering. All other metas are later copied from the original frame.
fn with_frame_number(input: &gst::BufferRef, len: usize, number: u32) -> Option<gst::Buffer> {
    let parts = gst::BufferCopyFlags::FLAGS
        | gst::BufferCopyFlags::TIMESTAMPS
        | gst::BufferCopyFlags::MEMORY;
    let mut copy = input.copy_region(parts, ..len).ok()?;
    let reference = gst::Caps::new_empty_simple("timestamp/x-frame-number");
    let number = gst::ClockTime::from_nseconds(number.into());
    gst::ReferenceTimestampMeta::add(copy.make_mut(), &reference, number, None);
    Some(copy)
}

/// Removes the meta added by [`with_frame_number`] from `picture`, and returns the frame number.
fn take_frame_number(picture: &mut gst::BufferRef) -> Option<i32> {
    let meta = picture.meta_mut::<gst::ReferenceTimestampMeta>()?;
    let number = meta.timestamp().nseconds() as i32;
    meta.remove().ok().map(|()| number)
}

impl FallbackFrames {
    fn send(
        &mut self,
        element: &VideoDecoder,
        outputs: Vec<DecodedFrame>,
    ) -> Result<(), gst::FlowError> {
        for (caps, mut buffer) in outputs {
            // `make_mut` is needed because the fallback decoder may still reference the buffer.
            let tag = take_frame_number(buffer.make_mut());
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

    /// Releases all pending frames except the `kept` newest. Returns whether any was released.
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

    /// Outputs the pictures buffered in the fallback decoder, then destroys that decoder. The next
    /// frame creates a new one.
    pub fn drain(&mut self, element: &VideoDecoder) -> Result<(), FallbackError> {
        let outputs = self.delegate.take().map(FallbackDecoder::finish);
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
        foreign: UnsupportedProfileData,
    ) -> Result<(), FallbackError> {
        let number = frame.system_frame_number();
        let input = frame
            .input_buffer()
            .and_then(|input| with_frame_number(input, foreign.len, number));
        if foreign.has_picture {
            self.pending.push_back(number as i32);
            drop(frame);
        } else {
            element.release_frame(frame);
        }
        let (input, caps) = input
            .zip(element.sink_pad().current_caps())
            .ok_or(gst::FlowError::NotNegotiated)?;
        self.delegate = self
            .delegate
            .take()
            .or_else(|| FallbackDecoder::new(factory));
        let Some(delegate) = &mut self.delegate else {
            self.release(element, 0);
            return Err(FallbackError::Frame(format!(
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

fn lost_if(is_lost: bool) -> Result<(), FallbackError> {
    if is_lost {
        Err(FallbackError::Frame(
            "gst-libav gives no picture for it".into(),
        ))
    } else {
        Ok(())
    }
}
