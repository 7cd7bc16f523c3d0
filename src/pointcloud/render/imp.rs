// SPDX-License-Identifier: MPL-2.0

//! The implementation of `plyrender`: caps negotiation, rendering and upstream viewport requests.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_base::prelude::*;
use gst_base::subclass::BaseTransformMode;
use gst_base::subclass::prelude::*;
use gst_video::{NavigationEvent, VideoCapsBuilder, VideoFormat, VideoInfo};
use rtppro_bitstream::time::Rate;
use rtppro_engine::roi::selection::UNITS_PER_METRE;
use rtppro_engine::roi::{Request, Viewport};
use rtppro_pointcloud::ply;
use rtppro_pointcloud::render::{BoundingBox, Canvas};

use super::properties::RenderProperties;
use super::view::CameraController;
use crate::base::roi_properties::{MAX_UNITS, MIN_UNITS, UNITS_BLURB};
use crate::base::{ChangeTracked, Metadata, Warnings};
use crate::base::{always_pads, element_class, lock, rate_of};
use crate::events;
use crate::pointcloud::caps;

const DEFAULT_SIZE: (i32, i32) = (1280, 720);
const MAX_SIDE: i32 = 8192;

#[derive(Default)]
struct State {
    info: Option<VideoInfo>,
    canvas: Canvas,
    warnings: Warnings,
    /// The number of buffers received, used to generate timestamps. `None` if the input segment is
    /// in time format.
    frame_count: Option<u64>,
}

#[derive(Default, glib::Properties)]
#[properties(wrapper_type = super::PlyRender)]
pub struct PlyRender {
    #[property(
        name = "viewport", get = Self::viewport, set = Self::set_viewport, type = Option<String>,
        nick = "Viewport",
        blurb = "Camera to render from, also sent upstream as a viewport request: \
            CAMERA,X,Y,Z,QX,QY,QZ,HFOV,VFOV,NEAR,FAR where CAMERA is perspective, orthographic or erp \
            (unset: show the whole cloud)",
        mutable_playing
    )]
    view: Mutex<CameraController>,
    #[property(
        name = "units-per-metre", get, set, type = f64, member = units_per_metre,
        nick = "Units per metre",
        blurb = UNITS_BLURB,
        minimum = MIN_UNITS, maximum = MAX_UNITS, default = UNITS_PER_METRE,
        mutable_playing
    )]
    #[property(
        name = "point-size", get, set, type = f64, member = point_size,
        nick = "Point size",
        blurb = "Edge length of a rendered point in point cloud units. Increase it if surfaces have holes \
            (0: automatic, which is 1 for integer coordinates and otherwise estimated)",
        minimum = 0.0, maximum = 1e9,
        mutable_playing
    )]
    properties: ChangeTracked<RenderProperties>,
    /// Whether the first frame has resent the viewport request. The request is resent because
    /// upstream may not have had an RTP session when the `viewport` property was set.
    has_resent_request: AtomicBool,
    state: Mutex<State>,
}

#[glib::object_subclass]
impl ObjectSubclass for PlyRender {
    const NAME: &'static str = "GstRtpProPlyRender";
    type Type = super::PlyRender;
    type ParentType = gst_base::BaseTransform;
}

fn video_caps() -> gst::Caps {
    VideoCapsBuilder::new()
        .format_list([VideoFormat::Bgrx, VideoFormat::Bgra])
        .width_range(1..=MAX_SIDE)
        .height_range(1..=MAX_SIDE)
        .pixel_aspect_ratio(gst::Fraction::new(1, 1))
        .build()
}

impl PlyRender {
    fn send_request(&self, request: &Request) {
        self.obj().sink_pad().push_event(events::request(request));
    }

    fn notify_viewport_change(&self, moved: Option<Viewport>) {
        if let Some(viewport) = moved {
            self.send_request(&Request::Viewport(viewport));
            self.obj().notify("viewport");
        }
    }

    fn viewport(&self) -> Option<String> {
        let chosen = lock(&self.view).chosen;
        chosen.map(|viewport| viewport.to_string())
    }

    fn set_viewport(&self, text: Option<&str>) {
        let request = match text.filter(|text| !text.is_empty()) {
            Some(text) => format!("viewport={text}").parse(),
            None => Ok(Request::All),
        };
        let chosen = match request {
            Ok(Request::Viewport(viewport)) => Some(viewport),
            Ok(_) => None,
            Err(cause) => {
                gst::element_imp_warning!(
                    self,
                    gst::LibraryError::Settings,
                    ("The property viewport is ignored: {cause}")
                );
                return;
            }
        };
        let mut view = lock(&self.view);
        let has_changed = view.chosen != chosen;
        view.choose(chosen);
        drop(view);
        if has_changed || chosen.is_some() {
            self.send_request(&chosen.map_or(Request::All, Request::Viewport));
        }
    }
}

#[glib::derived_properties]
impl ObjectImpl for PlyRender {
    fn constructed(&self) {
        self.parent_constructed();
        self.obj().set_qos(true);
    }
}

impl GstObjectImpl for PlyRender {}

impl ElementImpl for PlyRender {
    element_class!(
        Metadata {
            long_name: "Point cloud renderer",
            description: "Draws PLY point clouds as video, from a camera that the mouse can move"
        },
        "Filter/Converter/Video",
        always_pads(&caps::ply(), &video_caps())
    );
}

impl BaseTransformImpl for PlyRender {
    const MODE: BaseTransformMode = BaseTransformMode::NeverInPlace;
    const PASSTHROUGH_ON_SAME_CAPS: bool = false;
    const TRANSFORM_IP_ON_PASSTHROUGH: bool = false;

    fn stop(&self) -> Result<(), gst::ErrorMessage> {
        *lock(&self.state) = State::default();
        lock(&self.view).reset();
        self.has_resent_request.store(false, Ordering::Relaxed);
        Ok(())
    }

    /// Copies only the frame rate, and only from the sink caps to the source caps, because the
    /// frame rate of a file is not negotiable.
    fn transform_caps(
        &self,
        direction: gst::PadDirection,
        caps: &gst::Caps,
        filter: Option<&gst::Caps>,
    ) -> Option<gst::Caps> {
        let mut other = caps::ply();
        if direction == gst::PadDirection::Sink {
            other = video_caps();
            let rate = caps
                .structure(0)
                .and_then(|caps| caps.get::<gst::Fraction>("framerate").ok());
            if let Some(rate) = rate.filter(|&rate| rate_of(rate).is_some()) {
                other.make_mut().set("framerate", rate);
            }
        }
        let filtered =
            filter.map(|filter| filter.intersect_with_mode(&other, gst::CapsIntersectMode::First));
        Some(filtered.unwrap_or(other))
    }

    fn fixate_caps(&self, _: gst::PadDirection, _: &gst::Caps, mut other: gst::Caps) -> gst::Caps {
        other.truncate();
        if let Some(fields) = other.make_mut().structure_mut(0) {
            // If only the width or the height is fixed, derive the other from the default aspect
            // ratio.
            let (width, height) = DEFAULT_SIZE;
            let wanted = fields
                .get::<i32>("height")
                .map_or(width, |fixed| fixed * width / height);
            fields.fixate_field_nearest_int("width", wanted);
            let wanted = fields
                .get::<i32>("width")
                .map_or(height, |fixed| fixed * height / width);
            fields.fixate_field_nearest_int("height", wanted);
        }
        other.fixate();
        other
    }

    fn set_caps(&self, _: &gst::Caps, output: &gst::Caps) -> Result<(), gst::LoggableError> {
        let info = VideoInfo::from_caps(output)
            .map_err(|_| gst::loggable_error!(gst::CAT_RUST, "Bad video caps"))?;
        let moved =
            lock(&self.view).resize([info.width(), info.height()].map(|side| side as usize));
        lock(&self.state).info = Some(info);
        self.notify_viewport_change(moved);
        Ok(())
    }

    fn transform_size(
        &self,
        _: gst::PadDirection,
        _: &gst::Caps,
        _: usize,
        other: &gst::Caps,
    ) -> Option<usize> {
        VideoInfo::from_caps(other).ok().map(|info| info.size())
    }

    /// Replaces any downstream pool with a plain buffer pool. A downstream pool may use a different
    /// stride, which only a `VideoMeta` would reveal.
    fn decide_allocation(
        &self,
        query: &mut gst::query::Allocation,
    ) -> Result<(), gst::LoggableError> {
        let size = lock(&self.state).info.as_ref().map_or(0, VideoInfo::size) as u32;
        while query.allocation_pools().len() > 0 {
            query.remove_nth_allocation_pool(0);
        }
        query.add_allocation_pool(Some(&gst::BufferPool::new()), size, 0, 0);
        self.parent_decide_allocation(query)
    }

    fn sink_event(&self, mut event: gst::Event) -> bool {
        if let gst::EventView::Segment(segment) = event.view() {
            let is_timed = segment.segment().format() == gst::Format::Time;
            let mut state = lock(&self.state);
            state.frame_count = (!is_timed).then(|| state.frame_count.unwrap_or(0));
            if !is_timed {
                let segment = gst::FormattedSegment::<gst::ClockTime>::new();
                event = gst::event::Segment::builder(&segment)
                    .seqnum(event.seqnum())
                    .build();
            }
        }
        self.parent_sink_event(event)
    }

    fn src_event(&self, event: gst::Event) -> bool {
        let Ok(navigation) = NavigationEvent::parse(&event) else {
            return self.parent_src_event(event);
        };
        let moved = lock(&self.view).navigate(&navigation, self.properties.get().units_per_metre);
        self.notify_viewport_change(moved);
        // Forward navigation events that do not move the camera, such as keys, to the application.
        moved.is_some() || self.parent_src_event(event)
    }

    fn transform(
        &self,
        input: &gst::Buffer,
        output: &mut gst::BufferRef,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let chosen = lock(&self.view).chosen;
        if !self.has_resent_request.swap(true, Ordering::Relaxed)
            && let Some(viewport) = chosen
        {
            self.send_request(&Request::Viewport(viewport));
        }
        let state = &mut *lock(&self.state);
        let info = state.info.as_ref().ok_or(gst::FlowError::NotNegotiated)?;
        if let Some(count) = &mut state.frame_count {
            let rate = rate_of(info.fps()).unwrap_or(Rate::FALLBACK);
            let [start, end] = [*count, *count + 1]
                .map(|count| gst::ClockTime::from_nseconds(rate.time_of(count)));
            output.set_pts(start);
            output.set_duration(end - start);
            *count += 1;
        }
        let file = input.map_readable().map_err(|_| gst::FlowError::Error)?;
        let vertices = match ply::read(&file) {
            Ok(vertices) => vertices,
            Err(cause) => {
                state
                    .warnings
                    .post(&*self.obj(), &format!("A PLY was skipped: {cause}"));
                return Ok(gst_base::BASE_TRANSFORM_FLOW_DROPPED);
            }
        };

        let properties = self.properties.get();
        let size = [info.width(), info.height()].map(|side| side as usize);
        let extent = BoundingBox::of(&vertices);
        let point_size = match properties.point_size {
            0.0 => extent.map_or(1.0, |extent| extent.spacing(&vertices)),
            size => size as f32,
        };
        let mut view = lock(&self.view);
        view.include(extent.map(|extent| (extent, point_size)));
        let camera = view.camera(properties.units_per_metre);
        drop(view);
        state.canvas.draw(&vertices, &camera, point_size, size);
        let mut picture = output.map_writable().map_err(|_| gst::FlowError::Error)?;
        let picture = picture
            .get_mut(..info.size())
            .ok_or(gst::FlowError::NotNegotiated)?;
        state.canvas.copy_to(picture, info.stride()[0] as usize);
        Ok(gst::FlowSuccess::Ok)
    }
}
