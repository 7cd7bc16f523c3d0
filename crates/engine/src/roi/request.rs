// SPDX-License-Identifier: MPL-2.0

//! Region requests, and their string syntax.

use std::fmt;
use std::str::FromStr;

use super::region::MAX_REGIONS;
use super::{Bounds, ParseError, Projection, ProjectionNames, Viewport, ViewportGeometry};

/// A receiver's request for a part of the 3D scene.
///
/// A request can be parsed from the string syntax of the `roi` property:
///
/// ```
/// # use rtppro_engine::roi::Request;
/// assert_eq!("regions=0,2".parse(), Ok(Request::Regions(vec![0, 2])));
/// ```
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Request {
    /// The whole scene.
    All,
    /// The regions with these ids.
    Regions(Vec<u16>),
    /// The regions that overlap this bounding box.
    Box(Bounds),
    /// The regions that are visible in this viewport.
    Viewport(Viewport),
}

fn list<T: FromStr>(items: &[&str]) -> Option<Vec<T>> {
    items.iter().map(|item| item.parse().ok()).collect()
}

fn array<T: FromStr, const N: usize>(items: Option<&[&str]>) -> Option<[T; N]> {
    list(items?)?.try_into().ok()
}

fn viewport(items: &[&str]) -> Option<Viewport> {
    let [x, y, z, qx, qy, qz, horizontal_fov, vertical_fov, near, far] = array(items.get(1..))?;
    let projection = Projection::named(items[0])?;
    Some(Viewport {
        projection,
        position: [x, y, z],
        rotation: [qx, qy, qz],
        horizontal_fov,
        vertical_fov,
        near,
        far,
    })
}

/// Formats the viewport as the text that follows `viewport=` in a request string.
impl fmt::Display for Viewport {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let lens = [self.horizontal_fov, self.vertical_fov, self.near, self.far];
        let numbers = self.position.iter().chain(&self.rotation).chain(&lens);
        out.write_str(self.projection.name())?;
        for number in numbers {
            write!(out, ",{number}")?;
        }
        Ok(())
    }
}

impl FromStr for Request {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (kind, values) = text.split_once('=').unwrap_or((text, ""));
        let items: Vec<&str> = values.split(',').map(str::trim).collect();
        let (request, form) = match kind.trim().to_ascii_lowercase().as_str() {
            "all" if values.is_empty() => return Ok(Self::All),
            "regions" => (
                list(&items)
                    .filter(|ids| ids.len() <= MAX_REGIONS)
                    .map(Self::Regions),
                "regions=0,2 with up to 4096 ids",
            ),
            "box" => {
                let bounds = array(items.get(..3)).zip(array(items.get(3..)));
                (
                    bounds.map(|(position, size)| Self::Box(Bounds { position, size })),
                    "box=X,Y,Z,SX,SY,SZ with whole numbers",
                )
            }
            "viewport" => (
                viewport(&items)
                    .filter(Viewport::is_valid)
                    .map(Self::Viewport),
                "viewport=CAMERA,X,Y,Z,QX,QY,QZ,HFOV,VFOV,NEAR,FAR with perspective, orthographic or erp and numbers in their ranges",
            ),
            _ => (None, "all, regions=..., box=... or viewport=..."),
        };
        request.ok_or_else(|| {
            ParseError(format!(
                "{:?} is not a request of the form {form}",
                format!("{text:.60}")
            ))
        })
    }
}
