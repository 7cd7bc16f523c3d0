// SPDX-License-Identifier: MPL-2.0

//! The generic video decoder. To define a decoder element, implement [`DecodeFormat`] and invoke
//! [`decoder!`].

use std::sync::Mutex;

use gst_video::prelude::*;
use gst_video::video_codec_state::Readable;
use gst_video::{VideoCodecFrame, VideoCodecState, VideoDecoder, VideoFrameRef, VideoInfo};
use rtppro_bitstream::time::Rate;
use rtppro_picture::{Decoder, Picture, PictureFormat, UnsupportedProfileData};

use super::foreign::{FallbackError, FallbackFrames};
use super::raw;
use crate::base::{Metadata, Warnings, lock, log, rate_of, subframes};

type Flow = Result<gst::FlowSuccess, gst::FlowError>;
type Format<F> = <<F as DecodeFormat>::Decoder as Decoder>::Format;

/// The codec-specific part of a decoder element: its decoder library, metadata and caps.
pub trait DecodeFormat: 'static {
    type Decoder: Decoder;

    const METADATA: Metadata;
    /// Whether the two fields of an interlaced frame may arrive in separate buffers.
    const ACCEPTS_SEPARATE_FIELDS: bool;
    /// The factory name of the fallback decoder element, which decodes the profiles that
    /// [`Decoder::foreign`] reports as unsupported.
    const FALLBACK_DECODER: Option<&str> = None;

    fn sink_caps() -> gst::Caps;
    /// Returns the caps that the parser would output for a stream of this format.
    fn caps(format: &Format<Self>) -> gst::Caps;

    /// Returns whether each frame is coded as two separate field pictures.
    fn has_fields(_format: &Format<Self>) -> bool {
        false
    }
}

struct State<F: DecodeFormat> {
    decoder: F::Decoder,
    foreign: FallbackFrames,
    input: Option<VideoCodecState<'static, Readable>>,
    /// Whether the input buffers are subframes (tiles or fragments) rather than whole frames.
    in_subframes: bool,
    /// The stream format and picture shape that the output caps were built from, and those caps.
    output: Option<(Format<F>, PictureFormat, VideoInfo)>,
    /// The PTS of the partly received frame, or `None` between frames.
    partial_frame_pts: Option<Option<gst::ClockTime>>,
    /// Whether the remaining subframes of the current frame are skipped, as it is late or damaged.
    is_skipping: bool,
    /// The cause of the first decoding failure, reported at EOS if no frame was decoded at all.
    failure: Option<String>,
    warnings: Warnings,
}

/// The implementation shared by the decoder elements, generic over the codec `F`.
pub struct DecoderCore<F: DecodeFormat>(Mutex<State<F>>);

impl<F: DecodeFormat> Default for DecoderCore<F> {
    fn default() -> Self {
        Self(Mutex::new(State::new()))
    }
}

impl<F: DecodeFormat> State<F> {
    fn new() -> Self {
        Self {
            decoder: F::Decoder::default(),
            foreign: FallbackFrames::default(),
            input: None,
            in_subframes: false,
            output: None,
            partial_frame_pts: None,
            is_skipping: false,
            failure: None,
            warnings: Warnings::default(),
        }
    }

    fn input_fields(&self) -> Option<&gst::StructureRef> {
        self.input.as_ref()?.caps()?.structure(0)
    }

    /// Sets the decoder's latency. A frame is output only after its last subframe or second field
    /// has arrived, so subframe input adds one frame and field coding adds half a frame.
    fn report_latency(
        &self,
        element: &VideoDecoder,
        rate: Option<gst::Fraction>,
        has_fields: bool,
    ) {
        let rate = rate.and_then(rate_of).unwrap_or(Rate::FALLBACK);
        let latency = gst::ClockTime::from_nseconds(rate.time_of_part(
            if self.in_subframes {
                2
            } else {
                has_fields.into()
            },
            2,
        ));
        if element.latency().0 != latency {
            element.set_latency(latency, latency);
        }
    }

    /// Builds the raw video caps. Values from the bitstream take precedence over the input caps,
    /// except for the frame rate and the pixel aspect ratio, where the input caps take precedence.
    fn output_caps(&self, format: &Format<F>, shape: PictureFormat) -> Option<gst::Caps> {
        let stream = F::caps(format);
        let mut fields = gst::Structure::new_empty("video/x-raw");
        let own = stream.structure(0);
        let given = self.input_fields();
        let coded = [
            "colorimetry",
            "mastering-display-info",
            "content-light-level",
            "interlace-mode",
            "field-order",
        ];
        let names = coded
            .map(|name| (name, [own, given]))
            .into_iter()
            .chain(["framerate", "pixel-aspect-ratio"].map(|name| (name, [given, own])));
        for (name, sources) in names {
            let is_known = |value: &&glib::SendValue| {
                value
                    .get::<gst::Fraction>()
                    .ok()
                    .is_none_or(|fraction| fraction.numer() > 0)
            };
            if let Some(value) = sources
                .into_iter()
                .find_map(|source| source?.value(name).ok().filter(is_known))
            {
                fields.set_value(name, value.clone());
            }
        }
        let colorimetry = fields
            .get::<&str>("colorimetry")
            .ok()
            .and_then(|text| text.parse::<gst_video::VideoColorimetry>().ok());
        let is_rgb = colorimetry
            .is_some_and(|colorimetry| colorimetry.matrix() == gst_video::VideoColorMatrix::Rgb);
        fields.set("format", raw::format_for(shape, is_rgb)?.to_str());
        fields.set("width", shape.width as i32);
        fields.set("height", shape.height as i32);
        Some(fields.into())
    }

    fn negotiate(
        &mut self,
        element: &VideoDecoder,
        format: Format<F>,
        shape: PictureFormat,
    ) -> Result<Option<VideoInfo>, gst::FlowError> {
        if let Some((.., info)) = self
            .output
            .as_ref()
            .filter(|output| (&output.0, output.1) == (&format, shape))
        {
            return Ok(Some(info.clone()));
        }
        let Some((caps, info)) = self
            .output_caps(&format, shape)
            .and_then(|caps| Some((caps.clone(), VideoInfo::from_caps(&caps).ok()?)))
        else {
            return Ok(None);
        };
        // Converting through `VideoInfo` fills in every field that raw video caps require.
        let mut full = info.to_caps().map_err(|_| gst::FlowError::NotNegotiated)?;
        for (name, value) in caps
            .iter()
            .flat_map(|fields| fields.iter())
            .filter(|(name, _)| name.contains("-display-") || name.contains("-light-"))
        {
            full.make_mut().set_value(name, value.clone());
        }
        raw::negotiate(element, &info, &full)?;
        self.report_latency(element, Some(info.fps()), F::has_fields(&format));
        self.output = Some((format, shape, info.clone()));
        Ok(Some(info))
    }

    fn finish(
        &mut self,
        element: &VideoDecoder,
        mut frame: VideoCodecFrame,
        format: Format<F>,
        picture: &Picture,
    ) -> Flow {
        self.drain(element)?;
        let Some(info) = self.negotiate(element, format, picture.shape)? else {
            let chroma = picture.shape.chroma.name();
            let depth = picture.shape.depth;
            self.discard_frame(
                element,
                format!("GStreamer has no raw format for {chroma} at {depth} bits"),
            );
            return Ok(release(element, frame));
        };
        if let Some(start) = self.partial_frame_pts.take() {
            frame.set_pts(start);
            frame.set_duration(
                rate_of(info.fps()).map(|rate| gst::ClockTime::from_nseconds(rate.time_of(1))),
            );
        }
        let is_concealed = frame
            .input_buffer()
            .is_some_and(|input| input.flags().contains(gst::BufferFlags::CORRUPTED));
        element.allocate_output_frame(&mut frame, None)?;
        let buffer = frame.output_buffer_mut().ok_or(gst::FlowError::Error)?;
        if is_concealed {
            buffer.set_flags(gst::BufferFlags::CORRUPTED);
        }
        if info.is_interlaced() {
            buffer.set_video_flags(gst_video::VideoBufferFlags::INTERLACED);
            if info.field_order() == gst_video::VideoFieldOrder::TopFieldFirst {
                buffer.set_video_flags(gst_video::VideoBufferFlags::TFF);
            }
        }
        let full_range = info.colorimetry().range() == gst_video::VideoColorRange::Range0_255;
        let output = VideoFrameRef::from_buffer_ref_writable(buffer, &info).ok();
        output
            .and_then(|mut output| raw::write(picture, full_range, &mut output))
            .ok_or(gst::FlowError::Error)?;
        element.finish_frame(frame)
    }

    /// Discards the partly decoded frame and posts a warning with the cause.
    fn discard_frame(&mut self, element: &VideoDecoder, cause: impl std::fmt::Display) {
        self.decoder.abandon();
        self.partial_frame_pts = None;
        self.warnings
            .post(element, &format!("A frame cannot be decoded: {cause}"));
        self.failure.get_or_insert_with(|| cause.to_string());
    }

    fn report(&mut self, element: &VideoDecoder, outcome: Result<(), FallbackError>) -> Flow {
        match outcome {
            Err(FallbackError::Flow(flow)) => return Err(flow),
            Err(FallbackError::Frame(cause)) => self.discard_frame(element, cause),
            Ok(()) => {}
        }
        Ok(gst::FlowSuccess::Ok)
    }

    fn drain(&mut self, element: &VideoDecoder) -> Flow {
        let outcome = self.foreign.drain(element);
        self.report(element, outcome)
    }

    /// Passes `frame` to the fallback decoder. The frame is decoded even if QoS considers it late,
    /// because other pictures may reference it.
    fn delegate(
        &mut self,
        element: &VideoDecoder,
        factory: &str,
        frame: VideoCodecFrame,
        foreign: UnsupportedProfileData,
    ) -> Flow {
        if foreign.begins_sequence {
            self.drain(element)?;
        }
        self.output = None;
        let outcome = self.foreign.decode(element, factory, frame, foreign);
        self.report(element, outcome)
    }

    fn handle_frame(&mut self, element: &VideoDecoder, frame: VideoCodecFrame) -> Flow {
        let input = frame.input_buffer_owned().ok_or(gst::FlowError::Error)?;
        let data = input.map_readable().map_err(|_| gst::FlowError::Error)?;
        match F::FALLBACK_DECODER.zip(self.decoder.foreign(&data)) {
            Some((factory, Ok(foreign))) => return self.delegate(element, factory, frame, foreign),
            Some((_, Err(cause))) => {
                self.discard_frame(element, cause);
                return Ok(release(element, frame));
            }
            None => {}
        }
        let ends = !self.in_subframes || subframes::ends_frame(&input);
        let is_new = self.in_subframes
            && self
                .partial_frame_pts
                .is_some_and(|start| input.pts().is_some() && input.pts() != start);
        if is_new && self.decoder.is_in_frame() {
            self.discard_frame(element, "its last part is missing");
        }
        if is_new || subframes::is_discard_marker(&input) {
            self.decoder.abandon();
            self.partial_frame_pts = None;
            self.is_skipping = false;
        }
        let is_field = !self.in_subframes
            && self
                .output
                .as_ref()
                .is_some_and(|output| F::has_fields(&output.0));
        let is_late = self.partial_frame_pts.is_none()
            && !is_field
            && !data.is_empty()
            && element.max_decode_time(&frame) < 0;
        if is_late || self.is_skipping {
            self.decoder.skip(&data);
            self.partial_frame_pts = (!ends).then(|| input.pts());
            self.is_skipping = !ends;
            return if is_late {
                log::debug!(
                    element,
                    "Dropped the frame at {}: QoS shows that it is too late",
                    frame.pts().display()
                );
                element.drop_frame(frame)
            } else {
                Ok(release(element, frame))
            };
        }
        match if data.is_empty() {
            Ok(None)
        } else {
            self.decoder.decode(&data)
        } {
            Ok(Some((format, picture))) => return self.finish(element, frame, format, &picture),
            Ok(None)
                if self.decoder.is_in_frame()
                    && ends
                    && (self.in_subframes || !F::ACCEPTS_SEPARATE_FIELDS) =>
            {
                self.discard_frame(element, "its data is cut short")
            }
            Ok(None) => {
                self.partial_frame_pts = self.decoder.is_in_frame().then(|| {
                    self.partial_frame_pts
                        .filter(|_| self.in_subframes)
                        .unwrap_or(frame.pts())
                })
            }
            Err(cause) => {
                self.discard_frame(element, cause);
                self.partial_frame_pts = (!ends).then(|| input.pts());
                self.is_skipping = !ends;
            }
        }
        Ok(release(element, frame))
    }
}

fn release(element: &VideoDecoder, frame: VideoCodecFrame) -> gst::FlowSuccess {
    element.release_frame(frame);
    gst::FlowSuccess::Ok
}

impl<F: DecodeFormat> DecoderCore<F> {
    pub fn stop(&self) {
        *lock(&self.0) = State::new();
    }

    pub fn set_format(&self, element: &VideoDecoder, input: &VideoCodecState<'static, Readable>) {
        let mut state = lock(&self.0);
        state.input = Some(input.clone());
        state.output = None;
        state.in_subframes = state
            .input_fields()
            .is_some_and(subframes::has_subframe_alignment);
        state.report_latency(
            element,
            state
                .input_fields()
                .and_then(|fields| fields.get("framerate").ok()),
            false,
        );
    }

    pub fn flush(&self) {
        let mut state = lock(&self.0);
        state.decoder.abandon();
        state.foreign = FallbackFrames::default();
        state.partial_frame_pts = None;
        state.is_skipping = false;
    }

    pub fn drain(&self, element: &VideoDecoder) -> Flow {
        lock(&self.0).drain(element)
    }

    /// Drains the decoder at EOS. If no frame could be decoded, posts an error with the cause,
    /// which the base class's own error would not include.
    pub fn finish(&self, element: &VideoDecoder) -> Flow {
        self.drain(element)?;
        let failure = lock(&self.0).failure.take();
        let Some(cause) = failure.filter(|_| element.output_state().is_none()) else {
            return Ok(gst::FlowSuccess::Ok);
        };
        gst::element_error!(
            element,
            gst::StreamError::Decode,
            ("No frame could be decoded: {cause}")
        );
        Err(gst::FlowError::Error)
    }

    pub fn handle_frame(&self, element: &VideoDecoder, frame: VideoCodecFrame) -> Flow {
        lock(&self.0).handle_frame(element, frame)
    }
}

/// Defines the decoder element type `$element` for the [`DecodeFormat`] `$format`. This is a macro
/// because GObject types cannot be generic.
macro_rules! decoder {
    ($element:ident, $type_name:literal, $format:ty) => {
        glib::wrapper! {
            pub struct $element(ObjectSubclass<imp::$element>) @extends gst_video::VideoDecoder, gst::Element, gst::Object;
        }

        mod imp {
            use gst::prelude::*;
            use gst_video::prelude::*;
            use gst_video::subclass::prelude::*;
            use gst_video::video_codec_state::{Readable, VideoCodecState};

            use super::*;
            use $crate::base::always_pads;
            use $crate::base::video::decoder::DecoderCore;

            #[derive(Default)]
            pub struct $element(DecoderCore<$format>);

            #[glib::object_subclass]
            impl ObjectSubclass for $element {
                const NAME: &'static str = $type_name;
                type Type = super::$element;
                type ParentType = gst_video::VideoDecoder;
            }

            impl ObjectImpl for $element {
                fn constructed(&self) {
                    self.parent_constructed();
                    self.obj().set_use_default_pad_acceptcaps(true);
                    self.obj().sink_pad().set_pad_flags(gst::PadFlags::ACCEPT_TEMPLATE);
                }
            }

            impl GstObjectImpl for $element {}

            impl ElementImpl for $element {
                $crate::base::element_class!(
                    <$format>::METADATA,
                    "Codec/Decoder/Video",
                    always_pads(&<$format>::sink_caps(), &gst::Caps::new_empty_simple("video/x-raw"))
                );
            }

            impl VideoDecoderImpl for $element {
                fn stop(&self) -> Result<(), gst::ErrorMessage> {
                    self.0.stop();
                    self.parent_stop()
                }

                fn set_format(&self, state: &VideoCodecState<'static, Readable>) -> Result<(), gst::LoggableError> {
                    self.0.set_format(self.obj().upcast_ref(), state);
                    self.parent_set_format(state)
                }

                fn flush(&self) -> bool {
                    self.0.flush();
                    true
                }

                fn drain(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.drain(self.obj().upcast_ref())
                }

                fn finish(&self) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.finish(self.obj().upcast_ref())
                }

                fn handle_frame(&self, frame: gst_video::VideoCodecFrame) -> Result<gst::FlowSuccess, gst::FlowError> {
                    self.0.handle_frame(self.obj().upcast_ref(), frame)
                }

                fn decide_allocation(&self, query: &mut gst::query::Allocation) -> Result<(), gst::LoggableError> {
                    self.parent_decide_allocation(query)?;
                    let takes_meta = query.find_allocation_meta::<gst_video::VideoMeta>().is_some();
                    if let Some((Some(pool), ..)) = query.allocation_pools().next().filter(|_| takes_meta) {
                        let mut config = pool.config();
                        config.add_option(gst_video::BUFFER_POOL_OPTION_VIDEO_META);
                        // An active pool rejects a new configuration, which is harmless here.
                        pool.set_config(config).ok();
                    }
                    Ok(())
                }
            }
        }
    };
}
pub(crate) use decoder;
