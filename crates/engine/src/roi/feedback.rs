// SPDX-License-Identifier: MPL-2.0

//! Encodes and decodes region requests as RTCP payload-specific feedback messages.

use super::region::MAX_REGIONS;
use super::{Bounds, Projection, Region, Request, Viewport, selection};

pub const FORMAT_REGIONS: u8 = 18;
pub const FORMAT_VIEWPORT: u8 = 19;
const STATIC_MODE: [u8; 2] = [0xff; 2];
const VIEWPORT_LEN: usize = 44;
const ROTATION_ONE: f64 = (1 << 30) as f64;
/// The maximum number of region ids in an outgoing request. It keeps the request and the preceding
/// RTCP reports within a packet of 1400 bytes.
const MAX_IDS_SENT: usize = 500;

/// The `a=rtcp-fb ... ack` parameters for the three request types: region ids, a bounding box and a
/// viewport.
pub const KINDS: [&str; 3] = [
    "static-3d-regions",
    "arbitrary-spatial-region",
    "3d-viewport",
];

/// Converts `request` to a request type that the sender accepts, or returns `None` if that is not
/// possible. `allowed` has one flag for each request type, in the order of [`KINDS`].
pub fn expressed(
    request: &Request,
    allowed: [bool; 3],
    table: &[Region],
    units_per_metre: f64,
) -> Option<Request> {
    let [ids, boxes, viewports] = allowed;
    let as_ids = |list: Vec<u16>| {
        (ids && (1..=MAX_IDS_SENT).contains(&list.len())).then_some(Request::Regions(list))
    };
    let selected = || {
        as_ids(
            selection::select(request, table, units_per_metre)
                .into_iter()
                .collect(),
        )
    };
    match request {
        Request::Regions(list) => as_ids(list.clone()),
        Request::Box(_) if boxes => Some(request.clone()),
        Request::Viewport(_) if viewports => Some(request.clone()),
        Request::Box(_) | Request::Viewport(_) => selected(),
        Request::All => selected()
            .or(boxes.then_some(Request::Box(Bounds::LARGEST)))
            .or(viewports.then_some(Request::Viewport(Viewport::EVERYTHING))),
    }
}

/// Serialises `request`. Returns the feedback message type (FMT) and the feedback control
/// information (FCI).
pub fn write(request: &Request) -> (u8, Vec<u8>) {
    let mut data = Vec::new();
    match request {
        Request::All => Bounds::LARGEST.write(&mut data),
        Request::Box(bounds) => {
            // A box whose x position starts with these bytes would be parsed as a list of nine or
            // ten region ids, which has the same length. Widen the box along x to avoid the
            // ambiguity.
            let mut bounds = *bounds;
            if matches!(bounds.position[0].to_be_bytes(), [0xff, 0xff, 0, 9 | 10]) {
                bounds.position[0] -= 2;
                bounds.size[0] = bounds.size[0].saturating_add(2);
            }
            bounds.write(&mut data);
        }
        Request::Regions(ids) => {
            data.extend(STATIC_MODE);
            data.extend(
                [ids.len() as u16]
                    .iter()
                    .chain(ids)
                    .flat_map(|number| number.to_be_bytes()),
            );
        }
        Request::Viewport(camera) => {
            data.extend(camera.position.iter().flat_map(|value| value.to_be_bytes()));
            data.extend(camera.rotation.iter().flat_map(|&value| {
                ((f64::from(value) * ROTATION_ONE).round() as i32).to_be_bytes()
            }));
            data.push(camera.projection as u8);
            data.extend(
                [
                    camera.horizontal_fov,
                    camera.vertical_fov,
                    camera.near,
                    camera.far,
                ]
                .iter()
                .flat_map(|value| value.to_be_bytes()),
            );
        }
    }
    data.resize(data.len().next_multiple_of(4), 0);
    (
        if matches!(request, Request::Viewport(_)) {
            FORMAT_VIEWPORT
        } else {
            FORMAT_REGIONS
        },
        data,
    )
}

fn take<const N: usize>(data: &mut &[u8]) -> Option<[u8; N]> {
    data.split_off(..N)?.try_into().ok()
}

fn read_vector<const N: usize>(
    data: &mut &[u8],
    value: impl Fn([u8; N]) -> f32,
) -> Option<[f32; 3]> {
    Some([value(take(data)?), value(take(data)?), value(take(data)?)])
}

fn read_float(data: &mut &[u8]) -> Option<f32> {
    take(data).map(f32::from_be_bytes)
}

fn projection(number: u8) -> Option<Projection> {
    Projection::ALL
        .get(usize::from(number))
        .map(|known| known.0)
}

fn read_viewport(mut data: &[u8]) -> Option<Viewport> {
    let data = &mut data;
    Some(Viewport {
        position: read_vector(data, f32::from_be_bytes)?,
        rotation: read_vector(data, |bytes| {
            (f64::from(i32::from_be_bytes(bytes)) / ROTATION_ONE) as f32
        })?,
        projection: projection(*data.split_off_first()?)?,
        horizontal_fov: read_float(data)?,
        vertical_fov: read_float(data)?,
        near: read_float(data)?,
        far: read_float(data)?,
    })
}

/// Parses the viewport format of draft-ietf-avtcore-rtp-volumetric-media-roi-01, which may omit
/// fields that are unchanged from the previous viewport, `before`. Without a previous viewport,
/// omitted fields default to a camera at the origin that sees in all directions.
fn read_short_viewport(mut data: &[u8], before: Option<Viewport>) -> Option<Viewport> {
    let data = &mut data;
    let flags = *data.split_off_first()?;
    let has_pose = flags & 0x80 != 0;
    let has_lens = flags & 0x20 != 0;
    let equal_fov = flags & 0x10 != 0;
    let mut camera = before.unwrap_or(Viewport::EVERYTHING);
    let projection = projection(flags & 7)?;
    if has_pose {
        camera.position = read_vector(data, f32::from_be_bytes)?;
        camera.rotation =
            read_vector(data, |bytes| f32::from(i16::from_be_bytes(bytes)) / 16384.0)?;
    }
    if has_lens {
        camera.projection = projection;
        camera.horizontal_fov = read_float(data)?;
        camera.vertical_fov = match projection {
            _ if !equal_fov => read_float(data)?,
            Projection::Equirectangular => camera.horizontal_fov.min(std::f32::consts::PI),
            Projection::Perspective | Projection::Orthographic => 1.0,
        };
        camera.near = read_float(data)?;
        camera.far = read_float(data)?;
    }
    Some(camera)
}

/// Parses the feedback control information of a message whose FMT is `format`. `before` is the
/// previous viewport that the same receiver requested.
pub fn read(format: u8, data: &[u8], before: Option<Viewport>) -> Option<Request> {
    match (format, data) {
        (FORMAT_REGIONS, [0xff, 0xff, high, low, ids @ ..])
            if ids.len()
                == (2 * usize::from(u16::from_be_bytes([*high, *low]))).next_multiple_of(4) =>
        {
            let count = usize::from(u16::from_be_bytes([*high, *low]));
            let ids = ids.as_chunks().0[..count]
                .iter()
                .map(|id| u16::from_be_bytes(*id));
            (count <= MAX_REGIONS).then(|| Request::Regions(ids.collect()))
        }
        (FORMAT_REGIONS, _) => Some(Request::Box(Bounds::read(data.try_into().ok()?))),
        (FORMAT_VIEWPORT, _) if data.len() == VIEWPORT_LEN => {
            read_viewport(data).map(Request::Viewport)
        }
        (FORMAT_VIEWPORT, _) if data.len() <= 36 => {
            read_short_viewport(data, before).map(Request::Viewport)
        }
        _ => None,
    }
}
