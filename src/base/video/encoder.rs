// SPDX-License-Identifier: MPL-2.0

//! The generic video encoder. To define an encoder element, implement [`EncodeFormat`] and invoke
//! [`encoder!`].

use std::sync::Mutex;

use gst::prelude::*;
use gst_video::prelude::*;
use gst_video::video_codec_state::Readable;
use gst_video::{
    VideoCodecFrame, VideoCodecFrameFlags, VideoCodecState, VideoEncoder, VideoFrameRef, VideoInfo,
};
use rtppro_bitstream::time::Rate;
use rtppro_bitstream::{Colour, MAX_UNIT_SIZE};
use rtppro_picture::{Error, PictureFormat, Plane};

use super::raw;
use crate::base::{ChangeTracked, Metadata, Properties, fraction, lock, rate_of, subframes};

type Flow = Result<gst::FlowSuccess, gst::FlowError>;

/// The default compression ratio (raw size to coded size), used when `bitrate` is 0.
const DEFAULT_COMPRESSION_RATIO: u64 = 5;

/// The format of the encoder's raw input video, parsed from the input caps.
pub struct InputFormat {
    pub info: VideoInfo,
    pub caps: gst::Caps,
    pub shape: PictureFormat,
    pub rate: Rate,
}

impl InputFormat {
    /// Returns the maximum size in bytes of a coded frame at `bitrate` kbit/s. A `bitrate` of 0
    /// selects a fixed fraction of the raw frame size.
    pub fn max_len(&self, bitrate: u32) -> usize {
        let (frames, seconds) = self.rate.terms();
        let len = match bitrate {
            0 => u128::from(self.shape.bits() / 8 / DEFAULT_COMPRESSION_RATIO).max(4096),
            _ => u128::from(bitrate) * 125 * seconds as u128 / frames as u128,
        };
        len.min(MAX_UNIT_SIZE as u128) as usize
    }

    pub fn colour(&self) -> Colour {
        let colorimetry = self.info.colorimetry();
        Colour {
            primaries: colorimetry.primaries().to_iso() as u8,
            transfer: colorimetry.transfer().to_iso() as u8,
            matrix: colorimetry.matrix().to_iso() as u8,
            full_range: colorimetry.range() == gst_video::VideoColorRange::Range0_255,
        }
    }
}

/// The reason why encoding a frame stopped: a codec error, or a flow error from downstream.
#[derive(Debug)]
pub enum EncodeError {
    Codec(Error),
    Flow(gst::FlowError),
}

impl From<Error> for EncodeError {
    fn from(error: Error) -> Self {
        Self::Codec(error)
    }
}

/// The codec-specific part of an encoder element: its encoder instance, properties and caps.
pub trait EncodeFormat: Sized + Send + 'static {
    type Properties: Properties;

    const METADATA: Metadata;
    const RAW_FORMATS: &[&str];

    fn src_caps() -> gst::Caps;
    /// Creates an encoder. After a change of caps or properties, `earlier` is the previous encoder,
    /// whose state the new one may reuse.
    fn new(
        input: &InputFormat,
        properties: &Self::Properties,
        earlier: Option<Self>,
    ) -> Result<Self, Error>;
    fn caps(&self) -> gst::Caps;
    /// Encodes one frame. Calls `put` with the coded frame, or with each subframe if `in_subframes` is
    /// set. The second argument of `put` is true for the last data of the frame.
    fn encode(
        &mut self,
        planes: &[Plane],
        in_subframes: bool,
        put: impl FnMut(Vec<u8>, bool) -> Result<(), EncodeError>,
    ) -> Result<(), EncodeError>;
    /// Returns the bytes to output at EOS, such as an end-of-sequence unit.
    fn end(&mut self) -> Vec<u8> {
        Vec::new()
    }
}

pub fn bitrate_spec() -> glib::ParamSpec {
    glib::ParamSpecUInt::builder("bitrate")
        .nick("Bit rate")
        .blurb("Maximum bit rate in kbit/s, enforced for every frame (0: a fifth of the raw video's bit rate)")
        .mutable_playing()
        .build()
}

struct State<F> {
    reference: VideoCodecState<'static, Readable>,
    input: InputFormat,
    encoder: Option<F>,
    in_subframes: bool,
    /// The end time (PTS plus duration) of the last input frame.
    end: Option<gst::ClockTime>,
}

/// The implementation shared by the encoder elements, generic over the codec `F`.
pub struct EncoderCore<F: EncodeFormat> {
    pub properties: ChangeTracked<F::Properties>,
    state: Mutex<Option<State<F>>>,
}

impl<F: EncodeFormat> Default for EncoderCore<F> {
    fn default() -> Self {
        Self {
            properties: ChangeTracked::default(),
            state: Mutex::default(),
        }
    }
}

fn fail(element: &VideoEncoder, cause: &Error) -> gst::FlowError {
    gst::element_error!(
        element,
        gst::StreamError::Encode,
        ("Cannot encode: {cause}")
    );
    gst::FlowError::Error
}

impl<F: EncodeFormat> EncoderCore<F> {
    pub fn stop(&self) {
        *lock(&self.state) = None;
    }

    pub fn set_format(&self, reference: &VideoCodecState<'static, Readable>) {
        let info = reference.info();
        let mut state = lock(&self.state);
        let shape = raw::shape_of(info);
        let rate = rate_of(info.fps()).unwrap_or(Rate::FALLBACK);
        let input = InputFormat {
            caps: reference.caps_owned().unwrap_or_else(gst::Caps::new_empty),
            info: info.clone(),
            shape,
            rate,
        };
        let encoder = state.take().and_then(|state| state.encoder);
        *state = Some(State {
            reference: reference.clone(),
            input,
            encoder,
            in_subframes: false,
            end: None,
        });
        self.properties.touch();
    }

    fn configure(
        &self,
        element: &VideoEncoder,
        state: &mut State<F>,
    ) -> Result<(), gst::FlowError> {
        let encoder = F::new(&state.input, &self.properties.get(), state.encoder.take())
            .map_err(|cause| fail(element, &cause))?;
        let mut caps = encoder.caps();
        state.in_subframes = subframes::peer_prefers_subframes(element.src_pad());
        caps.make_mut()
            .set("framerate", fraction(rate_of(state.input.info.fps())));
        state.encoder = Some(encoder);
        element.negotiate(element.set_output_state(
            subframes::aligned(caps, state.in_subframes),
            Some(&state.reference),
        )?)
    }

    pub fn handle_frame(&self, element: &VideoEncoder, mut frame: VideoCodecFrame) -> Flow {
        let mut state = lock(&self.state);
        let state = state.as_mut().ok_or(gst::FlowError::NotNegotiated)?;
        if self.properties.take_change() || state.encoder.is_none() {
            self.configure(element, state)?;
        }
        let buffer = frame.input_buffer_owned().ok_or(gst::FlowError::Error)?;
        let picture = VideoFrameRef::from_buffer_ref_readable(&buffer, &state.input.info)
            .map_err(|_| gst::FlowError::Error)?;
        let (planes, encoder) = raw::planes(&picture)
            .zip(state.encoder.as_mut())
            .ok_or(gst::FlowError::Error)?;
        state.end = frame
            .pts()
            .opt_add(frame.duration().or(Some(gst::ClockTime::ZERO)));
        frame.set_flags(VideoCodecFrameFlags::SYNC_POINT);
        let put = |data: Vec<u8>, ends: bool| {
            let mut output = gst::Buffer::from_mut_slice(data);
            if ends {
                output.make_mut().set_flags(gst::BufferFlags::MARKER);
            }
            frame.set_output_buffer(output);
            if ends {
                Ok(())
            } else {
                element
                    .finish_subframe(&frame)
                    .map(drop)
                    .map_err(EncodeError::Flow)
            }
        };
        match encoder.encode(&planes, state.in_subframes, put) {
            Ok(()) => element.finish_frame(frame),
            Err(EncodeError::Codec(cause)) => Err(fail(element, &cause)),
            Err(EncodeError::Flow(flow)) => {
                // Finishing a frame that has no output buffer makes the base class drop it.
                element.finish_frame(frame).ok();
                Err(flow)
            }
        }
    }

    pub fn finish(&self, element: &VideoEncoder) -> Flow {
        let end = lock(&self.state)
            .as_mut()
            .and_then(|state| Some((state.encoder.as_mut()?.end(), state.end)));
        let Some((data, pts)) = end.filter(|(data, _)| !data.is_empty()) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        let mut buffer = gst::Buffer::from_mut_slice(data);
        let own = buffer.make_mut();
        own.set_pts(pts);
        own.set_dts(pts);
        own.set_duration(gst::ClockTime::ZERO);
        own.set_flags(gst::BufferFlags::DELTA_UNIT | gst::BufferFlags::MARKER);
        element.src_pad().push(buffer)
    }
}

/// Defines the encoder element type `$element` for the [`EncodeFormat`] `$format`. This is a macro
/// because GObject types cannot be generic.
macro_rules! encoder {
    ($element:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<imp::$element>) @extends gst_video::VideoEncoder, gst::Element, gst::Object;
        }

        mod imp {
            use gst::prelude::*;
            use gst_video::subclass::prelude::*;
            use gst_video::video_codec_state::{Readable, VideoCodecState};

            use super::*;
            use $crate::base::video::encoder::EncoderCore;
            use $crate::base::video::raw_caps;
            use $crate::base::{PropertyHooks, always_pads};

            #[derive(Default)]
            pub struct $element(EncoderCore<$format>);

            impl std::ops::Deref for $element {
                type Target = EncoderCore<$format>;

                fn deref(&self) -> &Self::Target {
                    &self.0
                }
            }

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = gst_video::VideoEncoder;
            }

            impl ObjectImpl for $element {
                $crate::base::object_properties!(<$format as EncodeFormat>::Properties);
            }

            impl PropertyHooks for $element {}
            impl GstObjectImpl for $element {}

            impl ElementImpl for $element {
                $crate::base::element_class!(
                    <$format>::METADATA,
                    "Codec/Encoder/Video",
                    always_pads(&raw_caps(<$format>::RAW_FORMATS), &<$format>::src_caps())
                );
            }

            impl VideoEncoderImpl for $element {
                fn stop(&self) -> Result<(), gst::ErrorMessage> {
                    self.0.stop();
                    self.parent_stop()
                }

                fn set_format(&self, state: &VideoCodecState<'static, Readable>) -> Result<(), gst::LoggableError> {
                    self.0.set_format(state);
                    self.parent_set_format(state)
                }

                fn finish(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.finish(self.obj().upcast_ref())
                }

                fn handle_frame(&self, frame: gst_video::VideoCodecFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.handle_frame(self.obj().upcast_ref(), frame)
                }

                fn propose_allocation(&self, query: &mut gst::query::Allocation) -> Result<(), gst::LoggableError> {
                    query.add_allocation_meta::<gst_video::VideoMeta>(None);
                    self.parent_propose_allocation(query)
                }
            }
        }
    };
}
pub(crate) use encoder;
