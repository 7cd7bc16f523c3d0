// SPDX-License-Identifier: MPL-2.0

//! The virtual camera of the renderer. All lengths are in the coordinate units of the point cloud.

/// The projection type and field of view of a camera. `aspect` is the width of the view divided by
/// its height.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CameraProjection {
    Orthographic {
        width: f32,
        aspect: f32,
    },
    /// A perspective projection. `angle` is the horizontal field of view, in radians.
    Perspective {
        angle: f32,
        aspect: f32,
    },
    /// An equirectangular projection. `longitude` and `latitude` are the horizontal and vertical
    /// fields of view, in radians.
    Equirectangular {
        longitude: f32,
        latitude: f32,
    },
}

impl CameraProjection {
    pub fn aspect(self) -> f32 {
        match self {
            Self::Orthographic { aspect, .. } | Self::Perspective { aspect, .. } => aspect,
            Self::Equirectangular {
                longitude,
                latitude,
            } => longitude / latitude,
        }
    }
}

/// The position, orientation, projection and clipping distances of the virtual camera.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Camera {
    pub position: [f32; 3],
    /// The camera's forward, left and up unit vectors, in world coordinates.
    pub axes: [[f32; 3]; 3],
    pub lens: CameraProjection,
    /// The near clipping distance. `near` and `far` define planes, or spheres around the camera for
    /// an equirectangular projection.
    pub near: f32,
    pub far: f32,
}

impl Camera {
    /// Transforms a point to camera space: its distances along the forward, left and up axes.
    #[inline]
    pub(super) fn world_to_camera(&self, point: [f32; 3]) -> [f32; 3] {
        let (x, y, z) = (
            point[0] - self.position[0],
            point[1] - self.position[1],
            point[2] - self.position[2],
        );
        let along = |axis: [f32; 3]| axis[0] * x + axis[1] * y + axis[2] * z;
        [
            along(self.axes[0]),
            along(self.axes[1]),
            along(self.axes[2]),
        ]
    }

    /// Returns the half extents, along the camera's forward, left and up axes, of a cube that has
    /// edges of length `side` and is aligned with the world axes.
    pub(super) fn cube_half_extents(&self, side: f32) -> [f32; 3] {
        self.axes
            .map(|axis| axis.iter().map(|part| part.abs()).sum::<f32>() * side / 2.0)
    }
}
