// SPDX-License-Identifier: MPL-2.0

//! A camera, in the units of the cloud.

/// How wide a camera sees. `aspect` is width over height.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Lens {
    Orthographic {
        width: f32,
        aspect: f32,
    },
    /// The angle is horizontal, in radians.
    Perspective {
        angle: f32,
        aspect: f32,
    },
    /// Both ranges are in radians.
    Equirectangular {
        longitude: f32,
        latitude: f32,
    },
}

impl Lens {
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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Camera {
    pub position: [f32; 3],
    /// Forward, left and up.
    pub axes: [[f32; 3]; 3],
    pub lens: Lens,
    /// Planes, or spheres for an equirectangular lens.
    pub near: f32,
    pub far: f32,
}

impl Camera {
    /// How far forward, left and up a point is.
    #[inline]
    pub(super) fn relative(&self, point: [f32; 3]) -> [f32; 3] {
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

    /// How far a cube of this `side`, upright in the scene, reaches forward, left and up from its centre.
    pub(super) fn reach(&self, side: f32) -> [f32; 3] {
        self.axes
            .map(|axis| axis.iter().map(|part| part.abs()).sum::<f32>() * side / 2.0)
    }
}
