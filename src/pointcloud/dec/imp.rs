// SPDX-License-Identifier: MPL-2.0

//! The implementation of `vpccdec`: pads, event and query handling, and error reporting.

use std::sync::Mutex;

use gst::prelude::*;
use gst::subclass::prelude::*;
use rtppro_bitstream::time::Nanos;

use super::properties::{DecoderProperties, DepthOrigin};
use super::seek::Seek;
use super::stream::{Context, DecodeError, DecodeSession, DecodeSettings};
use crate::base::{ChangeTracked, FRAMERATE_BLURB, Latency, Metadata, Warnings, log, v3c_caps};
use crate::base::{always_pads, element_class, lock, rate_of};
use crate::pointcloud::caps;

#[derive(Default)]
struct State {
    /// The settings with which the next `DecodeSession` is created.
    start: DecodeSettings,
    stream: Option<DecodeSession>,
    warnings: Warnings,
    latency: Nanos,
    has_failed: bool,
}

#[derive(glib::Properties)]
#[properties(wrapper_type = super::VpccDec)]
pub struct VpccDec {
    sink_pad: gst::Pad,
    src_pad: gst::Pad,
    #[property(
        name = "framerate", get, set, type = gst::Fraction, member = framerate,
        nick = "Frame rate",
        blurb = FRAMERATE_BLURB,
        minimum = gst::Fraction::new(0, 1),
        mutable_ready
    )]
    #[property(
        name = "depth-origin", get, set, type = DepthOrigin, member = depth_origin,
        nick = "Depth origin",
        blurb = "Origin of the depth offsets of patches that face +x, +y or +z. \
            Use top if those sides are detached from the cloud in a stream from an older TMC2",
        default,
        mutable_ready
    )]
    properties: ChangeTracked<DecoderProperties>,
    /// The seek that has been sent upstream, until its flush-stop event arrives.
    seek: Mutex<Option<Seek>>,
    latency: Latency,
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for VpccDec {
    const NAME: &'static str = "GstRtpProVpccDec";
    type Type = super::VpccDec;
    type ParentType = gst::Bin;

    fn with_class(class: &Self::Class) -> Self {
        let builder = |name| {
            let template = class.pad_template(name);
            gst::Pad::builder_from_template(&template.expect("the class has this template"))
        };
        let sink_pad = builder("sink")
            .chain_function(|_, parent, buffer| {
                Self::catch_panic_pad_function(
                    parent,
                    || Err(gst::FlowError::Error),
                    |imp| imp.run(|stream, context| stream.push(context, &buffer)),
                )
            })
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.sink_event(event))
            })
            .build();
        let src_pad = builder("src")
            .event_function(|_, parent, event| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_event(event))
            })
            .query_function(|_, parent, query| {
                Self::catch_panic_pad_function(parent, || false, |imp| imp.src_query(query))
            })
            .flags(gst::PadFlags::FIXED_CAPS)
            .build();
        Self {
            sink_pad,
            src_pad,
            properties: ChangeTracked::default(),
            seek: Mutex::default(),
            latency: Latency::default(),
            state: Mutex::default(),
        }
    }
}

impl VpccDec {
    /// Runs `work` on the decode session, creating the session if necessary. A decoding error is
    /// posted on the bus and converted to a flow error.
    fn run(
        &self,
        work: impl FnOnce(&mut DecodeSession, &mut Context) -> Result<(), DecodeError>,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let state = &mut *lock(&self.state);
        let bin = self.obj();
        if state.has_failed {
            return Err(gst::FlowError::Error);
        }
        let stream = state.stream.get_or_insert_with(|| {
            let properties = self.properties.get();
            DecodeSession::new(DecodeSettings {
                rate: rate_of(properties.framerate).or(state.start.rate),
                depth_origin: properties.depth_origin.stated(),
                ..state.start.clone()
            })
        });
        let mut context = Context {
            bin: bin.upcast_ref(),
            src_pad: &self.src_pad,
            warnings: &mut state.warnings,
        };
        let stop = match work(stream, &mut context) {
            Ok(()) => {
                state.latency = state.latency.max(stream.delay());
                self.latency.set(&*bin, state.latency);
                return Ok(gst::FlowSuccess::Ok);
            }
            Err(DecodeError::Flow(flow)) => {
                state.has_failed = flow == gst::FlowError::Error;
                return Err(flow);
            }
            Err(stop) => stop,
        };
        state.has_failed = true;
        match stop {
            DecodeError::NoDecoder(_) => {
                gst::element_imp_error!(self, gst::CoreError::MissingPlugin, ("{stop}"))
            }
            DecodeError::Unsupported(_) => {
                gst::element_imp_error!(self, gst::StreamError::NotImplemented, ("{stop}"))
            }
            _ => gst::element_imp_error!(self, gst::StreamError::Decode, ("{stop}")),
        }
        Err(gst::FlowError::Error)
    }

    fn handle_segment(&self, event: &gst::event::Segment) {
        let time_segment =
            (event.segment().format() == gst::Format::Time).then(|| event.event().to_owned());
        let mut state = lock(&self.state);
        let is_repeated = state.start.time_segment.as_ref().is_some_and(
            |last| matches!(last.view(), gst::EventView::Segment(last) if last.segment() == event.segment()),
        );
        state.start.time_segment.clone_from(&time_segment);
        if let Some(segment) = time_segment.filter(|_| state.stream.is_some() && !is_repeated) {
            drop(state);
            self.run(|stream, context| stream.change_segment(context, segment))
                .ok();
        }
    }

    fn sink_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Caps(event) => {
                let rate = event
                    .caps()
                    .structure(0)
                    .and_then(|caps| caps.get("framerate").ok());
                lock(&self.state).start.rate = rate.and_then(rate_of);
                return true;
            }
            gst::EventView::Segment(event) => {
                self.handle_segment(event);
                return true;
            }
            // Drop gap events, because earlier frames may still be inside the video decoders.
            gst::EventView::Gap(_) => return true,
            gst::EventView::FlushStop(_) => {
                let mut state = lock(&self.state);
                state.stream = None;
                state.has_failed = false;
                state.start.seek = lock(&self.seek).take();
            }
            gst::EventView::Eos(_) => {
                use gst::FlowError::{NotLinked, NotNegotiated};
                if let Err(flow @ (NotLinked | NotNegotiated)) = self.run(DecodeSession::finish) {
                    gst::element_imp_error!(
                        self,
                        gst::StreamError::Failed,
                        ("{}", DecodeError::Flow(flow))
                    );
                }
                lock(&self.state).stream = None;
            }
            _ => {}
        }
        gst::Pad::event_default(&self.sink_pad, Some(&*self.obj()), event)
    }

    /// Whether the input segment is in time format, in which case upstream handles seeking.
    fn is_timed(&self) -> bool {
        let segment = self.sink_pad.sticky_event::<gst::event::Segment>(0);
        segment.is_some_and(|event| event.segment().format() == gst::Format::Time)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        match event.view() {
            gst::EventView::Seek(request) if !self.is_timed() => {
                Seek::of(request).is_some_and(|seek| {
                    let upstream_seek = seek.upstream_seek();
                    *lock(&self.seek) = Some(seek);
                    let done = self.sink_pad.push_event(upstream_seek);
                    lock(&self.seek).take_if(|_| !done);
                    done
                })
            }
            _ => self.sink_pad.push_event(event),
        }
    }

    fn src_query(&self, query: &mut gst::QueryRef) -> bool {
        match query.view_mut() {
            gst::QueryViewMut::Seeking(query) if !self.is_timed() => {
                let mut upstream = gst::query::Seeking::new(gst::Format::Bytes);
                let format = query.format();
                let seekable = format == gst::Format::Time
                    && self.sink_pad.peer_query(&mut upstream)
                    && upstream.result().0;
                let unknown = gst::GenericFormattedValue::none_for_format(format);
                query.set(
                    seekable,
                    gst::GenericFormattedValue::new(format, 0),
                    unknown,
                );
                true
            }
            _ => gst::Pad::query_default(&self.src_pad, Some(&*self.obj()), query),
        }
    }
}

#[glib::derived_properties]
impl ObjectImpl for VpccDec {
    fn constructed(&self) {
        self.parent_constructed();
        self.latency.report_on(&self.src_pad);
        for pad in [&self.sink_pad, &self.src_pad] {
            self.obj()
                .add_pad(pad)
                .expect("the pad is the first of its name");
        }
    }
}

impl GstObjectImpl for VpccDec {}

impl ElementImpl for VpccDec {
    element_class!(
        Metadata {
            long_name: "V-PCC decoder",
            description: "Decodes a V-PCC sample stream to a PLY point cloud for each frame"
        },
        "Codec/Decoder",
        always_pads(&v3c_caps::sample_stream(), &caps::ply())
    );

    fn change_state(
        &self,
        transition: gst::StateChange,
    ) -> Result<gst::StateChangeSuccess, gst::StateChangeError> {
        let result = self.parent_change_state(transition);
        if transition == gst::StateChange::PausedToReady {
            *lock(&self.state) = State::default();
            *lock(&self.seek) = None;
            self.latency.set(&*self.obj(), 0);
        }
        result
    }
}

impl BinImpl for VpccDec {
    /// Keeps errors, warnings, latency and QoS messages of the internal video decoders off the bus.
    /// A decoding error only loses frames, for which `vpccdec` posts its own warning. The latency
    /// and QoS values refer to synthetic timestamps that have no meaning outside this bin.
    fn handle_message(&self, message: gst::Message) {
        use gst::MessageType::{Error, Latency, Qos, Warning};
        match message.type_() {
            Error | Warning | Latency | Qos => log::info!(self.obj(), "{message:?}"),
            _ => self.parent_handle_message(message),
        }
    }
}
