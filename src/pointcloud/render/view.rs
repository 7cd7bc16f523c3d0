// SPDX-License-Identifier: MPL-2.0

//! The camera of `plyrender`. It uses the viewport set by the property or the mouse, and otherwise
//! a default viewport that shows the whole point cloud.

use gst_video::NavigationEvent;
use rtppro_engine::roi::{Projection, Viewport, ViewportGeometry};
use rtppro_pointcloud::render::{BoundingBox, Camera, CameraProjection};

use super::orbit;

/// The margin around the point cloud, as a fraction of its diagonal. The margin keeps the default
/// viewport steady when the cloud moves slightly.
const MARGIN: f32 = 0.04;
/// The rotation in radians for a drag across the full height of the picture.
const DRAG_ANGLE: f64 = std::f64::consts::PI;
/// The zoom factor of one mouse wheel step.
const ZOOM_STEP: f64 = 1.1;
const LEFT_BUTTON: i32 = 1;
/// X11 reports mouse wheel steps as presses of buttons 4 and 5.
const WHEEL_UP: i32 = 4;
const WHEEL_DOWN: i32 = 5;

/// Tracks the renderer's viewport, and updates it from mouse events and the point clouds' extent.
#[derive(Debug, Default)]
pub struct CameraController {
    /// The viewport set by the `viewport` property or the mouse. `None` selects the default
    /// viewport.
    pub chosen: Option<Viewport>,
    /// Whether `chosen` was derived from the default viewport by mouse input. Such a viewport
    /// follows the aspect ratio of the output picture.
    fills_picture: bool,
    /// The bounding box of all point clouds so far, in point cloud units.
    scene: Option<BoundingBox>,
    /// The width and height of the output picture, in pixels.
    size: [usize; 2],
    /// The pointer position and the viewport at the start of the current drag.
    drag: Option<([f64; 2], Viewport)>,
}

impl CameraController {
    /// Clears the per-stream state, but keeps the chosen viewport.
    pub fn reset(&mut self) {
        *self = Self {
            chosen: self.chosen,
            fills_picture: self.fills_picture,
            ..Self::default()
        };
    }

    pub fn choose(&mut self, viewport: Option<Viewport>) {
        self.chosen = viewport;
        self.fills_picture = false;
        self.drag = None;
    }

    /// Sets the output picture size. Returns the new viewport if its aspect ratio had to change.
    pub fn resize(&mut self, size: [usize; 2]) -> Option<Viewport> {
        self.size = size;
        let aspect = (size[0] as f64 / size[1] as f64) as f32;
        let viewport = self
            .chosen
            .as_mut()
            .filter(|viewport| self.fills_picture && viewport.vertical_fov != aspect)?;
        viewport.horizontal_fov *= aspect / viewport.vertical_fov;
        viewport.vertical_fov = aspect;
        Some(*viewport)
    }

    /// Grows the scene's bounding box to include a point cloud, given as its extent and point size.
    pub fn include(&mut self, cloud: Option<(BoundingBox, f32)>) {
        if let Some(extent) = cloud.map(|(extent, point_size)| extent.grown(point_size / 2.0))
            && self.scene.is_none_or(|scene| scene.union(&extent) != scene)
        {
            let extent = extent.grown(MARGIN * extent.diagonal());
            self.scene = Some(self.scene.map_or(extent, |scene| scene.union(&extent)));
        }
    }

    /// The scene's centre and size in metres.
    fn scene(&self, units_per_metre: f64) -> Option<[[f64; 3]; 2]> {
        let in_metres = |vector: [f32; 3]| vector.map(|part| f64::from(part) / units_per_metre);
        self.scene
            .map(|scene| [scene.centre(), scene.size()].map(in_metres))
    }

    fn viewport(&self, units_per_metre: f64) -> Viewport {
        self.chosen.unwrap_or_else(|| {
            let [centre, size] = self.scene(units_per_metre).unwrap_or([[0.0; 3], [1.0; 3]]);
            orbit::overview(centre, size, self.size[0] as f64 / self.size[1] as f64)
        })
    }

    pub fn camera(&self, units_per_metre: f64) -> Camera {
        let viewport = self.viewport(units_per_metre);
        let in_units = |metres: f32| (f64::from(metres) * units_per_metre) as f32;
        let (width, height) = (viewport.horizontal_fov, viewport.vertical_fov);
        Camera {
            position: viewport.position.map(in_units),
            axes: viewport.axes().map(|axis| axis.map(|part| part as f32)),
            lens: match viewport.projection {
                Projection::Orthographic => CameraProjection::Orthographic {
                    width: in_units(width),
                    aspect: height,
                },
                Projection::Equirectangular => CameraProjection::Equirectangular {
                    longitude: width,
                    latitude: height,
                },
                _ => CameraProjection::Perspective {
                    angle: width,
                    aspect: height,
                },
            },
            near: in_units(viewport.near),
            far: in_units(viewport.far),
        }
    }

    /// Applies a mouse event, and returns the new viewport if the camera moved. Events before the
    /// first point cloud are ignored, because there is no scene centre to orbit.
    pub fn navigate(&mut self, event: &NavigationEvent, units_per_metre: f64) -> Option<Viewport> {
        let [centre, _] = self.scene(units_per_metre)?;
        let viewport = self.viewport(units_per_metre);
        let zoomed =
            |steps: f64| orbit::zoom(viewport, ZOOM_STEP.powf(-steps.clamp(-10.0, 10.0)) as f32);
        let moved = match *event {
            NavigationEvent::MouseButtonPress {
                button: LEFT_BUTTON,
                x,
                y,
                ..
            } => {
                self.drag = Some(([x, y], viewport));
                return None;
            }
            NavigationEvent::MouseButtonRelease {
                button: LEFT_BUTTON,
                ..
            } => {
                self.drag = None;
                return None;
            }
            NavigationEvent::MouseMove { x, y, .. } => {
                let (from, start) = self.drag?;
                let angles = [x - from[0], y - from[1]]
                    .map(|pixels| pixels * DRAG_ANGLE / self.size[1] as f64);
                // Keep the current field of view, because the user may have zoomed during the drag.
                Viewport {
                    horizontal_fov: viewport.horizontal_fov,
                    vertical_fov: viewport.vertical_fov,
                    ..orbit::orbit(start, centre, angles)
                }
            }
            NavigationEvent::MouseButtonPress {
                button: WHEEL_UP, ..
            } => zoomed(1.0),
            NavigationEvent::MouseButtonPress {
                button: WHEEL_DOWN, ..
            } => zoomed(-1.0),
            NavigationEvent::MouseScroll { delta_y, .. } => zoomed(delta_y),
            _ => return None,
        };
        (moved.is_valid() && moved != viewport).then(|| {
            self.fills_picture |= self.chosen.is_none();
            *self.chosen.insert(moved)
        })
    }
}
