// SPDX-License-Identifier: MPL-2.0

//! Typed builders and parsers for the region-of-interest events and bus messages.
//!
//! The events are custom events whose fields have plain GLib types, so applications in any language
//! can use them. `docs/regions.md` lists the fields.
//!
//! ```
//! use gstrtppro::roi::Request;
//! # gst::init()?;
//! let event = gstrtppro::events::request(&Request::Regions(vec![0, 2]));
//! assert!(event.is_upstream() && event.has_name("GstRoiRequest"));
//! # Ok::<(), glib::Error>(())
//! ```

use gst::prelude::*;
use rtppro_engine::roi::region::MAX_REGIONS;
use rtppro_engine::roi::selection::RegionIds;
use rtppro_engine::roi::{
    Bounds, Projection, ProjectionNames, Region, Request, Viewport, ViewportGeometry,
};

const REQUEST: &str = "GstRoiRequest";
const SENT: &str = "GstRoiRegionsSent";
const CHANGED: &str = "GstRoiRegionsChanged";
/// The name of the private upstream event with which `rtpv3csink` tells an upstream `rtpv3csrc`
/// that it relays the stream.
const RELAY_JOINED: &str = "GstRtpProRelayJoined";
const AXES: [&str; 3] = ["x", "y", "z"];
const FRUSTUM_FIELDS: [&str; 4] = [
    "horizontal-fov",
    "vertical-fov",
    "clipping-near-plane",
    "clipping-far-plane",
];

fn id_array(ids: &[u16]) -> gst::Array {
    gst::Array::new(ids.iter().map(|&id| u32::from(id)))
}

/// Reads a value of any numeric type, because language bindings differ in the type they use.
fn number(value: &glib::Value) -> Option<f64> {
    value.transform::<f64>().ok()?.get().ok()
}

fn integer<T: TryFrom<i64>>(value: &glib::Value) -> Option<T> {
    number(value)
        .filter(|number| number.fract() == 0.0)
        .and_then(|number| T::try_from(number as i64).ok())
}

fn ids(fields: &gst::StructureRef, name: &str) -> Option<Vec<u16>> {
    let array = fields
        .get::<gst::ArrayRef>(name)
        .ok()
        .filter(|array| array.len() <= MAX_REGIONS)?;
    array.iter().map(|id| integer(id)).collect()
}

fn set_vector<T: Into<glib::Value> + Send>(
    fields: &mut gst::StructureRef,
    name: &str,
    vector: [T; 3],
) {
    for (axis, value) in AXES.iter().zip(vector) {
        fields.set(format!("{name}-{axis}"), value);
    }
}

/// Reads the fields `<name>-x`, `<name>-y` and `<name>-z`. A missing coordinate defaults to 0.
fn vector<T: Default>(
    fields: &gst::StructureRef,
    name: &str,
    read: impl Fn(&glib::Value) -> Option<T>,
) -> Option<[T; 3]> {
    let [x, y, z] = AXES.map(|axis| {
        fields
            .value(format!("{name}-{axis}"))
            .map_or(Some(T::default()), |value| read(value))
    });
    Some([x?, y?, z?])
}

fn set_bounds(fields: &mut gst::StructureRef, bounds: Bounds) {
    set_vector(fields, "position", bounds.position);
    set_vector(fields, "size", bounds.size);
}

fn bounds(fields: &gst::StructureRef) -> Option<Bounds> {
    Some(Bounds {
        position: vector(fields, "position", integer)?,
        size: vector(fields, "size", integer)?,
    })
}

fn viewport(fields: &gst::StructureRef) -> Option<Viewport> {
    let float = |value: &glib::Value| number(value).map(|number| number as f32);
    let [horizontal_fov, vertical_fov, near, far] =
        FRUSTUM_FIELDS.map(|name| float(fields.value(name).ok()?));
    Some(Viewport {
        projection: Projection::named(fields.get("camera-type").ok()?)?,
        position: vector(fields, "cam-pos", float)?,
        rotation: vector(fields, "cam-quat", float)?,
        horizontal_fov: horizontal_fov?,
        vertical_fov: vertical_fov?,
        near: near?,
        far: far?,
    })
}

/// Creates the upstream event that carries a region request. Send the event to a sink, a bin or a
/// depayloader.
pub fn request(request: &Request) -> gst::Event {
    RequestEvent {
        receiver: None,
        action: Action::Request(request.clone()),
    }
    .event()
}

/// Creates the event which announces that the sender with the ID `relay` relays the stream, and
/// needs all regions until it requests fewer. An ordinary request for all regions cannot be used,
/// because it would replace the request of a depayloader.
pub(crate) fn relay_joined(relay: u32) -> gst::Event {
    let fields = gst::Structure::builder(RELAY_JOINED).field("receiver", relay);
    gst::event::CustomUpstream::new(fields.build())
}

/// Returns the relay's ID if `event` was created by [`relay_joined`].
pub(crate) fn parse_relay_joined(event: &gst::EventRef) -> Option<u32> {
    let fields = event
        .structure()
        .filter(|fields| fields.has_name(RELAY_JOINED))?;
    fields.get("receiver").ok()
}

/// The operation that a `GstRoiRequest` event asks the sender to perform.
#[derive(Debug, Clone)]
pub(crate) enum Action {
    Request(Request),
    /// Remove the receiver's request, because the receiver has left the session.
    Withdraw,
    Invalid,
}

/// The contents of a `GstRoiRequest` event: the requested action and the receiver's ID, if any.
#[derive(Debug, Clone)]
pub(crate) struct RequestEvent {
    pub receiver: Option<u32>,
    pub action: Action,
}

impl RequestEvent {
    pub fn of(event: &gst::EventRef) -> Option<Self> {
        let fields = event
            .structure()
            .filter(|fields| event.is_upstream() && fields.has_name(REQUEST))?;
        let kind = fields.get::<&str>("type").unwrap_or_default();
        let request = match kind {
            "all" => Some(Request::All),
            "regions" => ids(fields, "region-ids").map(Request::Regions),
            "box" => bounds(fields).map(Request::Box),
            "viewport" => viewport(fields)
                .filter(Viewport::is_valid)
                .map(Request::Viewport),
            _ => None,
        };
        let action = request.map_or(
            if kind == "withdraw" {
                Action::Withdraw
            } else {
                Action::Invalid
            },
            Action::Request,
        );
        Some(Self {
            receiver: fields.value("receiver").ok().and_then(|ssrc| integer(ssrc)),
            action,
        })
    }

    pub fn event(&self) -> gst::Event {
        let mut fields = gst::Structure::builder(REQUEST)
            .field_if_some("receiver", self.receiver)
            .build();
        let kind = match &self.action {
            Action::Withdraw => "withdraw",
            Action::Request(Request::All) => "all",
            Action::Request(Request::Regions(ids)) => {
                fields.set("region-ids", id_array(ids));
                "regions"
            }
            Action::Request(Request::Box(bounds)) => {
                set_bounds(&mut fields, *bounds);
                "box"
            }
            Action::Request(Request::Viewport(camera)) => {
                fields.set("camera-type", camera.projection.name());
                set_vector(&mut fields, "cam-pos", camera.position.map(f64::from));
                set_vector(&mut fields, "cam-quat", camera.rotation.map(f64::from));
                let frustum = [
                    camera.horizontal_fov,
                    camera.vertical_fov,
                    camera.near,
                    camera.far,
                ];
                for (name, value) in FRUSTUM_FIELDS.iter().zip(frustum) {
                    fields.set(*name, f64::from(value));
                }
                "viewport"
            }
            Action::Invalid | Action::Request(_) => "invalid",
        };
        fields.set("type", kind);
        gst::event::CustomUpstream::new(fields)
    }
}

/// The `GstRoiRegionsSent` event or message, which lists the regions currently being sent.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegionsSent {
    /// The IDs of the regions being sent, in ascending order.
    pub ids: Vec<u16>,
    /// The bounding box and tile IDs of each sent region that the sender has described.
    pub regions: Vec<Region>,
}

fn region_array(regions: &[Region]) -> gst::Array {
    gst::Array::new(regions.iter().map(|region| {
        let mut fields = gst::Structure::builder("region")
            .field("region-id", u32::from(region.id))
            .field("tile-ids", id_array(&region.tiles))
            .build();
        set_bounds(&mut fields, region.bounds);
        fields
    }))
}

fn regions(fields: &gst::StructureRef) -> Option<Vec<Region>> {
    let region = |value: &glib::SendValue| {
        let fields = value.get::<&gst::StructureRef>().ok()?;
        let mut region = Region::default();
        region.id = integer(fields.value("region-id").ok()?)?;
        region.bounds = bounds(fields)?;
        region.tiles = ids(fields, "tile-ids")?;
        Some(region)
    };
    fields
        .get::<gst::ArrayRef>("regions")
        .ok()?
        .iter()
        .map(region)
        .collect()
}

impl RegionsSent {
    pub(crate) fn new(ids: RegionIds, regions: &[Region]) -> Self {
        Self {
            ids: ids.into_iter().collect(),
            regions: regions.to_vec(),
        }
    }

    /// Parses the structure of an event or message. Returns `None` unless the structure is a valid
    /// `GstRoiRegionsSent`.
    pub fn parse(fields: &gst::StructureRef) -> Option<Self> {
        ids(fields, "region-ids")
            .filter(|_| fields.has_name(SENT))
            .map(|ids| Self {
                ids,
                regions: regions(fields).unwrap_or_default(),
            })
    }

    pub(crate) fn structure(&self) -> gst::Structure {
        gst::Structure::builder(SENT)
            .field("region-ids", id_array(&self.ids))
            .field("regions", region_array(&self.regions))
            .build()
    }
}

/// The `GstRoiRegionsChanged` event or message, which carries the sender's region table. It is
/// emitted at the start of the stream and whenever the table changes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct RegionsChanged {
    /// The complete region table, including the regions that have not changed.
    pub regions: Vec<Region>,
}

impl RegionsChanged {
    /// Parses the structure of an event or message. Returns `None` unless the structure is a valid
    /// `GstRoiRegionsChanged`.
    pub fn parse(fields: &gst::StructureRef) -> Option<Self> {
        regions(fields)
            .filter(|_| fields.has_name(CHANGED))
            .map(|regions| Self { regions })
    }

    pub(crate) fn structure(&self) -> gst::Structure {
        gst::Structure::builder(CHANGED)
            .field("regions", region_array(&self.regions))
            .build()
    }
}

/// Pushes `fields` from `pad` as a custom downstream event, and posts them on the bus as an element
/// message of the pad's parent.
pub(crate) fn push_and_post(pad: &gst::Pad, fields: gst::Structure) {
    pad.push_event(gst::event::CustomDownstream::new(fields.clone()));
    if let Some(element) = pad.parent_element() {
        element
            .post_message(gst::message::Element::builder(fields).src(&element).build())
            .ok();
    }
}
